"""What all exported agents share, and the one that is a plain network. They run on NumPy alone."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.tensor_file import layer_names
from dmimo_gym.arrays import Floats32
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.policies import as_batch

Layer = tuple[Floats32, Floats32]  # The weight (outputs, inputs) and the bias.


class Agent(ABC):
    """A trained policy that is set up for one scenario, with Stable-Baselines3's `predict`."""

    builds_on: str | None = None  # The rule inside it, if there is one.

    def __init__(self, task: Task, weights: Mapping[str, Any], training: dict[str, Any]) -> None:
        self._task, self._weights, self._training = task, dict(weights), training
        self.env_id, self.scenario = task.env_id, task.scenario
        self.observation_space, self.action_space = task.observation_space, task.action_space

    @property
    def trained_on(self) -> Task:
        """`evaluate` warns when it is given another."""
        return self._task

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], None]:
        """The action for one observation or a batch. An exported agent always takes its most likely action."""
        actions = self._act(as_batch(observation, self.observation_space, "The agent"), deterministic)
        return (actions if np.ndim(observation) == 2 else actions[0]), None

    @abstractmethod
    def _act(self, observations: Floats32, deterministic: bool) -> NDArray[Any]: ...


class MlpAgent(Agent):
    """A network with ReLU between its layers. It is only known to work on `scenario`."""

    def __init__(self, task: Task, weights: Mapping[str, Floats32], training: dict[str, Any]) -> None:
        super().__init__(task, weights, training)
        arrays = [weights[name] for name in layer_names(len(weights) // 2)]
        self._layers: list[Layer] = list(zip(arrays[::2], arrays[1::2], strict=True))
        outputs = getattr(self.action_space, "n", None) or (self.action_space.shape or (0,))[0]
        sizes = [self.observation_space.shape[0], *(len(bias) for _, bias in self._layers[:-1]), outputs]
        expected = [((after, before), (after,)) for before, after in itertools.pairwise(sizes)]
        if [(weight.shape, bias.shape) for weight, bias in self._layers] != expected:
            raise ValueError(f"its layers do not fit the spaces of {task.env_id}")

    def __repr__(self) -> str:
        sizes = " x ".join(str(len(bias)) for _, bias in self._layers[:-1])
        return f"<Agent for {self.env_id}: {sizes} hidden units, {self._training.get('steps', 0):,} frames of training>"

    def _act(self, observations: Floats32, deterministic: bool) -> NDArray[Any]:
        values = observations
        for weight, bias in self._layers[:-1]:
            values = np.maximum(values @ weight.T + bias, 0)
        values = values @ self._layers[-1][0].T + self._layers[-1][1]
        return np.asarray(values.argmax(axis=1) if self._task.discrete else np.clip(values, -1, 1))
