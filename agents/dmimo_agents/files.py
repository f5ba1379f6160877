"""Agents in files: Stable-Baselines3's zips, exported agents and the shipped ones."""

import hashlib
import io
import json
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

from dmimo_agents import tensor_file
from dmimo_agents.extra import require_train_extra
from dmimo_agents.policies.agent import Agent, MlpAgent
from dmimo_agents.policies.graph_network import CONSTANTS, GraphAgent
from dmimo_agents.policies.steered_rule import SteeredAgent
from dmimo_agents.policies.training_range import outside_the_range, require_usual_problem
from dmimo_agents.recipe import STEERED
from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.core.task import Task, make_task, task_from_json, task_of, what_differs

PORTABLE_SUFFIX = ".safetensors"
FOLDER = Path(__file__).parent / "shipped"
MODEL_FILES = ZIP_FILE, AGENT_FILE = "model.zip", "agent.safetensors"  # A run folder has one of them.


def load_policy(path: Path, statistics: Path | None = None) -> Any:
    """The model's policy, which has `predict`. Like every Stable-Baselines3 load, this unpickles the file.

    `statistics` is the file that `VecNormalize.save` wrote, if the model was trained under one.
    """
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is not a Stable-Baselines3 model: it is not a zip file.")
    require_train_extra()
    from stable_baselines3.common.save_util import load_from_zip_file

    try:
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        if data is None or "policy" not in parameters:
            raise ValueError("it holds no policy")
        # Off-policy algorithms keep use_sde among the policy's arguments, and on-policy ones beside them.
        arguments = ({"use_sde": True} if data.get("use_sde") else {}) | data["policy_kwargs"]
        policy = data["policy_class"](data["observation_space"], data["action_space"], lambda _: 0.0, **arguments)
        policy.load_state_dict(parameters["policy"])
    except Exception as error:  # A damaged pickle can raise anything.
        raise ValueError(f"{path} cannot be opened as a Stable-Baselines3 model: {error}") from error
    # As on the model itself, these tell `evaluate` whether it needs normalised observations.
    vars(policy).update(
        {name: data[name] for name in ("_last_obs", "_last_original_obs", "buffer_size") if name in data}
    )
    if statistics is not None:
        policy._vec_normalize_env = _load_statistics(statistics, policy.observation_space.shape)
    return policy


def _load_statistics(path: Path, shape: tuple[int, ...]) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:  # A damaged pickle can raise anything.
        raise ValueError(f"{path} cannot be opened as the statistics of a VecNormalize: {error}") from error
    if not isinstance(statistics, VecNormalize) or statistics.observation_space.shape != shape:
        raise ValueError(f"{path} does not hold a VecNormalize for observations of shape {shape}.")
    return statistics


def load_weights(path: Path) -> tuple[dict[str, Floats32], str]:
    """The policy's tensors, and its arguments as the file spells them out. This unpickles nothing but tensors."""
    require_train_extra()
    import torch

    try:
        with zipfile.ZipFile(path) as archive:
            tensors = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
            arguments = json.loads(archive.read("data")).get("policy_kwargs", {})
        return {name: tensor.numpy() for name, tensor in tensors.items()}, str(arguments)
    except Exception as error:  # These libraries raise many kinds of error on a damaged file.
        raise ValueError(f"{path} cannot be opened as a Stable-Baselines3 model: {error}") from error


def graph_weights(tensors: dict[str, Floats32]) -> dict[str, Floats32] | None:
    """Of a Stable-Baselines3 policy's tensors, those of the graph network, if it is one."""
    prefix = "network."
    return (
        {name.removeprefix(prefix): each for name, each in tensors.items()}
        if f"{prefix}station_in.weight" in tensors
        else None
    )


