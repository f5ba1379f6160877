"""Exploring starts: some copies often begin a new episode from a random backlog.

A good policy is seldom near its bound, so it would never learn what to do there. These copies teach it.
"""

from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools
from dmimo_gym.envs import AnyVectorEnv, set_backlogs, takes_backlogs
from dmimo_gym.scenario import task_of

_EPISODE_FRAMES = 24


class ExploringStarts:
    """They apply to the first `count` copies, which is none where the environment's queues cannot be set."""

    def __init__(self, envs: AnyVectorEnv, count: int, seed: int) -> None:
        self.count = count if takes_backlogs(envs) else 0
        self._envs, self._users, self._generator = (
            envs,
            len(task_of(envs).scenario.load_kbps),
            np.random.default_rng(seed),
        )

    def restart_some(self, observations: Any, dones: Bools, infos: list[dict[str, Any]]) -> Any:
        """Mark a few episodes as truncated in `dones` and `infos`, and return the observations after the restarts."""
        copies = np.flatnonzero((self._generator.random(self.count) < 1 / _EPISODE_FRAMES) & ~dones[: self.count])
        if len(copies) == 0:
            return observations
        dones[copies] = True
        for copy in copies:
            infos[copy] |= {"terminal_observation": observations[copy], "TimeLimit.truncated": True}
        return set_backlogs(self._envs, copies, self._generator.random((len(copies), self._users)))
