"""The weights of an earlier agent, from which a training goes on."""

import os
from pathlib import Path
from typing import Any

from dmimo_agents.graph.agent import GraphAgent
from dmimo_agents.steering.agent import SteeredAgent
from dmimo_agents.storage.loading import load_weights
from dmimo_agents.storage.portable import PORTABLE_SUFFIX, graph_weights, load_agent, weights_of
from dmimo_agents.storage.shipping import shipped_start
from dmimo_agents.training.recipe import STEERED
from dmimo_gym.scenario import CELL_FREE_FAMILY, Task

MODELS = ZIP, AGENT = "model.zip", "agent.safetensors"  # A run folder has one of them.


def starting_weights(start_from: Any, task: Task, policy: str | None) -> dict[str, Any] | None:
    if start_from is None:
        return None
    task.require(CELL_FREE_FAMILY, "Going on from an earlier agent")
    agent, is_steered = start_from, policy == STEERED
    if start_from == "shipped":
        agent = shipped_start(is_steered)
    elif isinstance(start_from, str | os.PathLike):
        paths = [*(Path(start_from, name) for name in MODELS), Path(start_from), Path(f"{start_from}.zip")]
        if (path := next(filter(Path.is_file, paths), None)) is None:
            raise FileNotFoundError(f"There is no run folder or model file at {start_from}.")
        agent = load_agent(path) if path.suffix == PORTABLE_SUFFIX else graph_weights(load_weights(path)[0])
    if isinstance(agent, SteeredAgent) != is_steered:
        raise ValueError(f"Only a {STEERED} goes on from another. Give policy={STEERED!r} for that, and for no other.")
    if isinstance(agent, GraphAgent | SteeredAgent) and agent.trained_on.family is task.family:
        return agent._weights
    weights = agent if isinstance(agent, dict) else weights_of(getattr(agent, "policy", agent))
    if weights is None:
        raise ValueError(f"{start_from} is not a graph agent of {task.env_id}, so training cannot go on from it.")
    return weights
