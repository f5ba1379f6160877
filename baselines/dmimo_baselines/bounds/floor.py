"""The least usage that carries the mean loads, with no delay bound.

Put a price on each user's rate. In a frame, no policy earns more than the best subset does: the price of
the rates less its stations. So the price of the loads less the mean of that profit is a lower bound on the
usage, for any prices. The floor is the largest such bound: the Lagrangian dual.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from dmimo_baselines.bounds.enumeration import best_rates, subsets_up_to
from dmimo_baselines.errors import infeasible
from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.scenario import MULTI_USER, Task, derived, task_of
from dmimo_gym.toolkit.kernels import inline, kernel
from dmimo_gym.toolkit.sampling import sample_frames

_MOST_FRAMES, _FEWEST_FRAMES = 60_000, 2_000
_MOST_VALUES = 35_000_000
_MOST_SUBSETS = 5000


class Catalogue(NamedTuple):
    """Each subset's rates in each of a sample of frames. Subsets are listed smallest first."""

    size: Ints  # (subsets,)
    rate: Floats32  # (frames, subsets, U) of each user alone, over the load
    gain: Floats32  # (frames, subsets, N) after block diagonalisation; N is 0 for one user


class Floor(NamedTuple):
    usage: float
    is_tight: bool  # False where large subsets were too many to list, and a stand-in took their place.


def usage_floor(env: Any) -> float:
    """A usage that no policy can beat while it carries the loads, up to a sampling error of about 0.1%.

    It holds over every subset, time sharing, both access methods and any shares. Where the subsets are too
    many to list, the bound is weaker but still valid. Raises `InfeasibleError` if nothing carries the loads.
    """
    return find_floor(task_of(env).scenario).usage


