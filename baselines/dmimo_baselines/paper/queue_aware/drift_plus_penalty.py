"""Drift-plus-penalty: each frame, minimise the usage plus a convex cost of each user's next backlog.

Stored agents steer this rule, so its decisions may not change.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from dmimo_baselines.paper.allocation import Problem
from dmimo_baselines.paper.baseline import ChannelState
from dmimo_baselines.paper.dual import maximise_dual
from dmimo_baselines.paper.modes import BOTH_METHODS, AccessModes
from dmimo_baselines.paper.multipliers import find_boundary
from dmimo_baselines.paper.queue_aware.allocation import BacklogCosts
from dmimo_baselines.paper.queue_aware.dynamic_programming import INSIDE_THE_BOUND, Grid, condense, long_run_law
from dmimo_baselines.paper.queue_aware.search import OffRankSubsets, candidates, serve_users
from dmimo_baselines.paper.subsets import SubsetRates
from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.core.spaces import earliest_deadlines
from dmimo_gym.paper.scenario import Scenario

_LEAST_PRICE = 0.02  # Of the tuned one.
_PRICING_FRAMES = 20_000
_QUEUES, _MOST_STEPS, _FEWEST_STEPS, _MOST_WORK = 128, 240, 40, 20_000
_TRIALS = 16
# Past its limit, a frame of backlog costs this many times what all the stations do.
_BARRIER = 30.0


class Tuning(NamedTuple):
    """All that tuning finds. The first six have an entry for each user."""

    price: Floats
    rise: Floats
    barrier: Floats
    limit: Floats  # With constant arrivals, the backlog that may safely be left.
    safe_rate: Floats  # With packets, what later frames are trusted to serve.
    budget: Floats  # The share of those two that is used.
    coefficients: Floats32  # These two are those of `OffRankSubsets`.
    shortfall: Floats


class Factors(NamedTuple):
    """How an agent may change one decision. Each is (rows, U)."""

    price: Floats32
    rise: Floats32
    trust: Floats32  # In the estimated rates of subsets off the ranking.
    daring: Floats32  # With packets it multiplies the safe rate. Otherwise it divides the reserve below the bound.


class DriftPlusPenalty:
    def __init__(self, scenario: Scenario, tuning: Tuning) -> None:
        self.tuning, self._problem = tuning, AccessModes.of(scenario, ()).problem
        self._off_rank = OffRankSubsets(scenario, candidates(scenario), tuning.coefficients, tuning.shortfall)
        self._bounds, self._frames_left = scenario.delay_frames, earliest_deadlines(scenario)

    def serve(
        self, csi: ChannelState, fields: dict[str, Floats32], factors: Factors | None = None
    ) -> tuple[Floats, Bools, Floats]:
        """The duties, access methods and shares."""
        tuning, costs = self.tuning, BacklogCosts(*self.tuning[:3])
        if factors:
            costs = costs._replace(price=costs.price * factors.price, rise=costs.rise * factors.rise)
        if factors and "due" not in fields:  # The rise turns about the middle, where the queues usually are.
            turned = costs.price + (tuning.rise * factors.price - costs.rise) * tuning.limit / 2
            costs = costs._replace(price=np.maximum(turned, _LEAST_PRICE * tuning.price))
        queues = self._queues(fields, factors.daring if factors else None)
        duty, method, share, _ = serve_users(
            self._problem, costs, csi, self._off_rank, *queues, factors.trust if factors else None
        )
        return duty, method[:, 0] > 0, share

    def _queues(self, fields: dict[str, Floats32], daring: Floats32 | None) -> tuple[Floats, Floats]:
        """The data that each user has waiting, and how much of it may safely be left."""
        if "due" not in fields:
            limit, most = self.tuning.budget * self.tuning.limit, INSIDE_THE_BOUND * self._bounds
            limit = limit if daring is None else np.maximum(most - (most - limit) / daring, 0.0)
            return fields["backlog"] * self._bounds + 1, limit
        due, safe_rate = fields["due"] * (1 + 1e-6), self.tuning.budget * self.tuning.safe_rate
        safe_rate = safe_rate if daring is None else safe_rate * daring
        needed_now = np.max(due - self._frames_left * safe_rate[..., None], axis=2)
        waiting = due[:, :, -1].astype(np.float64)
        return waiting, np.clip(waiting - needed_now, 0.0, None)


def all_on_rates(scenario: Scenario, sample: ChannelState) -> tuple[Floats, float]:
    """Rates (frames, U) that all stations can give the users together, and how much of the loads those carry."""
    if scenario.user_count == 1:
        return sample.rate[:, -1].astype(np.float64), 1.0
    boundary = find_boundary(scenario, BOTH_METHODS, sample)
    return boundary.rates, boundary.scale


def reserves(scenario: Scenario, all_on: Floats, aims: Floats) -> Floats:
    """The part of each bound, in frames, to keep free for the fades that even all stations cannot bridge."""
    result = []
    for rates, bound, aim in zip(all_on.T, scenario.delay_frames, aims, strict=True):
        grid, (rates, weight) = Grid.up_to(bound), condense(rates, rates)
        transitions, _ = grid.chain(np.maximum(grid.backlog[:, None] + 1 - rates, 0.0), weight)
        beyond = np.cumsum(long_run_law(transitions)[::-1])[::-1][1:]
        result.append(min(grid.backlog[np.sum(beyond > aim)], bound))
    return np.array(result)


def tune_costs(
    scenario: Scenario, problem: Problem, sample: ChannelState, off_rank: OffRankSubsets, limits: Floats
) -> BacklogCosts:
    """Prices start from those of the lower bound. Their level and their rise are then fitted to short runs."""
    stations, users = scenario.station_count, scenario.user_count
    priced = sample.head(_PRICING_FRAMES)
    sizes = np.append(off_rank.subsets.size, np.arange(1, stations + 1))
    rate, gain = (np.concatenate(pair, axis=1) for pair in zip(off_rank.estimate(priced), priced[:2], strict=True))
    prices = maximise_dual(scenario, SubsetRates(sizes, rate, gain), np.ones(users)).prices
    prices = np.maximum(prices, 0.05 / np.maximum(priced.rate[:, -1].mean(axis=0), 1e-9))
    steps = int(np.clip(_MOST_WORK // (stations * users**2), _FEWEST_STEPS, _MOST_STEPS))
    rows = np.arange(steps * _QUEUES).reshape(steps, _QUEUES) % len(sample.rate)
    batches = [ChannelState(*(array[step] for array in sample)) for step in rows]

    def costs_at(point: Floats) -> BacklogCosts:
        price, rise = prices * np.exp(point[:, None])
        return BacklogCosts(price, rise / np.maximum(limits, 0.5), _BARRIER * (stations + prices))

    def usage_at(point: Floats) -> float:
        costs, backlog, total = costs_at(point), np.tile(limits / 2, (_QUEUES, 1)), 0.0
        for csi in batches:
            service = serve_users(problem, costs, csi, off_rank, backlog + 1, limits)
            backlog, total = service.left, total + service.duty.sum()
        # What the run leaves in the queues would have to be paid for later.
        return float(total + np.sum(prices * (backlog - limits / 2))) / rows.size

    start = np.log([0.95, 0.25])
    simplex = start + np.array([[0, 0], [-0.15, 0], [0, 0.6]])
    return costs_at(
        optimize.minimize(
            usage_at, start, method="Nelder-Mead", options={"maxfev": _TRIALS, "initial_simplex": simplex}
        ).x
    )
