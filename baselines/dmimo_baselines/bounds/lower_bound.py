"""A usage that no policy can beat while it meets the target.

Put a price on each user's rate. In a frame, no policy earns more than the best subset does: the price of
the rates less its stations. So the price of the loads less the mean of that profit is a lower bound on the
usage, for any prices. The lower bound is the largest such bound: the Lagrangian dual. A policy that meets its target
may drop that share of the data, so only the rest counts as load.
"""

import functools
import math
import warnings
from typing import Any, NamedTuple, Self

import numpy as np

from dmimo_baselines.baseline import InfeasibleError, format_loads
from dmimo_baselines.cache import remembered
from dmimo_baselines.cell_free.simple import AlwaysOn
from dmimo_baselines.cell_free.tuning import cell_free_trial_frames
from dmimo_baselines.paper.dual import maximise_dual, maximise_in_windows
from dmimo_baselines.paper.subsets import SubsetRates, best_rates, largest_listed, respond, subsets_up_to
from dmimo_baselines.tuning import trial_run
from dmimo_gym.arrays import Floats
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.paper.sampling import sample_frames, sample_windows
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import MULTI_USER

_MOST_FRAMES, _MOST_VALUES = 60_000, 35_000_000
_MOST_SUBSETS, _FEWEST_FRAMES = 5000, 2_000
# Where subsets that were not listed matter, more are listed on fewer frames.
_DEEP_VALUES, _DEEP_FRAMES = 55_000_000, 200
# Under so many frames in use, the lower bound rests on the sample's few best ones, and its error is found otherwise.
_FEW_FRAMES_IN_USE, _PARTS = 200, 8
# A window is a short walk, over which the path gains hardly change, but many delay bounds long.
_WINDOW_M, _WINDOW_BOUNDS, _FEWEST_WINDOWS, _WINDOW_SAMPLES = 1.2, 12, 30, 2
_NORMAL_95 = 1.96
# Fewer stations can do a little better than all, since the busiest one limits the power. But not by this much.
_CLEAR_MISS = 0.2


class LowerBound(NamedTuple):
    usage: float
    error: float  # The half-width of its 95% interval, from sampling the channel.
    has_converged: bool
    is_tight: bool  # False where it rests on subsets that were too many to list.


class FloorUsage(float):
    """A number, with the attributes `error`, `has_converged` and `is_tight`."""

    error: float
    has_converged: bool
    is_tight: bool

    @classmethod
    def of(cls, bound: LowerBound) -> Self:
        usage = cls(bound.usage)
        usage.error, usage.has_converged, usage.is_tight = bound[1:]
        return usage


def usage_floor(env: Any) -> FloorUsage:
    """A lower bound on the usage of any policy that meets the target, over every subset, access method and share.

    Args:
        env: one of the paper's environments.

    Returns:
        A float with three attributes. `error` is the half-width of its 95% interval. `is_tight` is false where the
        subsets were too many to list, and `has_converged` if its search stopped early. Either only lowers it.

    Raises:
        InfeasibleError: if nothing carries the loads.
    """
    scenario = (task := task_of(env)).require(Scenario, "The lower bound")
    found = remembered(usage_floor, task, lambda: find_lower_bound(scenario)._asdict())
    bound = LowerBound(**{name: each.item() for name, each in found.items()})
    if not bound.has_converged:
        warnings.warn(
            f"The search for the lower bound did not converge. {bound.usage:.4g} is valid, but may be far too low.",
            stacklevel=2,
        )
    return FloorUsage.of(bound)


