"""Agents as safetensors files, which run on NumPy alone. docs/training.md describes the format."""

import hashlib
import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open

from dmimo_agents.graph.agent import GraphAgent
from dmimo_agents.graph.network import CONSTANTS
from dmimo_agents.storage.loading import load_weights
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import action_space, observation_space
from dmimo_gym.evaluation import as_batch
from dmimo_gym.scenario import Task, task_from_json, task_to_json

# Version 2 adds the graph network, and version 3 the one on LookAhead. Each agent is written in the oldest version that
# can hold it, so that older releases open it.
LAYERS_VERSION, GRAPH_VERSION, FORMAT_VERSION = 1, 2, 3

Layer = tuple[Floats32, Floats32]  # The weight (outputs, inputs) and the bias.


class PortableAgent:
    """A trained network with ReLU between its layers. It is only known to work on `scenario`."""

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
    return dict(zip(_layer_names(len(actor) // 2), actor, strict=True))


def weights_of(policy: Any) -> dict[str, Floats32] | None:
    """Those of a `GraphPolicy`, or None for any other."""
    if not any(kind.__name__ == "GraphPolicy" for kind in type(policy).__mro__):
        return None
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in policy.network.state_dict().items()}


def to_bytes(task: Task, model: Path, training: dict[str, Any]) -> bytes:
    """`model` is the zip of a Stable-Baselines3 model that `train` made."""
    stored, arguments = load_weights(model)
    tensors = graph_weights(stored)
    version = FORMAT_VERSION if CONSTANTS in (tensors or {}) else GRAPH_VERSION
    if tensors is None:
        version, tensors = LAYERS_VERSION, _actor_weights(stored, arguments)
    description = json.dumps(task_to_json(task) | {"training": training})
    return safetensors.numpy.save(
        tensors,
        {
            "format_version": str(version),
            "description": description,
            "sha256": _checksum(description, tensors, version),
        },
    )


def load_agent(path: Path) -> PortableAgent | GraphAgent:
    version = None
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if (version := int(metadata["format_version"])) <= FORMAT_VERSION:
                tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
                if _checksum(metadata["description"], tensors, version) != metadata["sha256"]:
                    raise ValueError("its checksum does not match")
                description = json.loads(metadata["description"])
                if version > LAYERS_VERSION:
                    return GraphAgent(task_from_json(description), tensors, description["training"])
                arrays = [tensors[name] for name in _layer_names(len(tensors) // 2)]
                return PortableAgent(
                    task_from_json(description),
                    list(zip(arrays[::2], arrays[1::2], strict=True)),
                    description["training"],
                )
    except (SafetensorError, KeyError, ValueError) as error:
        kind = f" in format version {version}" if version else ""
        raise ValueError(f"{path} is damaged, or not an agent of dmimo-gym{kind}: {error}.") from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade dmimo-gym."
    )


def _layer_names(layers: int) -> list[str]:
    return [f"{index}.{part}" for index in range(layers) for part in ("weight", "bias")]


def _checksum(description: str, tensors: dict[str, Floats32], version: int) -> str:
    names = _layer_names(len(tensors) // 2) if version == LAYERS_VERSION else sorted(tensors)
    return hashlib.sha256(description.encode() + b"".join(tensors[name].tobytes() for name in names)).hexdigest()
