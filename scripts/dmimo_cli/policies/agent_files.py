"""A user's agent: a run folder, a Stable-Baselines3 zip or an exported safetensors file."""

import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dmimo_agents.storage.loading import load_policy
from dmimo_agents.storage.portable import load_agent
from dmimo_cli.storage.run_folder import find_model
from dmimo_cli.tasks import env_id_of, is_scenario_file, task_from
from dmimo_gym.envs import action_space, observation_space
from dmimo_gym.evaluation import check_policy
from dmimo_gym.scenario import Task, make_task, what_differs

PORTABLE_SUFFIX = ".safetensors"


@dataclass(frozen=True)
class AgentFile:
    """It holds the file's bytes, so that it can travel to a worker that shares no file system."""

    name: str
    is_portable: bool
    content: bytes = field(repr=False)
    trained_on: Task | None

    def policy(self) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "agent")
            path.write_bytes(self.content)
            return load_agent(path) if self.is_portable else load_policy(path)

    def check_fits(self, task: Task) -> None:
        try:
            check_policy(self.policy(), observation_space(task), action_space(task))
        except ValueError as error:
            raise ValueError(f"{self.name} does not fit {task.env_id}. {error}") from None


def is_agent_path(text: str) -> bool:
    return Path(text).exists() or Path(f"{text}.zip").is_file()


def open_agent(text: str, name: str | None = None) -> AgentFile:
    path, trained_on = find_model(Path(text))
    is_portable = path.suffix == PORTABLE_SUFFIX
    if is_portable:
        trained_on = load_agent(path).trained_on
    else:
        load_policy(path)  # So that an error names the user's own file.
    return AgentFile(name or text, is_portable, path.read_bytes(), trained_on)


def task_for_agents(env: str | None, options: dict[str, Any], agents: Sequence[AgentFile]) -> Task:
    """The task that the command line asks for, starting from the first agent's own. Every agent must fit it."""
    own = agents[0].trained_on if agents else None
    if (
        own
        and "scenario" not in options
        and (env is None or (not is_scenario_file(env) and env_id_of(env) == own.env_id))
    ):
        task = make_task(own.env_id, **own.options | options)
    else:
        task = task_from(env, options)
    for agent in agents:
        agent.check_fits(task)
        if agent.trained_on and (differences := what_differs(agent.trained_on, task)):
            print(f"Note: {agent.name} was trained on another {', '.join(differences)}.", file=sys.stderr)
        elif not agent.trained_on and agent.policy().observation_space != observation_space(task):
            print(
                f"Note: {agent.name} has other observation bounds, so it was trained on another scenario.",
                file=sys.stderr,
            )
    return task
