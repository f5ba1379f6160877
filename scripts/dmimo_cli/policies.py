"""The baselines that the command knows, and the environment that each is run on."""

from collections.abc import Callable
from typing import Any

from dmimo_baselines import IBSTS, OGBSPT, PBSBDPT, PBSTDMAPT, FixedCardinality
from dmimo_gym.envs.task import MULTI_USER, SINGLE_USER, Task

_SINGLE_USER_SCHEMES = (IBSTS, OGBSPT, FixedCardinality)
_MULTI_USER_SCHEMES = (PBSBDPT, PBSTDMAPT)


def baseline_task(task: Task) -> Task:
    """The same world and channels, with the Box action and the observation that baselines need."""
    return Task(MULTI_USER if task.multi_user else SINGLE_USER, task.scenario)


def paper_schemes(task: Task) -> dict[str, Callable[[Any], Any]]:
    if task.multi_user:
        return {scheme._name_for(task.scenario): scheme for scheme in _MULTI_USER_SCHEMES}
    return {scheme.name: scheme for scheme in _SINGLE_USER_SCHEMES}
