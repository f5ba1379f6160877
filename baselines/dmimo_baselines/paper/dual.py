"""The prices at which a sample of frames just carries the loads, and the bound on the usage that they give."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from dmimo_baselines.baseline import infeasible
from dmimo_baselines.paper.subsets import SubsetRates, respond, revenues
from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.paper.scenario import Scenario

_TOLERANCE, _WINDOW_TOLERANCE = 1e-4, 3e-3
_ROUGH_SHARE, _FEWEST_ROUGH_FRAMES = 20, 1000
# Of a table with more subsets than this, the search sees only each frame's best few of each size.
_MOST_SUBSETS_AT_ONCE, _SHORTLIST, _ROUNDS = 200, 8, 5
# The trust region's half-width, in the prices' logarithms.
_NARROWEST, _WIDEST = 2e-3, 7.0
_PRICE_RANGE = 1e9  # Around the start.
# From prices (n, U) and the problems that they are for, to the usage (n,) and the rates (n, U) that they bring about.
Oracle = Callable[[Floats, Ints], tuple[Floats, Floats]]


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


class Maximum(NamedTuple):
    value: Floats  # (problems,) the dual at `prices`, which is a lower bound whether or not it has converged
    prices: Floats  # (problems, U)
    has_converged: Bools  # (problems,)


def maximise_in_windows(scenario: Scenario, table: SubsetRates, loads: Floats, length: int) -> Maximum:
    """A dual of its own for each window of `length` consecutive frames."""

    def oracle(prices: Floats, windows: Ints) -> tuple[Floats, Floats]:
        return respond(scenario, table, prices, windows, length)[:2]

    start = _first_prices(scenario, table, len(table.rate) // length)
    return maximise(oracle, start, loads, scenario.station_count, _WINDOW_TOLERANCE, 20 + 12 * len(loads))


def _first_prices(scenario: Scenario, table: SubsetRates, windows: int) -> Floats:
    """What a unit of rate costs from the best lone station. Shape (windows, U)."""
    lone = table.rate[:, table.size == table.size.min()].max(axis=1)
    mean = lone.reshape(windows, -1, lone.shape[1]).mean(axis=1, dtype=np.float64)
    return np.asarray(1 / np.maximum(mean, 1e-3 / scenario.station_count))


def _coarse_to_fine(scenario: Scenario, table: SubsetRates, loads: Floats, prices: Floats) -> Dual:
    def search(sample: SubsetRates, start: Floats, tolerance: float, radius: float) -> Dual:
        def oracle(prices: Floats, _: Ints) -> tuple[Floats, Floats]:
            return respond(scenario, sample, prices)[:2]

        best = maximise(oracle, start[None], loads, scenario.station_count, tolerance, 60 + 30 * len(loads), radius)
        return Dual(float(best.value[0]), best.prices[0], bool(best.has_converged[0]))

    if len(table.rate) >= 2 * _FEWEST_ROUGH_FRAMES:
        rough = search(
            table.head(max(len(table.rate) // _ROUGH_SHARE, _FEWEST_ROUGH_FRAMES)), prices, 10 * _TOLERANCE, 0.5
        )
        if rough.usage < scenario.station_count:  # Near capacity, the small sample may not carry the loads.
            return search(table, rough.prices, _TOLERANCE, 0.03)
    return search(table, prices, _TOLERANCE, 0.5)


def _by_shortlists(scenario: Scenario, table: SubsetRates, loads: Floats, prices: Floats) -> Dual:
    """Column generation. The bound is always worked out on the whole table."""
    frames = np.arange(len(table.rate))[:, None]
    groups = [np.flatnonzero(table.size == size) for size in np.unique(table.size)]
    chosen = [np.tile([group[0] for group in groups if len(group) == 1], (len(frames), 1))]
    best = Dual(-math.inf, prices, False)
    on_shortlist = None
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


# Maximise a Lagrangian dual over its prices, by cutting planes in a trust region.
#
# At low load the dual is nearly piecewise linear, which stops a gradient method. Cutting planes also bound the
# maximum from above, and so prove convergence. Several independent duals are solved side by side.


def maximise(
    oracle: Oracle,
    start: Floats,
    loads: Floats,
    ceiling: float,
    tolerance: float,
    evaluations: int,
    radius: float = 0.5,
) -> Maximum:
    """The dual is usage + prices . (loads - rates). One above `ceiling` is taken as unbounded, and left there."""
    count, users = start.shape
    prices, value, radii = start.copy(), np.full(count, -np.inf), np.full(count, radius)
    usages, rates = np.zeros((count, 1)), np.zeros((count, 1, users))  # The first cut is that of idling.
    has_converged, active = np.zeros(count, np.bool_), np.arange(count)
    trial, predicted, at_boundary = start, np.full(count, np.inf), np.zeros(count, np.bool_)
    for _ in range(evaluations):
        usages, rates = np.pad(usages, ((0, 0), (0, 1))), np.pad(rates, ((0, 0), (0, 1), (0, 0)))
        usages[active, -1], rates[active, -1] = oracle(trial, active)
        gain = usages[active, -1] + np.sum(trial * (loads - rates[active, -1]), axis=1) - value[active]
        change = np.where(gain < -0.5 * predicted, 0.6, np.where(at_boundary & (gain >= 0.4 * predicted), 2.0, 1.0))
        radii[active] = np.clip(radii[active] * change, _NARROWEST, _WIDEST)
        better = gain > 0
        prices[active[better]] = np.maximum(trial[better], start[active[better]] / _PRICE_RANGE)
        value[active[better]] = (usages[active, -1] + np.sum(trial * (loads - rates[active, -1]), axis=1))[better]
        has_converged[active] = value[active] > ceiling
        if not len(active := active[~has_converged[active]]):
            break
        while True:
            model = _maximise_model(usages[active], rates[active], loads, prices[active], radii[active])
            if model is None:
                return Maximum(value, prices, has_converged)
            trial, upper, at_boundary = model
            predicted = upper - value[active]
            is_flat = predicted <= tolerance * np.abs(upper)
            # Only a maximum inside the region, or in the widest one, is that of the whole model.
            is_hemmed_in = is_flat & at_boundary & (radii[active] < _WIDEST)
            if not is_hemmed_in.any():
                break
            radii[active[is_hemmed_in]] = np.minimum(4 * radii[active[is_hemmed_in]], _WIDEST)
        has_converged[active] = is_flat
        active, trial, predicted, at_boundary = (each[~is_flat] for each in (active, trial, predicted, at_boundary))
        if not len(active):
            break
    return Maximum(value, prices, has_converged)


def _maximise_model(
    usages: Floats, rates: Floats, loads: Floats, centre: Floats, radii: Floats
) -> tuple[Floats, Floats, Bools] | None:
    """One linear program for all problems. Gives the prices, the model's value and whether they are on the boundary.

    The unknowns are each price over its centre, and the least of the cuts over the price of the loads.
    """
    (count, cuts, users), scale = rates.shape, centre @ loads
    weights = centre / scale[:, None]
    blocks = np.concatenate([rates * weights[:, None], np.ones((count, cuts, 1))], axis=2)
    constraints = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))
    low, high = np.where(radii < _WIDEST, np.exp(-radii), 0.0), np.exp(radii)
    bounds = np.stack(
        [np.column_stack([*[each] * users, np.full(count, end)]).ravel() for each, end in ((low, -np.inf), (high, 0))],
        axis=1,
    )
    objective = np.column_stack([weights * loads, np.ones(count)])
    result = optimize.linprog(-objective.ravel(), constraints, (usages / scale[:, None]).ravel(), bounds=bounds)
    if not result.success:
        return None
    solution = result.x.reshape(count, users + 1)
    ratios = np.maximum(solution[:, :users], 0.0)
    at_boundary = np.any((ratios <= low[:, None] * (1 + 1e-9)) | (ratios >= high[:, None] * (1 - 1e-9)), axis=1)
    return ratios * centre, np.sum(objective * solution, axis=1) * scale, np.asarray(at_boundary)
