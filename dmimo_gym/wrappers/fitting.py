"""What the single and the vector form of a wrapper share: whether it fits an environment, and `BoxAction`'s bins."""

import math
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorObservationWrapper

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.evaluation.copies import layers_of

_SCALE_THE_REWARD = ("NormalizeReward", "ClipReward")


def fitted_task(env: Any, name: str, is_vector: bool) -> Task:
    """The task of `env`, which must have the form that this wrapper is for."""
    if isinstance(env, VectorEnv) and not is_vector:
        raise TypeError(f"This is a vector environment, so use dmimo_gym.wrappers.vector.{name}.")
    if isinstance(env, gym.Env) and is_vector:
        other = "dmimo_gym.parallel_env" if name == "PerStation" else f"dmimo_gym.wrappers.{name}"
        raise TypeError(f"This is a single environment, so use {other}, or make many with gym.make_vec.")
    if not isinstance(env, gym.Env | VectorEnv):
        raise TypeError(
            f"{name} takes an environment from gym.make or gym.make_vec, not a {type(env).__name__}. For "
            f"Stable-Baselines3, wrap first: make_sb3_env(dmimo_gym.wrappers.vector.{name}(gym.make_vec(...)))."
        )
    return task_of(env)


def require_own_reward(env: Any) -> None:
    names = [type(layer).__name__ for layer in layers_of(env)]
    if "LagrangianReward" in names:
        raise ValueError("This environment has a LagrangianReward already, and a second would count the penalty twice.")
    if "PerStation" in names:
        raise ValueError("Put LagrangianReward inside PerStation: PerStation(LagrangianReward(envs)).")
    for name in set(names).intersection(_SCALE_THE_REWARD):
        warnings.warn(
            f"{name} rescales the task's reward, but not the penalty and the bonus that LagrangianReward then adds. "
            f"Put {name} around LagrangianReward.",
            stacklevel=3,
        )


def require_own_observations(env: Any, task: Task, name: str) -> None:
    """For a wrapper that reads the fields of a cell-free observation."""
    if not task.is_cell_free:
        raise ValueError(
            f"{name} is for the cell-free family, such as DMIMO-CellFree-v0. {task.env_id} ranks its stations, and a "
            "plain network learns it from LagrangianReward alone."
        )
    layers = layers_of(env)
    space = env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
    changing = [each for each in layers if isinstance(each, gym.ObservationWrapper | VectorObservationWrapper)]
    if changing or space != task.observation_space:
        other = type((changing or layers)[0]).__name__
        ours = {name, other} == {"GraphObservation", "PerStation"} or name == other
        advice = "Use only one of them." if ours else f"Put {name} inside {other}."
        raise ValueError(f"{name} reads the task's own observations, and {other} changes them. {advice}")


def require_own_actions(env: Any, task: Task, name: str) -> None:
    if env.single_action_space != task.action_space:
        raise ValueError(f"{name} gives the task's own actions, and a wrapper changes them. Put that around {name}.")


class Bins:
    """From a Box to a discrete action: each entry's range from -1 to 1 is cut into equal parts, one for each choice."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            raise ValueError(
                f"BoxAction is for a discrete action, and this one is a {type(space).__name__}. A Box needs no "
                "wrapper; for other limits than -1 and 1, use Gymnasium's RescaleAction."
            )
        self._choices = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        self._first, self._shape = np.ravel(space.start), space.shape or ()

    def space(self) -> spaces.Box:
        return spaces.Box(-1.0, 1.0, self._choices.shape, np.float32)

    def __call__(self, actions: Any) -> Any:
        """Of one action, or of a batch."""
        values = np.asarray(actions)
        if values.dtype.kind in "iu" and values.max(initial=0) > 1:
            warnings.warn(
                "BoxAction takes numbers from -1 to 1, and got integers above 1. If these are the task's own discrete "
                "actions, they are misread. Run that policy without the wrapper.",
                stacklevel=1,
            )
        if values.shape[-1:] != self._choices.shape:
            raise ValueError(f"The action has the shape {values.shape}, and BoxAction takes {self._choices.shape}.")
        rows = np.ascontiguousarray(values.reshape(-1, len(self._choices)), np.float64)
        chosen = np.empty(rows.shape, np.int64)
        if not _choose(rows, self._choices, self._first, chosen):
            raise ValueError(f"The action must be finite, but holds NaN or infinity: {values}.")
        return chosen.reshape(values.shape[:-1] + self._shape)[()]


@kernel
def _choose(values: Floats, choices: Ints, first: Ints, chosen: Ints) -> bool:
    for row in range(len(values)):
        for entry, count in enumerate(choices):
            if not math.isfinite(values[row, entry]):
                return False
            chosen[row, entry] = first[entry] + int(min(max((values[row, entry] + 1) / 2 * count, 0), count - 1))
    return True
