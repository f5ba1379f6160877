"""A trainer's state as a safetensors file, which holds no code. docs/training.md describes the format."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors.numpy
from safetensors import SafetensorError, safe_open

FORMAT_VERSION = 1


def to_bytes(state: dict[str, Any], run: dict[str, Any]) -> bytes:
    """`run` is all that it takes to make the same trainer again."""
    text = json.dumps(run)
    return safetensors.numpy.save(
        state, {"format_version": str(FORMAT_VERSION), "run": text, "sha256": _sum(state, text)}
    )


def load_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if (version := int(metadata["format_version"])) <= FORMAT_VERSION:
                state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
                if _sum(state, metadata["run"]) != metadata["sha256"]:
                    raise ValueError("its checksum does not match")
                return state, json.loads(metadata["run"])
    except (SafetensorError, KeyError, ValueError, TypeError) as error:
        raise ValueError(f"The checkpoint {path} is damaged: {error}. The model beside it may still serve.") from error
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade dmimo-gym."
    )


def _sum(state: dict[str, Any], text: str) -> str:
    return hashlib.sha256(
        text.encode() + b"".join(name.encode() + state[name].tobytes() for name in sorted(state))
    ).hexdigest()
