"""What the single and the vector environment share."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from dmimo_gym.arrays import Bools, Complexes
from dmimo_gym.envs.action import ActionDecoder
from dmimo_gym.envs.observation import Observer, observation_fields
from dmimo_gym.envs.task import Task
from dmimo_gym.scenario import Scenario
from dmimo_gym.simulator.core import Simulator
from dmimo_gym.simulator.state import Outcome


class SimulatedEnv:
    """A simulator with actions going in and observations coming out."""

    def __init__(self, task: Task, batch_shape: tuple[int, ...], render_mode: str | None) -> None:
        if render_mode is not None:
            # Stable-Baselines3 asks for pictures first, and tries again without them after a TypeError.
            raise TypeError(f"render_mode={render_mode!r} is not allowed: it must be None.")
        self._task = task
        self._simulator = Simulator(task.scenario, int(np.prod(batch_shape)), task.multi_user)
        self._decoder = ActionDecoder(task, batch_shape)
        self._observer = Observer(task)
        self._started = False

    @property
    def scenario(self) -> Scenario:
        return self._task.scenario

    @property
    def observation_fields(self) -> dict[str, slice]:
        """Where each named field lies in an observation."""
        return observation_fields(self._task)

    def _channels(self) -> Complexes:
        self._require_reset()
        return self._simulator.channels()

    def _serve(self, actions: Any, chosen: Bools) -> Outcome:
        self._require_reset()
        self._decoder.decode(actions, self._simulator.control)
        return self._simulator.step(chosen)

    def _require_reset(self) -> None:
        if not self._started:
            raise ResetNeeded("Call reset() first.")
