"""Open a saved Stable-Baselines3 model, whichever algorithm made it."""

import io
import json
import pickle
import zipfile
from pathlib import Path
from typing import Any

from dmimo_agents.extra import require_train_extra
from dmimo_gym.arrays import Floats32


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
