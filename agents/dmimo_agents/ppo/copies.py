"""The copies that a training steps. They are the same copies with wrappers as without."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dmimo_agents.recipe import Recipe
from dmimo_agents.vec_env import GymnasiumVecEnv
from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import task_of
from dmimo_gym.evaluation.copies import is_native, native_copies, set_backlogs, vectorise
from dmimo_gym.wrappers.vector import LagrangianReward

_PROBED_FRAMES = 24
_FIGURES = ("usage", "power_w", "violation", "present")


class Step(NamedTuple):
    observations: Floats32
    rewards: Floats  # The task's own.
    shaped_rewards: Floats  # LagrangianReward's.
    dones: Bools
    infos: list[dict[str, Any]]  # As Stable-Baselines3 has them.
    info: dict[str, Any]  # What the learning curve needs, as Gymnasium has it.


class Copies:
    """A wrapped vector environment has a size of its own. So several of it run side by side, and spare rows idle.

    They share one `penalty`, which the trainer adapts after each roll-out. The first `exploring` copies do not move it.
    """

    def __init__(self, env: Any, count: int, recipe: Recipe, exploring: int = 0, full_infos: bool = False) -> None:
        parts = [vectorise(env, count, None)]
        parts += [vectorise(env, count, None) for _ in range((count - 1) // parts[0].num_envs)]
        envs = [LagrangianReward(each, recipe.aim, recipe.service_bonus, rate=0) for each in parts]
        self.count, self.task, self.parts = count, task_of(env), [GymnasiumVecEnv(each, full_infos) for each in envs]
        self.exploring, self.penalty = exploring, envs[0]._penalty
        self.observation_space: Any = envs[0].single_observation_space
        self.action_space: Any = envs[0].single_action_space
        if not isinstance(self.observation_space, spaces.Box):
            raise TypeError(f"train needs a Box observation, and the wrappers give {self.observation_space}.")
        self._rows = np.arange(len(envs) * envs[0].num_envs).reshape(len(envs), -1)
        for each, rows in zip(envs, self._rows, strict=True):
            each._share(self.penalty, counted=(exploring <= rows) & (rows < count))
        for part in self.parts:  # Walkers are met all over their area.
            part.restart_options = {"steady_state": True}

    def reset(self, seed: int) -> Floats32:
        for part, rows in zip(self.parts, self._rows, strict=True):
            part.seed(seed + int(rows[0]))
            part.set_options(part.restart_options)
        return np.asarray(self._joined([part.reset() for part in self.parts]))

    def step(self, actions: NDArray[Any]) -> Step:
        results = [part.step(actions[rows % self.count]) for part, rows in zip(self.parts, self._rows, strict=True)]
        observations, shaped, dones, infos = zip(*results, strict=True)
        rewards = [part.last_info["task_reward"].astype(np.float32) for part in self.parts]
        names = (name for name, each in self.parts[0].last_info.items() if name in _FIGURES)
        info = {name: self._joined([part.last_info[name] for part in self.parts]) for name in names}
        own_infos = [each for part in infos for each in part][: self.count]
        return Step._make([*map(self._joined, (observations, rewards, shaped, dones)), own_infos, info])

    def restart(self, chosen: Bools, observations: Floats32) -> Floats32:
        for part, rows in zip(self.parts, self._rows, strict=True):
            own = rows[rows < self.count]
            if (mask := chosen[rows % self.count]).any():
                observations[own] = np.where(
                    chosen[own].reshape(-1, *[1] * (observations.ndim - 1)),
                    np.asarray(part.restart(mask, part.restart_options))[: len(own)],
                    observations[own],
                )
        return observations

    def fill_queues(self, shares: Floats, observations: Floats32) -> Floats32:
        """Those of the first copies, to `shares` (copies, U) of their bounds. No wrapper may change observations."""
        for part, rows in zip(self.parts, self._rows, strict=True):
            if len(own := rows[rows < len(shares)]):
                observations[own] = set_backlogs(part.vector_env, shares[own])
        return observations

    def _joined(self, arrays: Any) -> Any:
        return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays))[: self.count]


class Changes(NamedTuple):
    """What the wrappers do."""

    observations: bool
    actions: bool
    hides_the_network: bool  # The observations can no longer be read as the environment's own.


def changes_by_wrappers(env: Any) -> Changes:
    """Found by running it beside the bare environment."""
    wrapped = vectorise(env, 2, None)
    if is_native(wrapped):
        return Changes(False, False, False)
    bare, seed = native_copies(task_of(env), wrapped.num_envs), first_seed(Purpose.STANDARDISATION)
    is_other_shape = wrapped.single_observation_space.shape != bare.single_observation_space.shape
    is_other_space = wrapped.single_action_space != bare.single_action_space
    first, own = (envs.reset(seed=seed)[0] for envs in (wrapped, bare))
    observations, actions = is_other_shape or not np.array_equal(first, own), is_other_space
    is_unreadable = is_other_shape or np.any(first[own >= 0] < 0)
    bare.action_space.seed(seed)
    for _ in range(0 if is_other_space or is_other_shape else _PROBED_FRAMES):
        action = bare.action_space.sample()
        (seen, _, ended, cut, info), (own, *_, own_info) = (envs.step(action) for envs in (wrapped, bare))
        actions |= any(not np.array_equal(info[name], own_info[name]) for name in {"duty", "mode"} & own_info.keys())
        if actions or np.any(ended | cut):
            break
        observations |= not np.array_equal(seen, own)
        is_unreadable |= np.any(seen[own >= 0] < 0)
    return Changes(bool(observations), bool(actions), bool(is_unreadable or is_other_space))
