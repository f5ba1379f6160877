"""From the command line's names to environments."""

import dataclasses
from typing import Any

import gymnasium as gym

from dmimo_gym.envs.task import PRESETS, Task, make_task


def env_id_of(name: str) -> str:
    """Takes a short name such as single-user, or an id."""
    for env_id, preset in PRESETS.items():
        if name.removeprefix("dmimo_gym:").lower() in (env_id.lower(), preset.name):
            return env_id
    known = ", ".join(f"{preset.name} ({env_id})" for env_id, preset in PRESETS.items())
    raise ValueError(f"Unknown environment {name!r}. The environments are {known}.")


def make_env(task: Task) -> gym.Env[Any, Any]:
    return gym.make(task.env_id, **task.options)


def task_to_json(task: Task) -> dict[str, Any]:
    return {"env_id": task.env_id, "options": dataclasses.asdict(task.scenario) | {"observation": task.observation}}


def task_from_json(stored: dict[str, Any]) -> Task:
    return make_task(env_id_of(stored["env_id"]), **stored["options"])
