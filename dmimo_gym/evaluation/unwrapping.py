"""A policy that was trained behind wrappers, as one that acts on the task's own observations."""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import SyncVectorEnv, VectorActionWrapper, VectorObservationWrapper, VectorRewardWrapper
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.core.own_code import for_acting, masks_learned_with, name_of
from dmimo_gym.core.staleness import running_copies
from dmimo_gym.core.task import task_of
from dmimo_gym.evaluation.copies import (
    common_member,
    layers_of,
    may_change,
    require_plain_members,
    vectorise,
)
from dmimo_gym.evaluation.policies import as_batch, check_policy, statistics_for, takes_masks, unwrap_vec_env

Change = Callable[[Any], Any]  # Of a batch of any size.
_CHANGE_ONLY_THE_REWARD = ("NormalizeReward", "ClipReward", "TransformReward")
# The modules whose `step` and `reset` do nothing but call the wrapper's method for an observation or an action.
_PLAIN_STEPS = ("gymnasium.core", "gymnasium.vector.vector_env", "gymnasium.wrappers.vector.vectorize_")
_BASES = (gym.ObservationWrapper, gym.ActionWrapper, VectorObservationWrapper, VectorActionWrapper)


def unwrap_policy(policy: Any, env: Any = None) -> "UnwrappedPolicy":
    """Put the wrappers that a policy was trained behind into the policy, so that it acts on the bare task.

        compare("DMIMO-CellFree-v0", policies={"mine": unwrap_policy(model, envs)})

    It takes our wrappers, `VecNormalize`, `NormalizeObservation` with its statistics as they are now, and any
    observation or action wrapper without a memory. Reward wrappers are left out.

    Args:
        policy: as for `evaluate`.
        env: the wrapped environment. For a Stable-Baselines3 model, the default is its own.

    Returns:
        A policy for `evaluate`, `compare`, `sweep` or a learner's result.
    """
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        policy = policy.__self__
    if env is None and (env := getattr(policy, "env", None)) is None:
        raise TypeError(
            "unwrap_policy needs the wrapped environment as its second argument, since this policy has none."
        )
    return (MaskedPolicy if takes_masks(policy) else UnwrappedPolicy)(policy, env)


class UnwrappedPolicy:
    def __init__(self, policy: Any, env: Any) -> None:
        inner, statistics = unwrap_vec_env(env)
        self._task, layers = task_of(inner), _changing_layers(inner)
        is_vector = isinstance(inner, gym.vector.VectorEnv)
        spaces = (
            getattr(inner, ("single_" if is_vector else "") + name) for name in ("observation_space", "action_space")
        )
        check_policy(policy, *spaces)
        self._statistics = statistics_for(policy, statistics, self._task, not layers)
        self._policy, self._changes = for_acting(policy), [_changes_of(layer) for layer in layers]
        self.observation_space, self.action_space = self._task.observation_space, self._task.action_space
        self.name, self._learned_with_masks = name_of(policy), masks_learned_with(policy)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        return self._predict(observation, state, episode_start, deterministic)

    def _predict(
        self, observation: Any, state: Any, episode_start: Any, deterministic: bool, **more: Any
    ) -> tuple[Any, Any]:
        seen = own = as_batch(observation, self.observation_space, self.name)
        for change in reversed(self._changes):
            seen = change.observations(seen)
        if self._statistics is not None:
            seen = self._statistics.normalize_obs(seen)
        if not hasattr(self._policy, "predict"):
            actions = self._policy(seen, **more)
        else:
            if episode_start is not None and isinstance(seen, np.ndarray):  # A copy may have become its stations.
                episode_start = np.repeat(episode_start, len(seen) // len(own))
            actions, state = self._policy.predict(
                seen, state=state, episode_start=episode_start, deterministic=deterministic, **more
            )
        actions = actions.detach().cpu().numpy() if hasattr(actions, "detach") else actions
        for change in self._changes:
            actions = change.actions(actions)
        return actions if np.ndim(observation) > 1 else actions[0], state


class MaskedPolicy(UnwrappedPolicy):
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        for change in reversed(self._changes) if action_masks is not None else ():
            action_masks = change.masks(np.atleast_2d(action_masks))
        return self._predict(observation, state, episode_start, deterministic, action_masks=action_masks)


def without_our_wrappers(policy: Any, env: Any, only_if_split: bool = False) -> tuple[Any, Any]:
    """The policy and the environment to evaluate, which then meet the very channels that a baseline meets.

    Other wrappers are copied and run as they are. That cannot be done where a copy is split into its stations.
    """
    inner = unwrap_vec_env(env)[0]
    layers = [each for each in layers_of(inner) if may_change(each)]
    is_split = any(hasattr(each, "_batch_masks") for each in layers)
    are_ours = bool(layers) and all(map(_is_ours, layers))
    if not is_split and (only_if_split or not are_ours):
        return policy, env
    return unwrap_policy(policy, env), vectorise(layers_of(inner)[-1], 1, None)


def _is_ours(layer: Any) -> bool:
    return type(layer).__module__.startswith("dmimo_gym.wrappers")


def _same(batch: Any) -> Any:
    return batch


class _Changes(NamedTuple):
    """What one wrapper does."""

    observations: Change = _same
    actions: Change = _same
    masks: Change = _same


def _changing_layers(env: Any) -> list[Any]:
    """Outermost first."""
    layers = []
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper | SyncVectorEnv):
        if isinstance(env, SyncVectorEnv):
            env = common_member(env.envs)
            continue
        is_of_rewards = isinstance(env, gym.RewardWrapper | VectorRewardWrapper)
        if may_change(env) and not is_of_rewards and type(env).__name__ not in _CHANGE_ONLY_THE_REWARD:
            layers.append(env)
        env = env.env
    if isinstance(env, gym.vector.AsyncVectorEnv):
        require_plain_members(env)
    return layers


