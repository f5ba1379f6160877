"""The convex cost of a backlog, and the split of a frame's time or power that minimises it."""

from typing import NamedTuple

from dmimo_baselines.paper.allocation import Problem
from dmimo_gym.arrays import Floats
from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import LaneArray, Lanes, fill, maximum, minimum
from dmimo_gym.compiled.vector_types import any_lane, floats, sqrt, where
from dmimo_gym.paper.capacity import capacity

# Serving past an empty queue is worth this share of its price. It only spreads spare power evenly.
_SPARE_WORTH = 1e-3

_HALVINGS = 14
_FEWEST_QUANTA, _QUANTA_PER_USER = 12, 3


class BacklogCosts(NamedTuple):
    """The slope of each user's cost of the backlog q: price + rise x q, plus barrier x (1 + q - limit) past a limit."""

    price: Floats  # In stations per frame of backlog. Each is (U,), or (rows, U).
    rise: Floats
    barrier: Floats


class SearchArrays(NamedTuple):
    """All but the last two have an entry for each user."""

    price: LaneArray
    rise: LaneArray
    barrier: LaneArray
    waiting: LaneArray
    limit: LaneArray
    share: LaneArray
    full: LaneArray  # The rates with L stations.
    fewer: LaneArray  # The rates in the rest of the frame.
    trial: LaneArray
    best_share: LaneArray
    best_left: LaneArray
    gain: LaneArray  # One entry a user antenna.
    best: LaneArray  # The best mode so far.


@inline
def backlog_cost(work: SearchArrays, user: int, rate: Lanes) -> Lanes:
    left = work.waiting[user] - rate
    queued, beyond = maximum(left, 0.0), maximum(left - work.limit[user], 0.0)
    spare = _SPARE_WORTH * work.price[user] * (left - queued) / (1.0 + queued - left)
    return (
        queued * (work.price[user] + 0.5 * work.rise[user] * queued)
        + work.barrier[user] * beyond * (1.0 + 0.5 * beyond)
        + spare
    )


@inline
def marginal_cost(work: SearchArrays, user: int, rate: Lanes) -> Lanes:
    left = work.waiting[user] - rate
    barrier = where(left > work.limit[user], work.barrier[user] * (1.0 + left - work.limit[user]), 0.0)
    return where(left > 0.0, work.price[user] + work.rise[user] * left + barrier, 0.0)


@inline
def backlog_at(work: SearchArrays, user: int, slope: Lanes) -> Lanes:
    """The backlog at which the cost has this slope: the inverse of `marginal_cost`."""
    price, rise, barrier, limit = work.price[user], work.rise[user], work.barrier[user], work.limit[user]
    beyond = maximum((slope - price - rise * limit - barrier) / (rise + barrier), 0.0)
    return minimum(maximum((slope - price) / rise, 0.0), limit) + beyond


@inline
def _times_at(work: SearchArrays, time_price: Lanes) -> Lanes:
    """Put in `work.trial` the time that each user would buy at this price, and return their sum."""
    total = floats(0.0)
    for user in range(len(work.full)):
        rate = maximum(work.full[user], 1e-30)
        work.trial[user] = maximum(work.waiting[user] - backlog_at(work, user, time_price / rate), 0.0) / rate
        total += work.trial[user]
    return total


@subroutine
def split_time(work: SearchArrays, time_price: float) -> None:
    """TDMA at the rates in `work.full`: fill `work.share`. Time costs `time_price`, or more if it runs out."""
    low, high = floats(time_price), floats(time_price)
    for user in range(len(work.full)):
        high = maximum(high, marginal_cost(work, user, floats(0.0)) * work.full[user])
    is_short = _times_at(work, low) > 1.0
    for _ in range(_HALVINGS if any_lane(is_short) else 0):
        middle = sqrt(low * high)
        is_over = is_short & (_times_at(work, middle) > 1.0)
        low, high = where(is_over, middle, low), where(is_over, high, middle)
    # Between the two ends of the bracket the times add up to exactly 1.
    under = _times_at(work, where(is_short, high, low))
    for user in range(len(work.full)):
        work.share[user] = work.trial[user]
    over = _times_at(work, low)
    blend = where(is_short, (1.0 - under) / (over - under), 0.0)
    total = where(is_short, 1.0, maximum(under, 1e-30))
    for user in range(len(work.full)):
        work.share[user] = (work.share[user] + blend * (work.trial[user] - work.share[user])) / total


@inline
def diagonalised_rate(problem: Problem, work: SearchArrays, user: int, active: int, share: Lanes) -> Lanes:
    nats = capacity(work.gain, problem.user_rows[user], problem.user_rows[user + 1], share * problem.power[active])
    return nats * problem.loads_per_nat[user]


@subroutine
def split_power(problem: Problem, work: SearchArrays, active: int) -> None:
    """Hand out the power in quanta, each to the user who gains most: fill `work.share` and `work.full`."""
    users = len(work.share)
    quanta = max(_FEWEST_QUANTA, _QUANTA_PER_USER * users)
    fill(work.share, floats(0.0))
    fill(work.full, floats(0.0))
    for _ in range(quanta):
        winner, best = floats(-1.0), floats(-1.0)
        for user in range(users):
            work.trial[user] = diagonalised_rate(problem, work, user, active, work.share[user] + 1.0 / quanta)
            saving = backlog_cost(work, user, work.full[user]) - backlog_cost(work, user, work.trial[user])
            winner, best = where(saving > best, user, winner), maximum(saving, best)
        for user in range(users):
            work.share[user] += where(winner == user, 1.0 / quanta, 0.0)
            work.full[user] = where(winner == user, work.trial[user], work.full[user])


@subroutine
def share_frame(work: SearchArrays, extra_stations: int) -> tuple[Lanes, Lanes]:
    """The best fraction of the frame at the rates `full`, with the rest at `fewer`, and its cost.

    The cost leaves out `fewer`'s stations. Leaves the resulting rates in `work.trial`.
    """
    low, high = floats(0.0), floats(1.0)
    for _ in range(_HALVINGS):
        middle, saving = 0.5 * (low + high), floats(0.0)
        for user in range(len(work.full)):
            gained = work.full[user] - work.fewer[user]
            saving += gained * marginal_cost(work, user, work.fewer[user] + middle * gained)
        low, high = where(saving > extra_stations, middle, low), where(saving > extra_stations, high, middle)
    cost = high * extra_stations
    for user in range(len(work.full)):
        work.trial[user] = work.fewer[user] + high * (work.full[user] - work.fewer[user])
        cost += backlog_cost(work, user, work.trial[user])
    return high, cost
