"""Split a frame's time or power between the users, and the frame between two subsets."""

from dmimo_baselines.paper.multi_user.allocation import Problem
from dmimo_baselines.queue_aware.drift_plus_penalty.cost import (
    SearchArrays,
    backlog_at,
    backlog_cost,
    marginal_cost,
)
from dmimo_gym.toolkit.kernels import (
    Lanes,
    any_lane,
    capacity,
    fill,
    floats,
    inline,
    maximum,
    sqrt,
    subroutine,
    where,
)

_HALVINGS = 14
_FEWEST_QUANTA, _QUANTA_PER_USER = 12, 3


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
    blend, total = (
        where(is_short, (1.0 - under) / (over - under), 0.0),
        where(is_short, 1.0, maximum(under, 1e-30)),
    )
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
