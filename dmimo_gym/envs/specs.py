"""An environment's spec, which Gymnasium copies for every wrapper, and writes as JSON."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from dmimo_gym.options.replayed.shared import Replayed
from dmimo_gym.scenario.base import BaseScenario
from dmimo_gym.scenario.tasks import Task, own_stages


class _SpecWithArrays(EnvSpec):
    """It holds a recording or a trace that has no file. Only JSON gets the numbers, so copies stay cheap."""

    def to_json(self) -> str:
        return EnvSpec(**_arguments_of(self) | {"kwargs": _plain(self.kwargs, with_arrays=True)}).to_json()


def storable(spec: EnvSpec, task: Task) -> EnvSpec:
    """Large arrays become the shared ones, and functions become stages, which are never copied."""
    shared: dict[str, Any] = {name: each for name, each in vars(task.scenario).items() if isinstance(each, Replayed)}
    has_arrays = any(each.source.path is None for each in shared.values())
    shared |= {name: stage for name, stage in own_stages(task.scenario).items() if callable(spec.kwargs.get(name))}
    arguments = _plain({name: shared.get(name, value) for name, value in spec.kwargs.items()}, with_arrays=False)
    return (_SpecWithArrays if has_arrays else EnvSpec)(**_arguments_of(spec) | {"kwargs": arguments})


def _arguments_of(spec: EnvSpec) -> dict[str, Any]:
    return {field.name: getattr(spec, field.name) for field in dataclasses.fields(spec) if field.init}


def _plain(value: Any, with_arrays: bool) -> Any:
    if isinstance(value, Replayed):
        return value.to_json() if value.source.path else value.with_its_numbers() if with_arrays else value
    if isinstance(value, BaseScenario) and any(isinstance(each, Replayed) for each in vars(value).values()):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _plain(each, with_arrays) for key, each in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return (tuple if isinstance(value, tuple) else list)(_plain(each, with_arrays) for each in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
