"""The agents that come with the package."""

import hashlib
from pathlib import Path
from typing import Any

from dmimo_agents.storage.portable import PortableAgent, load_agent
from dmimo_gym.scenario import Task, task_of, what_differs

FOLDER = Path(__file__).parents[1] / "shipped"


def pretrained(env_id: Any) -> PortableAgent:
    """The shipped agent for an environment's default scenario. It needs no torch.

    `env_id` may also be an environment, which is refused unless the agent was trained on its scenario.
    """
    return shipped_for(task_of(env_id)) if not isinstance(env_id, str) else _load(env_id.removeprefix("dmimo_gym:"))


def shipped_for(task: Task) -> PortableAgent:
    agent = _load(task.env_id)
    if differences := what_differs(agent.trained_on, task):
        raise ValueError(
            f"The shipped agent of {task.env_id} was trained on another {', '.join(differences)}. "
            "Use train for this scenario."
        )
    return agent


def has_shipped_agent(task: Task) -> bool:
    return task.env_id in _shipped_ids() and not what_differs(_load(task.env_id).trained_on, task)


def shipped_digest(env_id: str) -> str:
    """Changes when the agent is trained anew."""
    return (
        hashlib.sha256((FOLDER / f"{env_id}.safetensors").read_bytes()).hexdigest() if env_id in _shipped_ids() else ""
    )


def _shipped_ids() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("DMIMO-*.safetensors"))


def _load(env_id: str) -> PortableAgent:
    if env_id not in _shipped_ids():
        raise ValueError(f"There is no shipped agent for {env_id!r}. These have one: {', '.join(_shipped_ids())}.")
    return load_agent(FOLDER / f"{env_id}.safetensors")
