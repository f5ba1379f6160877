"""The convex cost of a backlog, with a barrier near the delay bound."""

from typing import NamedTuple

from dmimo_gym.arrays import Floats
from dmimo_gym.toolkit.kernels import (
    LaneArray,
    Lanes,
    inline,
    maximum,
    minimum,
    where,
)

# Serving past an empty queue is worth this share of its price. It only spreads spare power evenly.
_SPARE_WORTH = 1e-3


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
