"""The prices at which a sample of frames just carries the loads, and the bound on the usage that they give."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dmimo_baselines.bounds.cutting_planes import Maximum, maximise
from dmimo_baselines.bounds.profit import SubsetRates, respond, revenues
from dmimo_baselines.errors import infeasible
from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats, Ints

_TOLERANCE, _WINDOW_TOLERANCE = 1e-4, 3e-3
_ROUGH_SHARE, _FEWEST_ROUGH_FRAMES = 20, 1000
# Of a table with more subsets than this, the search sees only each frame's best few of each size.
_MOST_SUBSETS_AT_ONCE, _SHORTLIST, _ROUNDS = 200, 8, 5


class Dual(NamedTuple):
    usage: float
    prices: Floats  # (U,) in stations per multiple of the load
    has_converged: bool


def maximise_dual(scenario: Scenario, table: SubsetRates, loads: Floats) -> Dual:
    """`loads` (U,) are multiples of the scenario's. Raises `InfeasibleError` if all stations cannot carry them."""
    everything = SubsetRates(table.size[-1:], *(array[:, -1:].copy() for array in table[1:]))
    if (scale := _largest_scale(scenario, everything, loads)) < 1:
        raise infeasible("any policy", scenario, scale, "even with no delay bound")
    prices = _first_prices(scenario, table, 1)[0]
    if len(table.size) > _MOST_SUBSETS_AT_ONCE:
        return _by_shortlists(scenario, table, loads, prices)
    return _coarse_to_fine(scenario, table, loads, prices)


def maximise_in_windows(scenario: Scenario, table: SubsetRates, loads: Floats, length: int) -> Maximum:
    """A dual of its own for each window of `length` consecutive frames."""

    def oracle(prices: Floats, windows: Ints) -> tuple[Floats, Floats]:
        return respond(scenario, table, prices, windows, length)[:2]

    start = _first_prices(scenario, table, len(table.rate) // length)
    return maximise(oracle, start, loads, len(scenario.stations), _WINDOW_TOLERANCE, 20 + 12 * len(loads))


def _first_prices(scenario: Scenario, table: SubsetRates, windows: int) -> Floats:
    """What a unit of rate costs from the best lone station. Shape (windows, U)."""
    lone = table.rate[:, table.size == table.size.min()].max(axis=1)
    mean = lone.reshape(windows, -1, lone.shape[1]).mean(axis=1, dtype=np.float64)
    return np.asarray(1 / np.maximum(mean, 1e-3 / len(scenario.stations)))


def _coarse_to_fine(scenario: Scenario, table: SubsetRates, loads: Floats, prices: Floats) -> Dual:
    def search(sample: SubsetRates, start: Floats, tolerance: float, radius: float) -> Dual:
        def oracle(prices: Floats, _: Ints) -> tuple[Floats, Floats]:
            return respond(scenario, sample, prices)[:2]

        best = maximise(oracle, start[None], loads, len(scenario.stations), tolerance, 60 + 30 * len(loads), radius)
        return Dual(float(best.value[0]), best.prices[0], bool(best.has_converged[0]))

    if len(table.rate) >= 2 * _FEWEST_ROUGH_FRAMES:
        rough = search(
            table.head(max(len(table.rate) // _ROUGH_SHARE, _FEWEST_ROUGH_FRAMES)), prices, 10 * _TOLERANCE, 0.5
        )
        if rough.usage < len(scenario.stations):  # Near capacity, the small sample may not carry the loads.
            return search(table, rough.prices, _TOLERANCE, 0.03)
    return search(table, prices, _TOLERANCE, 0.5)


def _by_shortlists(scenario: Scenario, table: SubsetRates, loads: Floats, prices: Floats) -> Dual:
    """Column generation. The bound is always worked out on the whole table."""
    frames, groups = (
        np.arange(len(table.rate))[:, None],
        [np.flatnonzero(table.size == size) for size in np.unique(table.size)],
    )
    chosen, best, on_shortlist = (
        [np.tile([group[0] for group in groups if len(group) == 1], (len(frames), 1))],
        Dual(-math.inf, prices, False),
        None,
    )
    for turn in range(_ROUNDS + 1):
        earned = revenues(scenario, table, prices)
        usage = float(prices @ loads - np.maximum(earned - table.size, 0).max(axis=1).mean())
        best = max(best, Dual(usage, prices, False), key=lambda dual: dual.usage)
        if on_shortlist and on_shortlist.usage - best.usage <= 3 * _TOLERANCE * best.usage:
            return best._replace(has_converged=on_shortlist.has_converged)
        if turn < _ROUNDS:
            chosen[:0] = [
                group[np.argsort(-earned[:, group], axis=1)[:, :_SHORTLIST]] for group in groups if len(group) > 1
            ]
            columns = np.hstack(chosen)
            columns = columns[:, np.argsort(table.size[columns[0]], kind="stable")]
            shortlist = SubsetRates(
                table.size[columns[0]], *(np.ascontiguousarray(array[frames, columns]) for array in table[1:])
            )
            on_shortlist = _coarse_to_fine(scenario, shortlist, loads, prices)
            prices = on_shortlist.prices
    return best


def _largest_scale(scenario: Scenario, everything: SubsetRates, loads: Floats) -> float:
    """The multiple of the loads that all stations carry: the least revenue over prices that sum to 1."""
    alone = everything.rate[:, 0].mean(axis=0, dtype=np.float64) / loads
    if len(alone) == 1 or alone.min() == 0:
        return float(alone.min())
    if (taking_turns := 1 / np.sum(1 / alone)) > 1:
        return float(taking_turns)

    def loss(log_prices: Floats) -> tuple[float, Floats]:
        prices = special.softmax(log_prices)
        rates = respond(scenario, everything, (prices / loads)[None], station_cost=0.0).rates[0] / loads
        return math.log(prices @ rates), prices * (rates / (prices @ rates) - 1)

    return math.exp(optimize.minimize(loss, -np.log(alone), method="L-BFGS-B", jac=True, options={"maxfun": 60}).fun)