@functools.lru_cache(maxsize=16)
def find_lower_bound(scenario: Scenario) -> LowerBound:
    stations, values = scenario.station_count, _values_per_subset(scenario)
    affordable = (
        _MOST_SUBSETS if scenario.user_count == 1 else min(_MOST_SUBSETS, _MOST_VALUES // (_FEWEST_FRAMES * values))
    )
    largest = largest_listed(stations, affordable)
    bounds_found = [_with_constant_prices(scenario, largest, _MOST_VALUES)]
    deeper = largest_listed(stations, min(_DEEP_VALUES // (_DEEP_FRAMES * values), 4 * _MOST_SUBSETS))
    if not bounds_found[0].is_tight and deeper > largest and scenario.user_count > 1:
        bounds_found.append(_with_constant_prices(scenario, deeper, _DEEP_VALUES))
    if scenario.is_mobile:
        bounds_found += _with_prices_in_windows(scenario, largest)
    bound = max(bounds_found, key=lambda bound: bound.usage - bound.error)
    return bound._replace(usage=min(max(bound.usage, 0.0), stations))


def _values_per_subset(scenario: Scenario) -> int:
    return scenario.user_count + sum(scenario.user_antennas)


def _subset_rates(scenario: Scenario, largest: int, most_values: int) -> SubsetRates:
    stations = scenario.station_count
    if scenario.user_count == 1:
        rate = best_rates(scenario, largest)
        return SubsetRates(np.arange(1, stations + 1), rate, np.zeros((*rate.shape[:2], 0), np.float32))
    subsets, task = subsets_up_to(stations, largest), Task(MULTI_USER, scenario.replace(ranking="none"))
    frames = min(max(most_values // (len(subsets.size) * _values_per_subset(scenario)), 100), _MOST_FRAMES)
    batches = [each.subset_rates(subsets) for each in sample_frames(task, frames)]
    rate, gain = batches[0] if len(batches) == 1 else map(np.concatenate, zip(*batches, strict=True))
    return SubsetRates(subsets.size, rate, gain)


def _uses_only_listed_subsets(scenario: Scenario, table: SubsetRates, choices: Floats, largest: int) -> bool:
    stand_ins = (table.size > largest) & (table.size < scenario.station_count)
    return bool(choices[stand_ins].sum() <= 0.01 * choices.sum())


def _with_constant_prices(scenario: Scenario, largest: int, most_values: int) -> LowerBound:
    table, loads = _subset_rates(scenario, largest, most_values), 1 - np.array(scenario.violation_prob)
    dual, frames = maximise_dual(scenario, table, loads), len(table.rate)
    response = respond(scenario, table, dual.prices[None])
    mean_profit = response.rates[0] @ dual.prices - response.usage[0]
    error = _NORMAL_95 * math.sqrt(max(response.squared_profit[0] - mean_profit**2, 0.0) / frames)
    if scenario.channels is not None and frames > 0.99 * scenario.channels.frames:
        error = 0.0  # The sample is the whole recording.
    elif response.choices.sum() < _FEW_FRAMES_IN_USE < frames:
        # A smaller sample has fewer outstanding frames, and so a higher bound. That shows what ours may still lack.
        part = maximise_dual(scenario, table.head(frames // _PARTS), loads) if dual.usage < 0.1 else dual
        error = max(error, abs(part.usage - dual.usage))
    return LowerBound(
        dual.usage, error, dual.has_converged, _uses_only_listed_subsets(scenario, table, response.choices, largest)
    )


def _with_prices_in_windows(scenario: Scenario, largest: int) -> list[LowerBound]:
    """For walkers, whose data cannot wait for a better place. None if too few windows can be afforded.

    What arrives in a window, but for its last delay bound, is served in that window or is late. That holds on every
    path of the channel, so each window may have prices of its own.
    """
    bounds, subsets = np.ceil(scenario.delay_frames), subsets_up_to(scenario.station_count, largest)
    affordable = min(_MOST_VALUES // (len(subsets.size) * _values_per_subset(scenario)), 2 * _MOST_FRAMES)
    walk = _WINDOW_M / (scenario.speeds_m_per_s.max() * scenario.frame_ms / 1000)
    length = int(
        max(min(walk, 3 * _WINDOW_BOUNDS * bounds.max(), affordable / _FEWEST_WINDOWS), _WINDOW_BOUNDS * bounds.max())
    )
    if (count := affordable // length) < _FEWEST_WINDOWS / _WINDOW_SAMPLES:
        return []
    loads, task = 1 - bounds / length, Task(MULTI_USER, scenario.replace(ranking="none"))
    targets, values, is_converged, choices = np.array(scenario.violation_prob), [], [], np.zeros(len(subsets.size))
    for sample in range(_WINDOW_SAMPLES):
        table = SubsetRates(subsets.size, *sample_windows(task, count, length, subsets, sample))
        best = maximise_in_windows(scenario, table, loads, length)
        # The data that may be late could be the dearest. With prices capped, that saves at most target x cap.
        cap = np.array(
            [np.quantile(own, 1 - target, method="higher") for own, target in zip(best.prices.T, targets, strict=True)]
        )
        prices = np.minimum(best.prices, cap)
        response = respond(scenario, table, prices, np.arange(count), length)
        values.append(response.usage + np.sum(prices * (loads - response.rates), axis=1) - targets @ cap)
        is_converged.append(best.has_converged)
        choices += response.choices
    usage = np.concatenate(values)
    error = _NORMAL_95 * float(usage.std(ddof=1)) / math.sqrt(len(usage))
    is_tight = _uses_only_listed_subsets(scenario, table, choices, largest)
    return [LowerBound(float(usage.mean()), error, bool(np.mean(is_converged) > 0.95), is_tight)]


def require_carried(env: Any) -> None:
    """Raises `InfeasibleError` for a load that no agent could carry, before one is trained for it."""
    if task_of(env).is_cell_free:
        _try_all_stations(env)
    else:
        usage_floor(env)


def _try_all_stations(env: Any) -> None:
    task = task_of(env)
    rate = trial_run(AlwaysOn(env), task, cell_free_trial_frames(task).glance).violation_rate.max()
    if rate > max(_CLEAR_MISS, *task.scenario.violation_prob):
        raise InfeasibleError(
            f"load_kbps={format_loads(task.scenario.load_kbps)} cannot be carried: with all "
            "stations on, a user is late in "
            f"{rate:.0%} of the frames. Lower the load, or add stations."
        )
