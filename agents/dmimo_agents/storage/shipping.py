"""The agents that come with the package."""

import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

from dmimo_agents.storage.portable import PORTABLE_SUFFIX, Agent, PortableAgent, load_agent
from dmimo_agents.training_range import outside_the_range
from dmimo_gym.scenario import CELL_FREE, CELL_FREE_FAMILY, CITY, Task, make_task, task_of, what_differs

FOLDER = Path(__file__).parents[1] / "shipped"


def pretrained(env_id: Any, file: str | os.PathLike[str] | None = None) -> Agent:
    """The shipped agent for an environment's default scenario, or else the exported one in `file`. It needs no torch.

    `env_id` may also be an environment. A cell-free agent is then set up for its scenario, with a warning if that
    lies outside the range that the agent is known to work in. Any other agent is refused unless it was trained on it.
    """
    if file is None and isinstance(env_id, str):
        return _load(env_id.removeprefix("dmimo_gym:"))
    task = make_task(env_id.removeprefix("dmimo_gym:")) if isinstance(env_id, str) else task_of(env_id)
    if file is None:
        return shipped_for(task)
    if not Path(file).is_file():
        raise FileNotFoundError(f"There is no exported agent at {file}.")
    agent = load_agent(Path(file))
    return _set_up(agent, task, str(file), what_differs(agent.trained_on, task), "on another {}")


def shipped_for(task: Task) -> Agent:
    ways = outside_the_range(task) if task.family is CELL_FREE_FAMILY else []
    return _set_up(_load(task.env_id), task, "The shipped agent", ways, "only with {}")


def _set_up(agent: Agent, task: Task, name: str, doubts: list[str], phrase: str) -> Agent:
    if not isinstance(agent, PortableAgent) and agent.trained_on.family is task.family is CELL_FREE_FAMILY:
        if doubts:
            advice = "Check it here with evaluate, or train on from it."
            warnings.warn(f"{name} was trained {phrase.format('; '.join(doubts))}. {advice}", stacklevel=4)
        return agent._for_task(task)
    if agent.trained_on.family is not task.family or agent.trained_on.discrete != task.discrete:
        raise ValueError(f"{name} is an agent for {agent.env_id}, and does not fit the spaces of {task.env_id}.")
    if differences := what_differs(agent.trained_on, task):
        raise ValueError(
            f"{name} of {agent.env_id} was trained on another {', '.join(differences)}. Use train for this scenario."
        )
    return agent


def shipped_start(is_steered: bool) -> Agent:
    """What `start_from="shipped"` goes on from."""
    return _load(CITY if is_steered else CELL_FREE)


def has_shipped_agent(task: Task) -> bool:
    if task.env_id not in _shipped_ids():
        return False
    if task.family is CELL_FREE_FAMILY:
        return "mode" in task.cell_free.control
    return not what_differs(_load(task.env_id).trained_on, task)


def shipped_digest(env_id: str) -> str:
    """Changes when the agent is trained anew."""
    return hashlib.sha256(_path(env_id).read_bytes()).hexdigest() if env_id in _shipped_ids() else ""


def _shipped_ids() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob(f"DMIMO-*{PORTABLE_SUFFIX}"))


def _path(name: str) -> Path:
    return FOLDER / f"{name}{PORTABLE_SUFFIX}"


def _load(env_id: str) -> Agent:
    if env_id not in _shipped_ids():
        raise ValueError(f"There is no shipped agent for {env_id!r}. These have one: {', '.join(_shipped_ids())}.")
    return load_agent(_path(env_id))
