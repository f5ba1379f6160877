"""From the command line's names to environments."""

import os
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.tasks import CELL_FREE
from dmimo_gym.core.options import options_of, read_keys
from dmimo_gym.core.task import PRESETS, Task, TooManyUsersError, make_task, require_stages
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER


def env_id_of(name: str) -> str:
    """Takes a short name such as single-user, or an id."""
    for env_id, preset in PRESETS.items():
        if name.removeprefix("dmimo_gym:").lower() in (env_id.lower(), preset.name):
            return env_id
    known = ", ".join(f"{preset.name} ({env_id})" for env_id, preset in PRESETS.items())
    raise ValueError(f"Unknown environment {name!r}. The environments are {known}, or the path of a .toml file.")


def is_scenario_file(name: str) -> bool:
    return name.lower().endswith(".toml")


def task_from(env: Any, options: dict[str, Any]) -> Task:
    """`env` is a short name, an id, a scenario file, or an environment, whose options `options` then override."""
    if env is None or isinstance(env, str | os.PathLike):
        return runnable(_named_task(None if env is None else os.fspath(env), options))
    from dmimo_gym.evaluation.measurement import unwrapped_task  # It loads Numba, which the help does without.

    return runnable(unwrapped_task(env, "A study").with_options(**options))


def runnable(task: Task) -> Task:
    """With the code of its own stages packed as it is now, or refused if a file named them and nobody gave them."""
    require_stages(task.scenario)
    return task.with_options(**{name: stage.pinned() for name, stage in task.scenario.own_stages.items()})


def _named_task(name: str | None, options: dict[str, Any]) -> Task:
    """With a scenario file, or without a name, the options and the number of users pick the environment."""
    if name is not None and is_scenario_file(name):
        if "scenario" in options:
            raise ValueError(f"Give one scenario file, not both {name} and {options['scenario']}.")
        name, options = None, options | {"scenario": name}
    if name is not None:
        return make_task(env_id_of(name), **options)
    named = options | (
        read_keys(Path(options["scenario"]).expanduser())
        if isinstance(options.get("scenario"), str | os.PathLike)
        else {}
    )
    is_counted = any(isinstance(named.get(kind), int) for kind in ("stations", "users"))
    if is_counted or named.keys() & (options_of(CellFreeScenario).keys() - options_of(Scenario).keys()):
        return make_task(CELL_FREE, **options)
    try:
        return make_task(SINGLE_USER, **options)
    except TooManyUsersError:
        return make_task(MULTI_USER, **options)


def make_env(task: Task) -> gym.Env[Any, Any]:
    return gym.make(task.env_id, **task.options)


def short_name(task: Task) -> str:
    return PRESETS[task.env_id].name


def distinct_users(task: Task) -> list[int]:
    """The first of each group of users who are pooled."""
    return list(np.unique(task.scenario.user_classes, return_index=True)[1].tolist())


def short_class_names(task: Task) -> list[str]:
    """For each user. A class without a name goes by its first user."""
    return [name.removesuffix(" and those like it") for name in task.scenario.class_names]