@functools.lru_cache(maxsize=16)
def find_floor(scenario: Scenario) -> Floor:
    stations, users = len(scenario.stations), len(scenario.users)
    values = users + sum(scenario.user_antennas)
    affordable = _MOST_SUBSETS if users == 1 else min(_MOST_SUBSETS, _MOST_VALUES // (_FEWEST_FRAMES * values))
    counts = np.cumsum([float(min(math.comb(stations, size), 2 * affordable)) for size in range(1, stations + 1)])
    largest = int(np.sum(counts <= affordable))
    if users == 1:
        rate = best_rates(scenario, largest)
        catalogue = Catalogue(np.arange(1, stations + 1), rate, np.zeros((*rate.shape[:2], 0), np.float32))
    else:
        subsets = subsets_up_to(stations, largest)
        frames = min(max(_MOST_VALUES // (len(subsets.size) * values), 100), _MOST_FRAMES)
        batches = sample_frames(Task(MULTI_USER, scenario.replace(ranking="none")), frames)
        rate, gain = map(np.concatenate, zip(*(each.subset_rates(subsets) for each in batches), strict=True))
        catalogue = Catalogue(subsets.size, rate, gain)
    return Floor(maximise_dual(scenario, catalogue)[0], is_tight=largest >= stations - 1)


def maximise_dual(scenario: Scenario, catalogue: Catalogue) -> tuple[float, Floats]:
    """The floor over the catalogue's subsets, and the prices that give it, in stations per multiple of the load."""
    everything = Catalogue(catalogue.size[-1:], *(array[:, -1:].copy() for array in catalogue[1:]))
    scale = _largest_scale(scenario, everything)
    if scale < 1:
        raise infeasible("any policy", scenario, scale, "even with no delay bound")
    # What a unit of rate costs from one station alone. Prices and the usage are measured against it.
    unit = 1 / np.maximum(catalogue.rate[:, 0].mean(axis=0, dtype=np.float64), 1e-3 / len(scenario.stations))

    def loss(log_prices: Floats, sample: Catalogue) -> tuple[float, Floats]:
        prices = unit * np.exp(log_prices)
        profit, rates = _best_profit(scenario, sample, prices, 1.0)
        return (profit - prices.sum()) / unit.sum(), prices * (rates - 1) / unit.sum()

    def search(start: Floats, frames: int | None, evaluations: int) -> tuple[float, Floats]:
        sample = Catalogue(catalogue.size, catalogue.rate[:frames], catalogue.gain[:frames])
        limits, options = [(-25.0, 25.0)] * len(unit), {"maxfun": evaluations, "gtol": 1e-4, "ftol": 1e-7}
        result = optimize.minimize(loss, start, (sample,), "L-BFGS-B", jac=True, bounds=limits, options=options)
        return float(-result.fun * unit.sum()), result.x

    even = np.zeros(len(unit))
    usage, log_prices = search(even, max(len(catalogue.rate) // 20, 100), 100)
    # Near capacity, the small sample may not carry the loads. Its prices then run off, and are no start.
    has_run_off = usage > len(scenario.stations)
    usage, log_prices = search(even, None, 100) if has_run_off else search(log_prices, None, 12)
    return max(usage, 0.0), unit * np.exp(log_prices)


def _largest_scale(scenario: Scenario, everything: Catalogue) -> float:
    """The multiple of the loads that all stations carry: the least revenue over prices that sum to 1."""
    alone = everything.rate[:, 0].mean(axis=0, dtype=np.float64)
    if len(alone) == 1 or alone.min() == 0:
        return float(alone.min())

    def loss(log_prices: Floats) -> tuple[float, Floats]:
        prices = special.softmax(log_prices)
        revenue, rates = _best_profit(scenario, everything, prices, 0.0)
        return math.log(revenue), prices * (rates / revenue - 1)

    return math.exp(optimize.minimize(loss, -np.log(alone), method="L-BFGS-B", jac=True, options={"maxfun": 60}).fun)


def _best_profit(scenario: Scenario, catalogue: Catalogue, prices: Floats, station_cost: float) -> tuple[float, Floats]:
    """The mean over the frames of the best profit, and of the rates that earn it."""
    owner = np.arange(len(prices)).repeat(scenario.user_antennas)
    worth, power = prices * derived.loads_per_nat(scenario), derived.total_powers(scenario)
    revenues = np.zeros(len(prices))
    profit = _sum_best_profits(
        catalogue, prices, worth[owner], owner, power, station_cost, np.zeros((2, len(prices))), revenues
    )
    return profit / len(catalogue.rate), revenues / prices / len(catalogue.rate)


@kernel
def _sum_best_profits(
    catalogue: Catalogue,
    prices: Floats,
    worth: Floats,
    owner: Ints,
    power: Floats,
    station_cost: float,
    scratch: Floats,
    revenues: Floats,
) -> float:
    total, best_revenue, trial = 0.0, scratch[0], scratch[1]
    for frame in range(len(catalogue.rate)):
        best = 0.0
        best_revenue[:] = 0.0
        for subset, size in enumerate(catalogue.size):
            rate, cost = catalogue.rate[frame, subset], size * station_cost
            favourite, everyone_alone = 0, 0.0
            for user in range(len(prices)):
                everyone_alone += prices[user] * rate[user]
                favourite = user if prices[user] * rate[user] > prices[favourite] * rate[favourite] else favourite
            if prices[favourite] * rate[favourite] - cost > best:  # TDMA gives the whole slot to one user.
                best_revenue[:] = 0.0
                best_revenue[favourite] = prices[favourite] * rate[favourite]
                best = best_revenue[favourite] - cost
            if everyone_alone - cost > best and catalogue.gain.shape[2] > 0:
                profit = _weighted_water_filling(catalogue.gain[frame, subset], worth, owner, power[size], trial) - cost
                if profit > best:
                    best = profit
                    for user in range(len(prices)):
                        best_revenue[user] = trial[user]
        total += best
        for user in range(len(prices)):
            revenues[user] += best_revenue[user]
    return total


@inline
def _weighted_water_filling(gain: Floats32, worth: Floats, owner: Ints, power: float, revenue: Floats) -> float:
    """Maximise the sum of worth x log(1 + gain x power) over the streams. Each one's level is `level` x its worth."""
    level = math.inf
    while True:  # Each pass drops the streams that the last level left dry, which lowers it.
        volume, width = power, 0.0
        for stream in range(len(gain)):
            if gain[stream] > 0.0 and level * worth[stream] * gain[stream] > 1.0:
                volume, width = volume + 1.0 / gain[stream], width + worth[stream]
        if width == 0.0 or volume / width >= level:
            break
        level = volume / width
    revenue[:] = 0.0
    total = 0.0
    for stream in range(len(gain)):
        if gain[stream] > 0.0 and level * worth[stream] * gain[stream] > 1.0:
            earned = worth[stream] * math.log(level * worth[stream] * gain[stream])
            revenue[owner[stream]] += earned
            total += earned
    return total