def _actor_weights(tensors: dict[str, Floats32], arguments: str) -> dict[str, Floats32]:
    actor = [
        each
        for part in ("mlp_extractor.policy_net.", "action_net.")
        for name, each in tensors.items()
        if name.startswith(part)
    ]
    if not actor or "activation.ReLU'" not in arguments:
        raise ValueError("Only a network of linear layers and ReLU, as `dmimo train` makes, can be exported.")
    return dict(zip(tensor_file.layer_names(len(actor) // 2), actor, strict=True))


def weights_of(policy: Any) -> dict[str, Floats32] | None:
    """Those of a `GraphPolicy`, or None for any other."""
    if not any(kind.__name__ == "GraphPolicy" for kind in type(policy).__mro__):
        return None
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in policy.network.state_dict().items()}


def to_bytes(task: Task, model: Path, training: dict[str, Any]) -> bytes:
    """`model` is the file that `train` made: the zip of a Stable-Baselines3 model, or an agent already."""
    if model.suffix == PORTABLE_SUFFIX:
        tensors, version = tensor_file.AGENT.load(model, lambda tensors, _, version: (tensors, version))
        return tensor_file.agent_bytes(task, tensors, training, version)
    stored, arguments = load_weights(model)
    if (tensors := graph_weights(stored)) is None:
        return tensor_file.agent_bytes(task, _actor_weights(stored, arguments), training, tensor_file.LAYERS_VERSION)
    return tensor_file.agent_bytes(
        task,
        tensors,
        training,
        tensor_file.LOOK_AHEAD_GRAPH_VERSION if CONSTANTS in tensors else tensor_file.GRAPH_VERSION,
    )


def load_agent(path: Path) -> Agent:
    agent: Agent = tensor_file.AGENT.load(path, _agent_of)
    return agent


def _agent_of(tensors: dict[str, Any], description: dict[str, Any], version: int) -> Agent:
    kind = {tensor_file.LAYERS_VERSION: MlpAgent, tensor_file.STEERING_VERSION: SteeredAgent}.get(version, GraphAgent)
    agent: Agent = kind(task_from_json(description), tensors, description["training"])
    return agent


def pretrained(env_id: Any, file: str | os.PathLike[str] | None = None) -> Agent:
    """Open a shipped agent, or one that `dmimo export` wrote. It needs no torch.

    Args:
        env_id: an id, or an environment. A cell-free agent is set up for that scenario, with a warning outside the
            range in which it is known to work. Any other agent is refused unless it was trained on that scenario.
        file: an exported agent. By default, the shipped one.

    Returns:
        A policy with Stable-Baselines3's `predict`.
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
    ways = outside_the_range(task) if task.is_cell_free else []
    return _set_up(_load(task.env_id), task, "The shipped agent", ways, "to meet its target only with {}")


def _set_up(agent: Agent, task: Task, name: str, doubts: list[str], phrase: str) -> Agent:
    if isinstance(agent, GraphAgent | SteeredAgent) and agent.trained_on.is_cell_free and task.is_cell_free:
        require_usual_problem(task, name)
        if doubts:
            advice = "Check it here with evaluate, or train on from it."
            warnings.warn(f"{name} was trained {phrase.format('; '.join(doubts))}. {advice}", stacklevel=4)
        return agent._for_task(task)
    if agent.trained_on.is_cell_free != task.is_cell_free or agent.trained_on.discrete != task.discrete:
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
    if task.is_cell_free:
        scenario = task.scenario_as(CellFreeScenario)
        return "mode" in scenario.control and not scenario.changed_problem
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


def starting_weights(start_from: Any, task: Task, policy: str | None) -> dict[str, Any] | None:
    if start_from is None:
        return None
    task.require(CellFreeScenario, "Going on from an earlier agent")
    agent, is_steered = start_from, policy == STEERED
    if start_from == "shipped":
        agent = shipped_start(is_steered)
    elif isinstance(start_from, str | os.PathLike):
        paths = [*(Path(start_from, name) for name in MODEL_FILES), Path(start_from), Path(f"{start_from}.zip")]
        if (path := next(filter(Path.is_file, paths), None)) is None:
            raise FileNotFoundError(f"There is no run folder or model file at {start_from}.")
        agent = load_agent(path) if path.suffix == PORTABLE_SUFFIX else graph_weights(load_weights(path)[0])
    if isinstance(agent, SteeredAgent) != is_steered:
        raise ValueError(f"Only a {STEERED} goes on from another. Give policy={STEERED!r} for that, and for no other.")
    if isinstance(agent, GraphAgent | SteeredAgent) and agent.trained_on.is_cell_free == task.is_cell_free:
        return agent._weights
    weights = agent if isinstance(agent, dict) else weights_of(getattr(agent, "policy", agent))
    if weights is None:
        raise ValueError(f"{start_from} is not a graph agent of {task.env_id}, so training cannot go on from it.")
    return weights
