"""Lists of subsets of the stations, and what the best of them earns in a frame when each user's rate has a price."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import inline, kernel, subroutine
from dmimo_gym.core.task import Task
from dmimo_gym.paper.sampling import Subsets, sample_frames, split_load
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import SINGLE_USER

_MOST_FRAMES, _FEWEST_FRAMES = 1_000_000, 5_000
_MOST_PRODUCTS = 400_000_000


def largest_listed(stations: int, affordable: int) -> int:
    """The size up to which there are at most `affordable` subsets."""
    counts = itertools.accumulate(math.comb(stations, size) for size in range(1, stations + 1))
    return sum(count <= affordable for count in counts)


def subsets_up_to(stations: int, largest: int) -> Subsets:
    """Every subset of at most `largest` stations, smallest first.

    Each larger size gets one stand-in: all the stations, with that size's power. No real subset gives more.
    """
    chosen = [members for size in range(1, largest + 1) for members in itertools.combinations(range(stations), size)]
    sizes = [*map(len, chosen), *range(largest + 1, stations + 1)]
    members = np.ones((len(sizes), stations), np.bool_)
    for row, subset in enumerate(chosen):
        members[row] = False
        members[row, subset] = True
    return Subsets(members, np.array(sizes))


@functools.lru_cache(maxsize=1)
def _best_rates(radio: Scenario, largest: int) -> Floats32:
    subsets = subsets_up_to(len(radio.stations), largest)
    starts = np.flatnonzero(np.diff(subsets.size, prepend=0))
    frames = int(
        np.clip(_MOST_PRODUCTS // (len(subsets.size) * radio.user_antennas[0] ** 2), _FEWEST_FRAMES, _MOST_FRAMES)
    )
    batches = sample_frames(Task(SINGLE_USER, radio), frames)
    return np.concatenate([np.maximum.reduceat(each.subset_rates(subsets)[0], starts, axis=1) for each in batches])


def best_rates(scenario: Scenario, largest: int) -> Floats32:
    """One user's rate over the load from the best subset of each size (Eq. 13), shape (frames, K, 1)."""
    radio, scale = split_load(scenario)
    return np.asarray(_best_rates(radio.replace(ranking="none"), largest) * scale, np.float32)


class SubsetRates(NamedTuple):
    """Each subset's rates in a sample of frames. The last subset is all the stations, which none exceeds."""

    size: Ints  # (subsets,)
    rate: Floats32  # (frames, subsets, U) of each user alone, over the load
    gain: Floats32  # (frames, subsets, N) after block diagonalisation; N is 0 for one user

    def head(self, frames: int) -> "SubsetRates":
        return SubsetRates(self.size, self.rate[:frames], self.gain[:frames])


class Response(NamedTuple):
    """Means over each window's frames, when every frame takes its most profitable subset."""

    usage: Floats  # (windows,)
    rates: Floats  # (windows, U)
    squared_profit: Floats  # (windows,)
    choices: Floats  # (subsets,) how many frames took each, over all windows


class _Radio(NamedTuple):
    loads_per_nat: Floats  # (N,) of each stream's user
    owner: Ints  # (N,)
    power: Floats  # (K + 1,)


def _radio(scenario: Scenario) -> _Radio:
    owner = np.arange(scenario.user_count).repeat(scenario.user_antennas)
    return _Radio(scenario.loads_per_nat[owner], owner, scenario.total_powers)


def respond(
    scenario: Scenario,
    table: SubsetRates,
    prices: Floats,
    windows: Ints | None = None,
    length: int = 0,
    station_cost: float = 1.0,
) -> Response:
    """`prices` (windows, U) hold in the given windows of `length` frames. By default, the whole sample is one."""
    starts, length = (np.zeros(1, np.int64), len(table.rate)) if windows is None else (windows * length, length)
    sums = Response(np.zeros(len(prices)), np.zeros(prices.shape), np.zeros(len(prices)), np.zeros(len(table.size)))
    _respond(
        table,
        _radio(scenario),
        np.ascontiguousarray(prices),
        starts,
        length,
        station_cost,
        np.zeros((2, prices.shape[1])),
        sums,
    )
    return Response(sums.usage / length, sums.rates / length, sums.squared_profit / length, sums.choices)


