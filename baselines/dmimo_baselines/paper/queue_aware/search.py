"""The search for a frame's cheapest mode.

Every number of top-ranked stations is tried with both access methods, and with time sharing, and so
are some subsets off the ranking. This runs in lanes, eight observations at a time.
"""

from typing import NamedTuple, Self

import numpy as np

from dmimo_baselines.paper.allocation import Problem
from dmimo_baselines.paper.baseline import ChannelState
from dmimo_baselines.paper.queue_aware.allocation import (
    BacklogCosts,
    SearchArrays,
    backlog_cost,
    diagonalised_rate,
    share_frame,
    split_power,
    split_time,
)
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import Mask, fill, lane_zeros, maximum, read_column, write_column
from dmimo_gym.compiled.vector_types import WIDTH, any_lane, floats, where
from dmimo_gym.core.task import Task
from dmimo_gym.paper.sampling import Subsets, sample_frames
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import MULTI_USER

# An off-rank subset whose rates can fall this far short for every user is not worth the time to try.
_UNRELIABLE = 0.75
_BEST_ENTRIES = 5
_COST, _FRACTION, _INDEX, _ALWAYS, _DIAGONALISE = range(_BEST_ENTRIES)
_FRAMES, _FEWEST_FRAMES, _MOST_VALUES = 40_000, 5_000, 4_000_000
_MOST_PLACES = 6
_MOST_SHORTFALL = 0.999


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


class OffRankSubsets(NamedTuple):
    scenario: Scenario
    subsets: Subsets  # By rank. There are none for one user, whose ranking says all.
    coefficients: Floats32  # (features, subsets x (U + N)) for the users' rates alone, and their streams' nats
    # (subsets, 2, U) the largest share by which a true rate fell under its estimate, with TDMA and without.
    shortfall: Floats

    @classmethod
    def fit(cls, scenario: Scenario) -> Self:
        subsets, users = candidates(scenario), scenario.user_count
        if len(subsets.size) == 0:
            return cls(scenario, subsets, np.zeros((0, 0), np.float32), np.zeros((0, 2, users)))
        features, truth = _sample(scenario, subsets)
        coefficients = np.linalg.lstsq(features.astype(float), truth.reshape(len(truth), -1), rcond=1e-6)[0]
        estimate = (features @ coefficients).reshape(truth.shape)
        starts = np.append(np.arange(users), users + np.cumsum((0, *scenario.user_antennas[:-1])))
        true, expected = (np.add.reduceat(each, starts, axis=2) for each in (truth, estimate))
        shortfall = np.clip(np.max(1 - true / np.maximum(expected, 1e-30), axis=0), 0.0, _MOST_SHORTFALL)
        return cls(scenario, subsets, coefficients.astype(np.float32), shortfall.reshape(-1, 2, users))

    def estimate(self, csi: ChannelState, trust: Floats32 | None = None) -> tuple[Floats32, Floats32]:
        """The rates alone (frames, subsets, U) and the stream gains (frames, subsets, N).

        A stream's gain is the one that gives its expected rate, at an equal share of the power.
        `trust` (frames, U) multiplies each user's expected rates.
        """
        count, (frames, _, users) = len(self.subsets.size), csi.rate.shape
        if count == 0:
            return csi.rate[:, :0].copy(), csi.gain[:, :0].copy()
        values = np.maximum(_features(self.scenario, csi.rate, csi.gain) @ self.coefficients, 0).reshape(
            frames, count, -1
        )
        if trust is not None:
            values *= np.hstack([trust, trust.repeat(self.scenario.user_antennas, axis=1)])[:, None]
        gain = np.expm1(np.minimum(values[:, :, users:], 60)) / _equal_powers(self.scenario, self.subsets)
        return np.ascontiguousarray(values[:, :, :users]), np.ascontiguousarray(gain)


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
        for rank in range(stations):
            is_used = (best[_INDEX] >= rank) & (stations > best[_INDEX])
            for subset in range(len(choices.shortfall)):
                is_used = is_used | ((best[_INDEX] == stations + subset) & choices.off_rank.members[subset, rank])
            write_column(
                service.duty,
                block,
                rank,
                where(best[_ALWAYS] > rank, 1.0, where(is_used, best[_FRACTION], 0.0)),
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
    best[_COST] = where(wins, cost + always, best[_COST])
    best[_FRACTION] = where(wins, fraction, best[_FRACTION])
    best[_INDEX], best[_ALWAYS] = where(wins, index, best[_INDEX]), where(wins, always, best[_ALWAYS])
    best[_DIAGONALISE] = where(wins, method, best[_DIAGONALISE])
    for user in range(len(work.share)):
        work.best_share[user] = where(wins, work.share[user], work.best_share[user])
        work.best_left[user] = where(wins, work.waiting[user] - work.trial[user], work.best_left[user])


# What subsets that leave the order of the ranking would give.
#
# The best station for one user is often a poor one for the next, so a station further down, alone or with
# the top one, can save a lot. The observation holds only what the top L give together, but a station shows
# in how much it adds to them. A regression on the calibration sample turns that into expected rates.


def _places(scenario: Scenario) -> int:
    """How far down to look. Under priority ranking the first U ranks are the users' own favourites."""
    users = scenario.user_count
    favourites = users if scenario.resolved_ranking == "priority" or users == 1 else _MOST_PLACES
    return min(scenario.station_count, favourites, _MOST_PLACES)


def candidates(scenario: Scenario) -> Subsets:
    lone = np.eye(scenario.station_count, dtype=np.bool_)[: _places(scenario)]
    members = np.concatenate([lone[1:], lone[2:] | lone[0]])
    return Subsets(members, members.sum(axis=1))


def _equal_powers(scenario: Scenario, subsets: Subsets) -> Floats32:
    return np.asarray(scenario.total_powers[subsets.size, None] / sum(scenario.user_antennas), np.float32)


def _sample(scenario: Scenario, subsets: Subsets) -> tuple[Floats32, Floats32]:
    """The features, and what there is to estimate, shape (frames, subsets, U + N)."""
    frames = int(np.clip(_MOST_VALUES // (scenario.station_count * scenario.user_count), _FEWEST_FRAMES, _FRAMES))
    features, truth = [], []
    for sampled in sample_frames(Task(MULTI_USER, scenario), frames):
        rate, gain = sampled.subset_rates(subsets)
        truth.append(np.concatenate([rate, np.log1p(gain * _equal_powers(scenario, subsets))], axis=2))
        features.append(_features(scenario, *sampled.top_rates()))
    return np.concatenate(features), np.concatenate(truth)


def _features(scenario: Scenario, rate: Floats32, gain: Floats32) -> Floats32:
    """Shape (frames, features). The gain that equal streams would need is nearly additive over stations."""
    ranks = _places(scenario)
    nats_per_stream = rate[:, :ranks] / (scenario.loads_per_nat * scenario.user_antennas).astype(np.float32)
    powers = scenario.total_powers[1 : ranks + 1, None]
    summed = np.expm1(np.minimum(nats_per_stream, 80)) * (powers[0] / powers).astype(np.float32)
    own = np.log1p(np.maximum(np.diff(summed, axis=1), 0))
    with_top = np.log1p(np.expm1(own) + summed[:, :1])
    parts = (
        np.ones_like(own[:, :1, :1]),
        nats_per_stream,
        own,
        own * own,
        with_top,
        np.log1p(gain[:, :ranks] * np.float32(powers[0, 0])),
    )
    return np.concatenate([part.reshape(len(rate), -1) for part in parts], axis=1)
