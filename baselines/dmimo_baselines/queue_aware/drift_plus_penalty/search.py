"""The search for a frame's cheapest mode.

Every number of top-ranked stations is tried with both access methods, and with time sharing, and so
are some subsets off the ranking. This runs in lanes, eight observations at a time.
"""

from typing import NamedTuple

import numpy as np

from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.paper.multi_user.allocation import Problem
from dmimo_baselines.queue_aware.drift_plus_penalty.allocation import (
    diagonalised_rate,
    share_frame,
    split_power,
    split_time,
)
from dmimo_baselines.queue_aware.drift_plus_penalty.cost import BacklogCosts, SearchArrays, backlog_cost
from dmimo_baselines.queue_aware.drift_plus_penalty.off_rank import OffRankSubsets
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.toolkit.kernels import (
    WIDTH,
    Mask,
    any_lane,
    fill,
    floats,
    inline,
    lane_kernel,
    lane_zeros,
    maximum,
    read_column,
    subroutine,
    where,
    write_column,
)
from dmimo_gym.toolkit.sampling import Subsets

# An off-rank subset whose rates can fall this far short for every user is not worth the time to try.
_UNRELIABLE = 0.75
_BEST_ENTRIES = 5
_COST, _FRACTION, _INDEX, _ALWAYS, _DIAGONALISE = range(_BEST_ENTRIES)


class Service(NamedTuple):
    duty: Floats  # (rows, K)
    diagonalise: Floats  # (rows, 1) 1 or 0
    share: Floats  # (rows, U)
    left: Floats  # (rows, U) the next backlog


class _Choices(NamedTuple):
    """The top L stations, and then the off-rank subsets, as tables with one row a frame."""

    rate: Floats32  # (rows, (K + off_rank) x U)
    gain: Floats32  # (rows, (K + off_rank) x N)
    off_rank: Subsets
    shortfall: Floats  # (off_rank, 2, U)


def serve_users(
    problem: Problem,
    costs: BacklogCosts,
    csi: ChannelState,
    off_rank: OffRankSubsets,
    waiting: Floats,
    limit: Floats,
    trust: Floats32 | None = None,
) -> Service:
    """`waiting` (rows, U) is the data to choose from, and `limit` the backlog at which the barrier stands."""
    rows, stations, users = csi.rate.shape
    service = Service(np.empty((rows, stations)), np.empty((rows, 1)), *np.empty((2, rows, users)))
    work = SearchArrays._make(
        [*lane_zeros((11, users)), lane_zeros(max(csi.gain.shape[2], 1)), lane_zeros(_BEST_ENTRIES)]
    )
    rate, gain = (
        np.concatenate(pair, axis=1) for pair in zip((csi.rate, csi.gain), off_rank.estimate(csi, trust), strict=True)
    )
    choices = _Choices(rate.reshape(rows, -1), gain.reshape(rows, gain[0].size), off_rank.subsets, off_rank.shortfall)
    queues = np.stack(np.broadcast_arrays(*costs, waiting, limit), dtype=np.float64)
    _serve(problem, choices, np.ascontiguousarray(queues), work, service)
    return service


@inline
def _load_gains(gain: Floats32, block: int, index: int, work: SearchArrays) -> None:
    for row in range(len(work.gain)):
        work.gain[row] = read_column(gain, block, index * len(work.gain) + row)


