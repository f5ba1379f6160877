"""Open a saved Stable-Baselines3 model, whichever algorithm made it."""

import zipfile
from pathlib import Path
from typing import Any

from dmimo_agents.extra import require_train_extra


def load_policy(path: Path) -> Any:
    """The model's policy, which has `predict`. Like every Stable-Baselines3 load, this unpickles the file."""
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
    return policy
