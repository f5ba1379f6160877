"""Drift-plus-penalty: each frame, minimise the usage plus a convex cost of each user's next backlog.

Stored agents steer this rule, so its decisions may not change.
"""

from typing import NamedTuple

import numpy as np

from dmimo_baselines.paper.baseline import ChannelState
from dmimo_baselines.paper.modes import AccessModes
from dmimo_baselines.paper.queue_aware.allocation import BacklogCosts
from dmimo_baselines.paper.queue_aware.dynamic_programming import INSIDE_THE_BOUND
from dmimo_baselines.paper.queue_aware.search import OffRankSubsets, candidates, serve_users
from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.core.spaces import earliest_deadlines
from dmimo_gym.paper.scenario import Scenario

LEAST_PRICE = 0.02  # Of the tuned one.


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
            costs = costs._replace(price=np.maximum(turned, LEAST_PRICE * tuning.price))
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
