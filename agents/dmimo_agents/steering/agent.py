"""A steered rule with its weights, for one scenario."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.steering.look_ahead import LookAheadSteerer
from dmimo_agents.steering.network import Weights, decide
from dmimo_agents.steering.queue_aware import QueueAwareSteerer
from dmimo_agents.tensor_file import STEERING_VERSION, agent_bytes, part_of
from dmimo_gym.envs import action_space, observation_space
from dmimo_gym.evaluation import as_batch
from dmimo_gym.scenario import CELL_FREE_FAMILY, PAPER_FAMILY, Family, Task

STEERERS: dict[Family, type[LookAheadSteerer | QueueAwareSteerer]] = {
    CELL_FREE_FAMILY: LookAheadSteerer,
    PAPER_FAMILY: QueueAwareSteerer,
}
# An agent keeps its rule's constants among its weights, so that a later fit or tuning does not change it.
RULE = "rule."


def steerer_for(task: Task, weights: Weights) -> LookAheadSteerer | QueueAwareSteerer:
    return STEERERS[task.family](task, part_of(weights, RULE))


class SteeredAgent:
    """Small networks that set a rule's costs in every frame. It runs without torch."""

    def __init__(self, task: Task, weights: Weights, training: dict[str, Any]) -> None:
        self._task, self._weights, self._training = task, dict(weights), training
        self._steerer = steerer_for(task, weights)
        for name, (hidden, gains, _) in self._steerer.kinds.items():
            first, second = (weights[f"{name}.{layer}"].shape for layer in ("first", "second"))
            if (first[1:], second) != ((len(gains) + hidden,), (hidden, len(gains))):
                raise ValueError("its layers are not those of a steered rule")
        self.env_id, self.scenario, self.builds_on = task.env_id, task.scenario, self._steerer.name
        self.observation_space, self.action_space = observation_space(task), action_space(task)

    @property
    def trained_on(self) -> Task:
        """`evaluate` warns when it is given another."""
        return self._task

    @property
    def num_timesteps(self) -> int:
        return int(self._training.get("steps", 0))

    def _for_task(self, task: Task) -> "SteeredAgent":
        """Only one for the cell-free family fits other sizes."""
        return SteeredAgent(task, self._weights, self._training) if task.family is self._task.family else self

    def __repr__(self) -> str:
        return f"<Agent for {self.env_id} that steers {self.builds_on}: {self.num_timesteps:,} frames of training>"

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], None]:
        """The action for one observation or a batch. It is always the deterministic one."""
        actions = decide(self._steerer, self._weights, as_batch(observation, self.observation_space, "The agent"))
        return (actions if np.ndim(observation) == 2 else actions[0]), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """As an exported agent, which `pretrained` and the commands open. Its name should end in .safetensors."""
        Path(path).write_bytes(agent_bytes(self._task, self._weights, self._training, STEERING_VERSION))
