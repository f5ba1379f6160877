"""Maximise a Lagrangian dual over its prices, by cutting planes in a trust region.

At low load the dual is nearly piecewise linear, which stops a gradient method. Cutting planes also bound the
maximum from above, and so prove convergence. Several independent duals are solved side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from dmimo_gym.arrays import Bools, Floats, Ints

# The trust region's half-width, in the prices' logarithms.
_NARROWEST, _WIDEST = 2e-3, 7.0
_PRICE_RANGE = 1e9  # Around the start.

# From prices (n, U) and the problems that they are for, to the usage (n,) and the rates (n, U) that they bring about.
Oracle = Callable[[Floats, Ints], tuple[Floats, Floats]]


class Maximum(NamedTuple):
    value: Floats  # (problems,) the dual at `prices`, which is a lower bound whether or not it has converged
    prices: Floats  # (problems, U)
    has_converged: Bools  # (problems,)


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
