"""The optimal policy for one user, by dynamic programming over the backlog.

The cost of a frame is its usage plus a weight times the lateness. Its value function is convex in the
backlog, so the policy is simple: go along the rates' concave envelope, and on each segment serve down to
the backlog at which one more frame of it is worth what that segment charges.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import infeasible
from dmimo_baselines.paper.constraint import lowest_safe
from dmimo_baselines.paper.single_user import next_vertex
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.core.queues import DROP_BOUNDS, is_late
from dmimo_gym.paper.scenario import Scenario

# The policy serves down to the bound itself. This share of it keeps rounding from crossing over.
INSIDE_THE_BOUND = 1 - 1e-5
_DISCOUNT = 1 - 1e-9  # So that even a policy that never drains the queue has a value.
_POLICY_ITERATIONS = 12
_LIGHTEST, _HEAVIEST = 0.1, 1e12
_STEPS_TO_THE_BOUND = 96
_WORST_FRAMES, _ORDINARY_FRAMES = 1000, 3000


class Grid(NamedTuple):
    backlog: Floats  # (points,) evenly spaced, from empty to full
    bound: float

    @classmethod
    def up_to(cls, bound: float) -> Self:
        return cls(np.linspace(0.0, DROP_BOUNDS * bound, int(DROP_BOUNDS * _STEPS_TO_THE_BOUND) + 1), bound)

    def chain(self, following: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The transition matrix, and each point's chance that the frame is a violation.

        `following` (points, frames) is the next backlog from each point in each weighted frame.
        """
        transitions, late = np.zeros((len(self.backlog),) * 2), np.zeros(len(self.backlog))
        _spread(following, weight, self.backlog[1], self.bound, transitions, late)
        return transitions, late


class BacklogPrices:
    """What one more frame of backlog costs, in stations, along each step of the grid."""

    def __init__(self, grid: Grid, prices: Floats) -> None:
        self.grid, self.prices = grid, prices

    def serve(self, rate: Floats32, waiting: Floats, reserve: float = 0.0) -> tuple[Floats, Floats]:
        """The duties (rows, K) and the next backlogs, for `waiting` (rows,) frames of data.

        With a `reserve`, each backlog is priced as if it were that much nearer the bound.
        """
        duty, left = np.zeros(rate.shape[:2]), waiting.copy()
        _serve(rate, self.prices, np.maximum(self.grid.backlog - reserve, 0.0), duty, left)
        return duty, left


def solve_one_user(name: str, scenario: Scenario, sample: Floats32, aim: float) -> BacklogPrices:
    """The policy of the lightest weight whose violation rate is at most `aim`, or else the safest there is."""
    grid = Grid.up_to(float(scenario.delay_frames[0]) * INSIDE_THE_BOUND)
    rate, weight = condense(sample, sample[:, -1, 0])

    def all_on_excess(log_boost: float) -> float:
        following = np.maximum(grid.backlog[:, None] + 1 - rate[:, -1, 0] * math.exp(min(log_boost, 80.0)), 0.0)
        # The added outage is a precaution, not evidence that the load cannot be carried.
        return violation_rate(*grid.chain(following, np.append(0.0, weight[1:]))) / scenario.violation_prob[0] - 1

    if all_on_excess(0.0) > 0:
        raise infeasible(name, scenario, math.exp(-lowest_safe(all_on_excess, tolerance=1e-5)) * (1 - 1e-4))
    policy = BacklogPrices(grid, np.full(len(grid.backlog) - 1, _HEAVIEST))
    stations_per_load = 1 / float(weight @ rate[:, 0, 0])
    lateness_weight = _LIGHTEST
    while True:
        policy, violations = _iterate_policy(policy, rate, weight, lateness_weight * stations_per_load)
        if violations <= aim or lateness_weight >= _HEAVIEST:
            return policy
        lateness_weight *= min(max(math.sqrt(violations / aim), 3.0), 100.0)


