"""Safetensors files with a version, a text and a checksum: exported agents and checkpoints. They hold no code."""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.numpy
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open

from dmimo_gym.core.task import Task, task_to_json

Tensors = Mapping[str, NDArray[Any]]
# Of an exported agent. Each is written in the oldest version that can hold it, so that older releases open it.
LAYERS_VERSION, GRAPH_VERSION, LOOK_AHEAD_GRAPH_VERSION, STEERING_VERSION = 1, 2, 3, 4


class Format(NamedTuple):
    text_name: str
    newest: int
    summed: Callable[[Tensors, int], list[bytes]]  # What the checksum covers after the text, in each version.
    damage: str  # The message, for a `path`, a `version` and an `error`.

    def to_bytes(self, tensors: Tensors, content: dict[str, Any], version: int) -> bytes:
        text = json.dumps(content)
        checksum = self._checksum(text, tensors, version)
        metadata = {"format_version": str(version), self.text_name: text, "sha256": checksum}
        return safetensors.numpy.save(dict(tensors), metadata)

    def load(self, path: Path, make: Callable[[dict[str, Any], dict[str, Any], int], Any]) -> Any:
        """`make` gets the tensors, the content and the version."""
        version = None
        try:
            with safe_open(path, "numpy") as file:
                metadata = file.metadata() or {}
                if (version := int(metadata["format_version"])) <= self.newest:
                    tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
                    if self._checksum(metadata[self.text_name], tensors, version) != metadata["sha256"]:
                        raise ValueError("its checksum does not match")
                    return make(tensors, json.loads(metadata[self.text_name]), version)
        except (SafetensorError, KeyError, ValueError, TypeError) as error:
            kind = f" in format version {version}" if version else ""
            raise ValueError(self.damage.format(path=path, version=kind, error=error)) from error
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {self.newest}. Upgrade dmimo-gym."
        )

    def _checksum(self, text: str, tensors: Tensors, version: int) -> str:
        return hashlib.sha256(text.encode() + b"".join(self.summed(tensors, version))).hexdigest()


def layer_names(layers: int) -> list[str]:
    return [f"{index}.{part}" for index in range(layers) for part in ("weight", "bias")]


def _agents_bytes(tensors: Tensors, version: int) -> list[bytes]:
    names = layer_names(len(tensors) // 2) if version == LAYERS_VERSION else sorted(tensors)
    return [tensors[name].tobytes() for name in names]


AGENT = Format(
    "description", STEERING_VERSION, _agents_bytes, "{path} is damaged, or not an agent of dmimo-gym{version}: {error}."
)
CHECKPOINT = Format(
    "run",
    1,
    lambda state, _: [name.encode() + state[name].tobytes() for name in sorted(state)],
    "The checkpoint {path} is damaged: {error}. The model beside it may still serve.",
)


def agent_bytes(task: Task, tensors: Tensors, training: dict[str, Any], version: int) -> bytes:
    return AGENT.to_bytes(tensors, task_to_json(task) | {"training": training}, version)


def load_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """A trainer's state, and all that it takes to make the same trainer again."""
    state, run = CHECKPOINT.load(path, lambda state, run, _: (state, run))
    return state, run


def part_of(tensors: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Those whose names begin with `prefix`, without it."""
    return {name.removeprefix(prefix): each for name, each in tensors.items() if name.startswith(prefix)}