@lane_kernel
def _serve(problem: Problem, choices: _Choices, queues: Floats, work: SearchArrays, service: Service) -> None:
    """`queues` (5, rows, U) holds the first five of `work`."""
    waiting, limit = queues[3], queues[4]
    users, stations, best = len(work.share), service.duty.shape[1], work.best
    for block in range((len(waiting) + WIDTH - 1) // WIDTH):
        fill(best, floats(0.0))  # Idle: the top station, for none of the frame.
        for user in range(users):
            work.price[user] = read_column(queues[0], block, user)
            work.rise[user] = read_column(queues[1], block, user)
            work.barrier[user] = read_column(queues[2], block, user)
            work.waiting[user], work.limit[user] = read_column(waiting, block, user), read_column(limit, block, user)
            work.best_share[user], work.best_left[user] = floats(1.0), work.waiting[user]
            best[_COST] += backlog_cost(work, user, floats(0.0))
        for index in range(stations):
            if not any_lane(best[_COST] > index):
                break
            _try_top_stations(problem, choices, block, index, work)
        for subset in range(len(choices.shortfall)):
            _try_subset(problem, choices, limit, block, subset, work)
        for place in range(stations):
            is_used = (best[_INDEX] >= place) & (stations > best[_INDEX])
            for subset in range(len(choices.shortfall)):
                is_used = is_used | ((best[_INDEX] == stations + subset) & choices.off_rank.members[subset, place])
            write_column(
                service.duty,
                block,
                place,
                where(best[_ALWAYS] > place, 1.0, where(is_used, best[_FRACTION], 0.0)),
            )
        write_column(service.diagonalise, block, 0, best[_DIAGONALISE])
        for user in range(users):
            write_column(service.share, block, user, work.best_share[user])
            write_column(service.left, block, user, maximum(work.best_left[user], 0.0))


@inline
def _try_top_stations(problem: Problem, choices: _Choices, block: int, index: int, work: SearchArrays) -> None:
    users, could_win = len(work.share), work.best[_COST] > index
    for method in range(2 if choices.gain.shape[1] else 1):
        _split(problem, choices, block, index, index + 1, method, work)
        for fewer in range(0, index + 1, max(index, 1)):  # The rest of the frame is idle, or has one station less.
            if fewer and method:
                _load_gains(choices.gain, block, fewer - 1, work)
            for user in range(users):
                if not fewer:
                    work.fewer[user] = floats(0.0)
                elif method:
                    work.fewer[user] = diagonalised_rate(problem, work, user, fewer, work.share[user])
                else:
                    work.fewer[user] = work.share[user] * read_column(choices.rate, block, (fewer - 1) * users + user)
            _keep_if_better(work, could_win, index, fewer, index + 1 - fewer, method)


@inline
def _try_subset(
    problem: Problem, choices: _Choices, limit: Floats, block: int, subset: int, work: SearchArrays
) -> None:
    index, size = len(problem.power) - 1 + subset, choices.off_rank.size[subset]
    for method in range(2):
        is_unreliable = True
        for user in range(len(work.share)):
            # The rate is an estimate, so data that must go is served with a margin for its worst error.
            shortfall, true_limit = choices.shortfall[subset, method, user], read_column(limit, block, user)
            work.limit[user] = true_limit - maximum(work.waiting[user] - true_limit, 0.0) * (
                shortfall / (1.0 - shortfall)
            )
            work.fewer[user] = floats(0.0)
            is_unreliable &= shortfall > _UNRELIABLE
        if is_unreliable:
            continue
        _split(problem, choices, block, index, size, method, work)
        _keep_if_better(work, floats(1.0) > 0.0, index, 0, size, method)


@subroutine
def _split(
    problem: Problem,
    choices: _Choices,
    block: int,
    index: int,
    stations: int,
    method: int,
    work: SearchArrays,
) -> None:
    """For entry `index` of the tables: fill `work.share`, and `work.full` with the rates that it gives."""
    if method:
        _load_gains(choices.gain, block, index, work)
        split_power(problem, work, stations)
        return
    for user in range(len(work.full)):
        work.full[user] = read_column(choices.rate, block, index * len(work.full) + user)
    split_time(work, float(stations))
    for user in range(len(work.full)):
        work.full[user] *= work.share[user]


@inline
def _keep_if_better(work: SearchArrays, eligible: Mask, index: int, always: int, others: int, method: int) -> None:
    """Of entry `index`, the top `always` stations are on throughout, and the `others` for the best fraction."""
    fraction, cost = share_frame(work, others)
    best, wins = work.best, eligible & (work.best[_COST] > cost + always)
    best[_COST], best[_FRACTION] = (
        where(wins, cost + always, best[_COST]),
        where(wins, fraction, best[_FRACTION]),
    )
    best[_INDEX], best[_ALWAYS] = where(wins, index, best[_INDEX]), where(wins, always, best[_ALWAYS])
    best[_DIAGONALISE] = where(wins, method, best[_DIAGONALISE])
    for user in range(len(work.share)):
        work.best_share[user] = where(wins, work.share[user], work.best_share[user])
        work.best_left[user] = where(wins, work.waiting[user] - work.trial[user], work.best_left[user])