def _iterate_policy(
    policy: BacklogPrices, rate: Floats32, weight: Floats, lateness_weight: float
) -> tuple[BacklogPrices, float]:
    """Policy iteration from `policy`. Returns the optimum and its violation rate."""
    grid = policy.grid
    penalty = lateness_weight * np.maximum(grid.backlog - grid.bound, 0.0)
    following, usage = np.empty((len(grid.backlog), len(rate))), np.empty(len(grid.backlog))
    for iteration in range(_POLICY_ITERATIONS + 1):
        for point, backlog in enumerate(grid.backlog):
            duty, following[point] = policy.serve(rate, np.full(len(rate), backlog + 1))
            usage[point] = (weight @ duty).sum()
        transitions, late = grid.chain(following, weight)
        # Values are relative to the empty queue's, whose unknown is replaced by the mean cost.
        system = np.eye(len(usage)) - _DISCOUNT * transitions
        system[:, 0] = 1.0
        values = np.append(0.0, np.linalg.solve(system, usage + transitions @ penalty)[1:]) + penalty
        prices = np.maximum.accumulate(np.diff(values) / grid.backlog[1])
        if iteration == _POLICY_ITERATIONS or (iteration > 0 and np.allclose(prices, policy.prices, rtol=2e-3)):
            break
        policy = BacklogPrices(grid, prices)
    return policy, violation_rate(transitions, late)


@kernel
def _serve(rate: Floats32, prices: Floats, backlog: Floats, duty: Floats, left: Floats) -> None:
    for row in range(len(rate)):
        vertex, reached, fraction = 0, 0.0, 1.0
        while fraction == 1.0:
            following, slope = next_vertex(rate[row], vertex, reached)
            if slope == 0.0:
                break
            low, high = 0, len(prices)  # Find the first step whose price is more than this segment charges.
            while low < high:
                middle = (low + high) // 2
                low, high = (low, middle) if prices[middle] * slope > 1.0 else (middle + 1, high)
            rise = rate[row, following - 1, 0] - reached
            fraction = min(max((left[row] - backlog[low]) / rise, 0.0), 1.0)
            for rank in range(vertex, following):
                duty[row, rank] = fraction
            left[row] = max(left[row] - fraction * rise, 0.0)
            vertex, reached = following, reached + rise


def long_run_law(transitions: Floats) -> Floats:
    """From an empty queue. Squaring has no subtraction, so tiny chances stay accurate."""
    for _ in range(24):
        transitions = transitions @ transitions
        transitions[transitions < 1e-100] = 0.0
        transitions /= transitions.sum(axis=1, keepdims=True)
    return np.asarray(transitions[0])


def violation_rate(transitions: Floats, late: Floats) -> float:
    return float(long_run_law(transitions) @ late)


def condense(sample: NDArray[Any], strength: NDArray[Any]) -> tuple[NDArray[Any], Floats]:
    """A few thousand weighted frames that stand for the sample, chosen by their `strength`.

    The weakest frames cause the violations, so all of them are kept. One frame that serves nothing is
    added, for the fades too rare to be in the sample.
    """
    order = np.argsort(strength)
    worst, rest = np.split(order, [min(_WORST_FRAMES, len(order) - 1)])
    ordinary = rest[((np.arange(_ORDINARY_FRAMES) + 0.5) * len(rest) / _ORDINARY_FRAMES).astype(int)]
    frames = np.concatenate([np.zeros_like(sample[:1]), sample[worst], sample[ordinary]])
    weight = np.concatenate([np.ones(1 + len(worst)), np.full(len(ordinary), len(rest) / len(ordinary))])
    return frames, weight / weight.sum()


@kernel
def _spread(following: Floats, weight: Floats, step: float, bound: float, transitions: Floats, late: Floats) -> None:
    """A backlog between two points is shared between them, which keeps its mean."""
    last = len(transitions) - 1
    for point in range(len(following)):
        for frame in range(len(weight)):
            position = min(following[point, frame] / step, last)
            below = min(int(position), last - 1)
            transitions[point, below] += weight[frame] * (below + 1 - position)
            transitions[point, below + 1] += weight[frame] * (position - below)
            late[point] += weight[frame] * is_late(following[point, frame], bound)
