"""Which kind of training an environment gets, and what it goes on from."""

import os
from pathlib import Path
from typing import Any

from dmimo_agents.graph.agent import GraphAgent
from dmimo_agents.graph.training import GraphTraining
from dmimo_agents.storage.loading import load_weights
from dmimo_agents.storage.portable import graph_weights, load_agent, weights_of
from dmimo_agents.storage.shipping import pretrained
from dmimo_agents.training.run import Training
from dmimo_gym.arrays import Floats32
from dmimo_gym.scenario import CELL_FREE, CELL_FREE_FAMILY, PAPER_FAMILY, Family, task_of

AnyTraining = Training | GraphTraining
_TRAININGS: dict[Family, type[AnyTraining]] = {PAPER_FAMILY: Training, CELL_FREE_FAMILY: GraphTraining}


def new_training(
    env: Any,
    seed: int,
    steps: int | None,
    tensorboard_log: str | os.PathLike[str] | None,
    weights: dict[str, Floats32] | None = None,
    mixed: bool = False,
) -> AnyTraining:
    if weights is None and not mixed:
        return _TRAININGS[task_of(env).family](env, seed, steps, tensorboard_log)
    return GraphTraining(env, seed, steps, tensorboard_log, weights, mixed)


def starting_weights(start_from: Any, env: Any) -> dict[str, Floats32] | None:
    if start_from is None:
        return None
    task_of(env).require(CELL_FREE_FAMILY, "Going on from an earlier agent")
    agent = start_from
    if start_from == "shipped":
        agent = pretrained(CELL_FREE)
    elif isinstance(start_from, str | os.PathLike):
        path = Path(start_from) / "model.zip" if Path(start_from).is_dir() else Path(start_from)
        if not (path := path if path.is_file() else Path(f"{path}.zip")).is_file():
            raise FileNotFoundError(f"There is no run folder or model file at {start_from}.")
        agent = load_agent(path) if path.suffix == ".safetensors" else graph_weights(load_weights(path)[0])
    if isinstance(agent, GraphAgent):
        return agent._weights
    weights = agent if isinstance(agent, dict) else weights_of(getattr(agent, "policy", agent))
    if weights is None:
        raise ValueError(f"{start_from} is not a graph agent of {CELL_FREE}, so training cannot go on from it.")
    return weights