def revenues(scenario: Scenario, table: SubsetRates, prices: Floats) -> Floats:
    """Shape (frames, subsets)."""
    result = np.empty(table.rate.shape[:2])
    _revenues(table, _radio(scenario), prices, np.zeros(len(prices)), result)
    return result


@kernel
def _revenues(table: SubsetRates, radio: _Radio, prices: Floats, rates: Floats, result: Floats) -> None:
    for frame in range(len(result)):
        for subset in range(len(table.size)):
            result[frame, subset] = _revenue(table, radio, prices, frame, subset, 0.0, rates)


@kernel
def _respond(
    table: SubsetRates,
    radio: _Radio,
    prices: Floats,
    starts: Ints,
    length: int,
    station_cost: float,
    scratch: Floats,
    sums: Response,
) -> None:
    best_rates, rates, last = scratch[0], scratch[1], len(table.size) - 1
    for window in range(len(starts)):
        for frame in range(starts[window], starts[window] + length):
            most, best, choice = _revenue(table, radio, prices[window], frame, last, 0.0, rates), 0.0, -1
            for subset in range(last + 1):
                cost = table.size[subset] * station_cost
                if most - cost > best:
                    profit = _revenue(table, radio, prices[window], frame, subset, best + cost, rates) - cost
                    if profit > best:
                        best, choice = profit, subset
                        for user in range(len(rates)):
                            best_rates[user] = rates[user]
            if choice >= 0:
                sums.usage[window] += table.size[choice]
                sums.squared_profit[window] += best * best
                sums.choices[choice] += 1.0
                for user in range(len(rates)):
                    sums.rates[window, user] += best_rates[user]


@inline
def _revenue(
    table: SubsetRates, radio: _Radio, prices: Floats, frame: int, subset: int, to_beat: float, rates: Floats
) -> float:
    """The most that a subset earns by either access method, and its `rates`. Under `to_beat`, it may be too low."""
    favourite, best, everyone_alone = 0, 0.0, 0.0
    for user in range(len(prices)):
        alone = prices[user] * table.rate[frame, subset, user]
        everyone_alone += alone
        if alone > best:
            favourite, best = user, alone
    if table.gain.shape[2] > 0 and everyone_alone > to_beat:
        together = _weighted_water_filling(table.gain[frame, subset], radio, prices, table.size[subset], rates)
        if together > best:
            return together
    for user in range(len(prices)):  # TDMA gives the whole slot to one user.
        rates[user] = table.rate[frame, subset, user] if user == favourite else 0.0
    return best


@subroutine
def _weighted_water_filling(gain: Floats32, radio: _Radio, prices: Floats, active: int, rates: Floats) -> float:
    """Maximise the sum of worth x log(1 + gain x power) over the streams. Each one's level is `level` x its worth."""
    level = math.inf
    while True:  # Each pass drops the streams that the last level left dry, which lowers it.
        volume, width = radio.power[active], 0.0
        for stream in range(len(gain)):
            worth = prices[radio.owner[stream]] * radio.loads_per_nat[stream]
            if worth * gain[stream] > 0.0 and level * worth * gain[stream] > 1.0:
                volume, width = volume + 1.0 / gain[stream], width + worth
        if width == 0.0 or volume / width >= level:
            break
        level = volume / width
    for user in range(len(rates)):
        rates[user] = 0.0
    total = 0.0
    for stream in range(len(gain)):
        user = radio.owner[stream]
        height = prices[user] * radio.loads_per_nat[stream] * gain[stream]
        if height > 0.0 and level * height > 1.0:
            rate = radio.loads_per_nat[stream] * math.log(level * height)
            rates[user] += rate
            total += prices[user] * rate
    return total
