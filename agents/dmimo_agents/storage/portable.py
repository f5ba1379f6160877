"""Agents as safetensors files, which run on NumPy alone. docs/training.md describes the format."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_agents.graph.agent import GraphAgent
from dmimo_agents.graph.network import CONSTANTS
from dmimo_agents.steering.agent import SteeredAgent
from dmimo_agents.storage.loading import load_weights
from dmimo_agents.tensor_file import (
    AGENT,
    GRAPH_VERSION,
    LAYERS_VERSION,
    LOOK_AHEAD_GRAPH_VERSION,
    STEERING_VERSION,
    agent_bytes,
    layer_names,
)
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import action_space, observation_space
from dmimo_gym.evaluation import as_batch
from dmimo_gym.scenario import Task, task_from_json

PORTABLE_SUFFIX = ".safetensors"

Layer = tuple[Floats32, Floats32]  # The weight (outputs, inputs) and the bias.


class PortableAgent:
    """A trained network with ReLU between its layers. It is only known to work on `scenario`."""

    builds_on = None

    def __init__(self, task: Task, layers: list[Layer], training: dict[str, Any]) -> None:
        self._task, self._layers, self._training = task, layers, training
        self.env_id, self.scenario = task.env_id, task.scenario
        self.observation_space, self.action_space = observation_space(task), action_space(task)
        outputs = getattr(self.action_space, "n", None) or (self.action_space.shape or (0,))[0]
        sizes = [self.observation_space.shape[0], *(len(bias) for _, bias in layers[:-1]), outputs]
        if [(weight.shape, bias.shape) for weight, bias in layers] != [
            ((b, a), (b,)) for a, b in itertools.pairwise(sizes)
        ]:
            raise ValueError(f"its layers do not fit the spaces of {task.env_id}")

    @property
    def trained_on(self) -> Task:
        """`evaluate` warns when it is given another."""
        return self._task

    def __repr__(self) -> str:
        sizes = " x ".join(str(len(bias)) for _, bias in self._layers[:-1])
        return f"<Agent for {self.env_id}: {sizes} hidden units, {self._training.get('steps', 0):,} frames of training>"

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], None]:
        """The action for one observation or a batch. It is always the deterministic one."""
        values = as_batch(observation, self.observation_space, "The agent")
        for weight, bias in self._layers[:-1]:
            values = np.maximum(values @ weight.T + bias, 0)
        values = values @ self._layers[-1][0].T + self._layers[-1][1]
        actions = values.argmax(axis=1) if self._task.discrete else np.clip(values, -1, 1)
        return (actions if np.ndim(observation) == 2 else actions[0]), None


def graph_weights(tensors: dict[str, Floats32]) -> dict[str, Floats32] | None:
    """Of a Stable-Baselines3 policy's tensors, those of the graph network, if it is one."""
    prefix = "network."
    return (
        {name.removeprefix(prefix): each for name, each in tensors.items()}
        if f"{prefix}station_in.weight" in tensors
        else None
    )


def _actor_weights(tensors: dict[str, Floats32], arguments: str) -> dict[str, Floats32]:
    actor = [
        each
        for part in ("mlp_extractor.policy_net.", "action_net.")
        for name, each in tensors.items()
        if name.startswith(part)
    ]
    if not actor or "activation.ReLU'" not in arguments:
        raise ValueError("Only a network of linear layers and ReLU, as `dmimo train` makes, can be exported.")
    return dict(zip(layer_names(len(actor) // 2), actor, strict=True))


def weights_of(policy: Any) -> dict[str, Floats32] | None:
    """Those of a `GraphPolicy`, or None for any other."""
    if not any(kind.__name__ == "GraphPolicy" for kind in type(policy).__mro__):
        return None
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in policy.network.state_dict().items()}


def to_bytes(task: Task, model: Path, training: dict[str, Any]) -> bytes:
    """`model` is the file that `train` made: the zip of a Stable-Baselines3 model, or an agent already."""
    if model.suffix == PORTABLE_SUFFIX:
        tensors, version = AGENT.load(model, lambda tensors, _, version: (tensors, version))
        return agent_bytes(task, tensors, training, version)
    stored, arguments = load_weights(model)
    if (tensors := graph_weights(stored)) is None:
        return agent_bytes(task, _actor_weights(stored, arguments), training, LAYERS_VERSION)
    return agent_bytes(task, tensors, training, LOOK_AHEAD_GRAPH_VERSION if CONSTANTS in tensors else GRAPH_VERSION)


Agent = PortableAgent | GraphAgent | SteeredAgent


def load_agent(path: Path) -> Agent:
    agent: Agent = AGENT.load(path, _agent_of)
    return agent


def _agent_of(tensors: dict[str, Any], description: dict[str, Any], version: int) -> Agent:
    task, training = task_from_json(description), description["training"]
    if version > LAYERS_VERSION:
        return (SteeredAgent if version == STEERING_VERSION else GraphAgent)(task, tensors, training)
    arrays = [tensors[name] for name in layer_names(len(tensors) // 2)]
    return PortableAgent(task, list(zip(arrays[::2], arrays[1::2], strict=True)), training)
