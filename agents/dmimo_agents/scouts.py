"""Copies whose queues are often set to a random backlog.

A good policy is seldom near its bound, so it would never learn what to do there. These copies teach it.
"""

from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools
from dmimo_gym.simulator.core import Simulator

_EPISODE_FRAMES = 24


class Scouts:
    """The first `count` copies of a native environment with constant arrivals."""

    def __init__(self, count: int, seed: int) -> None:
        self.count, self._generator = count, np.random.default_rng(seed)

    def send(self, simulator: Simulator, observations: Any, dones: Bools, infos: list[dict[str, Any]]) -> None:
        """Truncate a few of their episodes, and start new ones. Changes its arguments."""
        queues = simulator.queues
        for copy in np.flatnonzero((self._generator.random(self.count) < 1 / _EPISODE_FRAMES) & ~dones[: self.count]):
            infos[copy] |= {"terminal_observation": observations[copy].copy(), "TimeLimit.truncated": True}
            dones[copy], shares = True, self._generator.random(len(queues.bound))
            queues.backlog[copy], observations[copy, : len(shares)] = shares * queues.bound, shares