def _changes_of(layer: Any) -> _Changes:
    if _is_ours(layer):
        layer = copy.copy(layer)
        layer.env = None  # Its methods need no environment, which need not then travel to a worker.
        return _Changes(*(getattr(layer, name, _same) for name in ("observations", "actions", "_batch_masks")))
    if type(layer).__name__ == "NormalizeObservation" and type(layer).__module__.startswith("gymnasium."):
        return _Changes(partial(_standardised, layer.obs_rms.mean.copy(), np.sqrt(layer.obs_rms.var + layer.epsilon)))
    base: Any = next((each for each in _BASES if isinstance(layer, each)), None)
    if base is None or not all(each.__module__.startswith(_PLAIN_STEPS) for each in (layer.step, layer.reset)):
        raise _cannot_unwrap(layer)
    is_of_actions = base in (gym.ActionWrapper, VectorActionWrapper)
    change = _AnyBatch(layer, is_of_actions)
    if not change.is_repeatable():
        raise _cannot_unwrap(layer)
    return _Changes(actions=change) if is_of_actions else _Changes(observations=change)


def _standardised(mean: Floats, spread: Floats, observations: Any) -> Floats32:
    return np.asarray((observations - mean) / spread, np.float32)


def _cannot_unwrap(layer: Any) -> TypeError:
    return TypeError(
        f"{type(layer).__name__} does more than turn each observation or action into another, so it cannot become "
        "part of a policy. Give the wrapped environment to dmimo_gym.evaluate, or keep that memory in predict's state."
    )


class _AnyBatch:
    """Another library's wrapper takes one row at a time, or as many as its environment has."""

    def __init__(self, layer: Any, is_of_actions: bool) -> None:
        self._layer, self._is_vector = copy.deepcopy(layer), isinstance(layer, gym.vector.VectorEnv)
        self._method = ("action" if is_of_actions else "observation") + "s" * self._is_vector
        name = "single_" * self._is_vector + ("action_space" if is_of_actions else "observation_space")
        inner, outer = getattr(self._layer.env, name), getattr(self._layer, name)
        self._given, self._result = (outer, inner) if is_of_actions else (inner, outer)

    def __call__(self, batch: Any) -> Any:
        rows, change = list(iterate(batch_space(self._given, 1), batch)), getattr(self._layer, self._method)
        if not self._is_vector:
            return _stacked(self._result, [change(row) for row in rows])
        size, results = self._layer.num_envs, list[Any]()
        for first in range(0, len(rows), size):
            part = _stacked(self._given, [rows[index % len(rows)] for index in range(first, first + size)])
            results += iterate(batch_space(self._result, 1), copy.deepcopy(change(part)))
        return _stacked(self._result, results[: len(rows)])

    def is_repeatable(self) -> bool:
        """Whether it has no memory, and reads nothing from the environment, which no longer runs."""
        space = batch_space(self._given, 2)
        space.seed(0)
        first, second = space.sample(), space.sample()
        with running_copies(), np.errstate(all="ignore"):
            try:
                results = [self(copy.deepcopy(each)) for each in (first, second, first)]
            except (ValueError, gym.error.ResetNeeded):
                return False
        return bool(data_equivalence(results[0], results[2]))


def _stacked(space: gym.Space[Any], rows: list[Any]) -> Any:
    empty: Any = create_empty_array(space, len(rows))
    return concatenate(space, rows, empty)
