"""A user's agent: a run folder, a Stable-Baselines3 zip or an exported safetensors file."""

import inspect
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dmimo_agents.files import PORTABLE_SUFFIX, load_agent, load_policy, weights_of
from dmimo_agents.policies.graph_network import GraphAgent
from dmimo_agents.policies.steered_rule import SteeredAgent
from dmimo_cli.storage.run_folder import find_model
from dmimo_cli.tasks import env_id_of, is_scenario_file, runnable, task_from
from dmimo_gym.checks import known_options, split_hints
from dmimo_gym.core.task import Task, what_differs
from dmimo_gym.evaluation.policies import check_policy


@dataclass(frozen=True)
class AgentFile:
    """It holds the file's bytes, so that it can travel to a worker that shares no file system."""

    name: str
    is_portable: bool
    content: bytes = field(repr=False)
    trained_on: Task | None
    statistics: bytes = field(default=b"", repr=False)  # Those of a VecNormalize.

    def policy_for(self, task: Task) -> Any:
        """A graph policy or a steered rule fits any cell-free scenario, and is set up for this one."""
        policy = self.policy()
        if not task.is_cell_free:
            return policy
        if isinstance(policy, GraphAgent | SteeredAgent):
            return policy._for_task(task)
        if (weights := weights_of(policy)) and policy.knows_its_scenario:
            return GraphAgent(task, weights, {}, can_sample=True, learned=policy.scenario.control)
        return policy

    def policy(self) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            path, statistics = Path(folder, "agent"), Path(folder, "statistics")
            path.write_bytes(self.content)
            statistics.write_bytes(self.statistics)
            return load_agent(path) if self.is_portable else load_policy(path, statistics if self.statistics else None)

    def may_need_more_than_raw_observations(self) -> bool:
        """Whether the model shows a sign of VecNormalize, or takes action masks."""
        policy = self.policy()
        was_normalised = getattr(policy, "_last_original_obs", None) is not None
        return was_normalised or "action_masks" in inspect.signature(policy.predict).parameters

    def check_fits(self, task: Task) -> None:
        try:
            check_policy(self.policy_for(task), task.observation_space, task.action_space)
        except ValueError as error:
            raise ValueError(f"{self.name} does not fit {task.env_id}. {error}") from None


def is_agent_path(text: str) -> bool:
    path, _ = split_hints(text)
    return Path(path).exists() or Path(f"{path}.zip").is_file()


def open_agent(text: str, name: str | None = None) -> AgentFile:
    """`text` may end in `?vec_normalize=FILE`. That file is a pickle, so it is opened only when it is named."""
    location, hints = split_hints(text)
    known_options(hints, ["vec_normalize"])
    statistics = Path(hints["vec_normalize"]) if hints else None
    path, trained_on = find_model(Path(location))
    is_portable = path.suffix == PORTABLE_SUFFIX
    if is_portable and statistics:
        raise ValueError(f"{path} is an exported agent, which takes raw observations and no vec_normalize.")
    if is_portable:
        trained_on = load_agent(path).trained_on
    else:
        load_policy(path, statistics)  # So that an error names the user's own file.
    return AgentFile(
        name or location, is_portable, path.read_bytes(), trained_on, statistics.read_bytes() if statistics else b""
    )


def task_for_agents(env: Any, options: dict[str, Any], agents: Sequence[AgentFile]) -> Task:
    """The task that the command line asks for, starting from the first agent's own. Every agent must fit it."""
    own = agents[0].trained_on if agents else None
    if (
        own
        and "scenario" not in options
        and (env is None or (not is_scenario_file(env) and env_id_of(env) == own.env_id))
    ):
        task = runnable(own.with_options(**options))
    else:
        task = task_from(env, options)
    for agent in agents:
        check_agent(agent, task)
    return task


def check_agent(agent: AgentFile, task: Task) -> None:
    """Refuse one for other spaces, and note one for another scenario."""
    agent.check_fits(task)
    if agent.trained_on and (differences := what_differs(agent.trained_on, task)):
        print(f"Note: {agent.name} was trained on another {', '.join(differences)}.", file=sys.stderr)
    elif not agent.trained_on and agent.policy().observation_space != task.observation_space:
        print(
            f"Note: {agent.name} has other observation bounds, so it was trained on another scenario.",
            file=sys.stderr,
        )
