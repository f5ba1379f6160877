"""The agents that come with the package."""

import hashlib
import warnings
from pathlib import Path
from typing import Any

from dmimo_agents.graph.agent import GraphAgent, decides_modes
from dmimo_agents.graph.training_range import outside_the_range
from dmimo_agents.storage.portable import PortableAgent, load_agent
from dmimo_gym.scenario import Task, task_of, what_differs

FOLDER = Path(__file__).parents[1] / "shipped"


def pretrained(env_id: Any) -> PortableAgent | GraphAgent:
    """The shipped agent for an environment's default scenario. It needs no torch.

    `env_id` may also be an environment. The cell-free agent is then set up for its scenario, with a warning if that
    lies outside the range that the agent was trained on. Any other agent is refused unless it was trained on it.
    """
    return shipped_for(task_of(env_id)) if not isinstance(env_id, str) else _load(env_id.removeprefix("dmimo_gym:"))


def shipped_for(task: Task) -> PortableAgent | GraphAgent:
    agent = _load(task.env_id)
    if isinstance(agent, GraphAgent):
        if ways := outside_the_range(task.cell_free):
            advice = "Check it here with evaluate, or train on from it."
            warnings.warn(f"The shipped agent was trained only with {'; '.join(ways)}. {advice}", stacklevel=3)
        return agent._for_task(task)
    if differences := what_differs(agent.trained_on, task):
        raise ValueError(
            f"The shipped agent of {task.env_id} was trained on another {', '.join(differences)}. "
            "Use train for this scenario."
        )
    return agent


def has_shipped_agent(task: Task) -> bool:
    if task.env_id not in _shipped_ids():
        return False
    agent = _load(task.env_id)
    return decides_modes(task) if isinstance(agent, GraphAgent) else not what_differs(agent.trained_on, task)


def shipped_digest(env_id: str) -> str:
    """Changes when the agent is trained anew."""
    return (
        hashlib.sha256((FOLDER / f"{env_id}.safetensors").read_bytes()).hexdigest() if env_id in _shipped_ids() else ""
    )


def _shipped_ids() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("DMIMO-*.safetensors"))


def _load(env_id: str) -> PortableAgent | GraphAgent:
    if env_id not in _shipped_ids():
        raise ValueError(f"There is no shipped agent for {env_id!r}. These have one: {', '.join(_shipped_ids())}.")
    return load_agent(FOLDER / f"{env_id}.safetensors")
