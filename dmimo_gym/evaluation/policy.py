"""The one interface of everything that acts, and the check that it fits an environment."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats32


class Policy(Protocol):
    """Stable-Baselines3's `predict`. It is given batches of observations."""

    def predict(
        self, observation: Any, /, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Any, Any]: ...


# A batch of observations in, a batch of actions out.
PolicyFunction = Callable[[Any], Any]


class SharedAction(np.ndarray[Any, Any]):
    """One action that is meant for every row of a batch. Any other result without the batch's axis is a mistake."""


class PolicyError(TypeError, ValueError):
    """A policy does not have the right form."""


def as_batch(observation: Any, space: spaces.Box, owner: str) -> Floats32:
    """One observation or a batch, checked, with shape (rows, size)."""
    observations, (size,) = np.asarray(observation, np.float32), space.shape
    if observations.ndim not in (1, 2) or observations.shape[-1] != size or observations.size == 0:
        raise ValueError(f"{owner} takes observations of shape ({size},) or (n, {size}), not {observations.shape}.")
    if not np.isfinite(observations).all():
        raise ValueError(f"{owner} was given an observation that holds NaN or infinity.")
    return observations.reshape(-1, size)


def check_policy(policy: Any, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> None:
    """Refuse a policy that declares other spaces.

    An observation's bounds follow from the scenario, and trying a model on another scenario is fair, so
    they may differ.
    """
    for name, expected in (("observation", observation_space), ("action", action_space)):
        declared = getattr(policy, f"{name}_space", None)
        if isinstance(declared, spaces.Space) and _outline(declared, name) != _outline(expected, name):
            raise ValueError(
                f"The policy was made for another {name} space: its own is {_outline(declared, name)}, "
                f"and the environment's is {_outline(expected, name)}."
            )


def _outline(space: spaces.Space[Any], name: str) -> str:
    if not isinstance(space, spaces.Box):
        size = f" of shape {space.shape}" if space.shape else ""
        return str(space) if isinstance(space, spaces.Discrete) else f"a {type(space).__name__}{size}"
    limits = f" from {np.min(space.low):g} to {np.max(space.high):g}" if name == "action" else ""
    return f"a Box of shape {space.shape}{limits}"
