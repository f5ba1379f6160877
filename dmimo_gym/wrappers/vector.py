"""The wrappers for a vector environment from `gym.make_vec`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorActionWrapper, VectorObservationWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.cell_free.per_station import StationView
from dmimo_gym.core.env import NativeVectorEnv
from dmimo_gym.evaluation.copies import autoreset_mode, masks_of, with_final_info
from dmimo_gym.wrappers.fitting import (
    Bins,
    fitted_task,
    require_own_actions,
    require_own_observations,
    require_own_reward,
)
from dmimo_gym.wrappers.graph import GraphFeatures
from dmimo_gym.wrappers.penalty import HasPenalty, Penalty, Role

__all__ = ["BoxAction", "GraphObservation", "LagrangianReward", "PerStation"]


class LagrangianReward(VectorWrapper, HasPenalty, RecordConstructorArgs):
    """`dmimo_gym.wrappers.LagrangianReward` for many copies, which share its `weights`. It has the same arguments.

    Attributes:
        user_weights: (n, U) the weight of each user of each copy in the next frame, for a learner that keeps the
            penalty apart from the cost.
    """

    def __init__(
        self,
        env: Any,
        aim: float | None = None,
        service_bonus: float | None = None,
        rate: float | None = None,
        max_weight: float | None = None,
    ) -> None:
        task = fitted_task(env, "LagrangianReward", is_vector=True)
        require_own_reward(env)
        RecordConstructorArgs.__init__(self, aim=aim, service_bonus=service_bonus, rate=rate, max_weight=max_weight)
        VectorWrapper.__init__(self, env)
        self._penalty, self._autoreset = Penalty(task, aim, service_bonus, rate, max_weight), autoreset_mode(env)
        self._roles, self._is_over = np.full(env.num_envs, Role.COUNTED.value), np.zeros(env.num_envs, np.bool_)

    @property
    def user_weights(self) -> Floats:
        return self._penalty.user_weights(is_quiet=self._before_the_frame()[1])

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        chosen = (options or {}).get("reset_mask", True)  # Gymnasium's own take it out of the options.
        result = self.env.reset(seed=seed, options=options)
        self._is_over = self._is_over & ~np.asarray(chosen)
        return result

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        base: Any = self.unwrapped
        is_native = isinstance(base, NativeVectorEnv)
        before = self._before_the_frame()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        late = base._after_the_frame() if is_native else np.concatenate(base.call("_after_the_frame"))
        roles, own_info, is_over = self._roles, info, terminated | truncated
        if self._autoreset is AutoresetMode.NEXT_STEP:
            roles, self._is_over = np.where(self._is_over, Role.RESETS.value, roles), is_over
        elif "final_info" in info:
            own_info = with_final_info(info, is_over)
        shaped = self._penalty.reshape(rewards, own_info, before, late, roles)
        info |= {"task_reward": rewards, "_task_reward": info["_rate_kbps"].copy()}
        return observations, shaped, terminated, truncated, info

    def _before_the_frame(self) -> Any:
        base: Any = self.unwrapped
        if isinstance(base, NativeVectorEnv):
            return base._before_the_frame()
        return tuple(np.concatenate(each) for each in zip(*base.call("_before_the_frame"), strict=True))

    def _share(self, penalty: Penalty, counted: Bools) -> None:
        """Use another wrapper's weights, and let only the `counted` copies move them."""
        self._penalty, self._roles = penalty, np.where(counted, Role.COUNTED.value, Role.UNCOUNTED.value)


class GraphObservation(VectorObservationWrapper, RecordConstructorArgs):
    """`dmimo_gym.wrappers.GraphObservation` for many copies."""

    def __init__(self, env: Any) -> None:
        task = fitted_task(env, "GraphObservation", is_vector=True)
        require_own_observations(env, task, "GraphObservation")
        RecordConstructorArgs.__init__(self)
        VectorObservationWrapper.__init__(self, env)
        self._batch_observations = GraphFeatures(task)
        self.single_observation_space = self._batch_observations.space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: Any) -> dict[str, Floats32]:
        """The graphs of any number of the task's own observations."""
        return self._batch_observations(observations)


class BoxAction(VectorActionWrapper, RecordConstructorArgs):
    """`dmimo_gym.wrappers.BoxAction` for many copies."""

    def __init__(self, env: Any) -> None:
        fitted_task(env, "BoxAction", is_vector=True)
        RecordConstructorArgs.__init__(self)
        VectorActionWrapper.__init__(self, env)
        self._batch_actions = Bins(env.single_action_space)
        self.single_action_space = self._batch_actions.space()
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def actions(self, actions: Any) -> Any:
        """The discrete actions for any number from the Box."""
        return self._batch_actions(actions)


class PerStation(VectorObservationWrapper, RecordConstructorArgs):
    """Each station of each copy as a sub-environment, so that any library trains one policy that all stations share.

    Station k of copy i is number i K + k. It sees and does what its agent does in `parallel_env`, and it gets its
    copy's reward, episode ends and info. So a frame of 16 stations is 16 steps to the library.

    Args:
        env: a cell-free vector environment, with no other observation or action wrapper.

    Attributes:
        observation_fields: where each field lies in a station's observation.
    """

    def __init__(self, env: Any) -> None:
        task = fitted_task(env, "PerStation", is_vector=True)
        require_own_observations(env, task, "PerStation")
        require_own_actions(env, task, "PerStation")
        RecordConstructorArgs.__init__(self)
        VectorObservationWrapper.__init__(self, env)
        self._view, self._stations = StationView(task), task.scenario.station_count
        self.observation_fields = self._view.observation_fields
        self.single_observation_space, self.single_action_space = self._view.observation_space, self._view.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._states: Any = None  # Of the copies.
        self._last_seen: Any = None  # By `observations`, which a policy may call between two steps.

    @property
    def num_envs(self) -> int:  # type: ignore[override]
        return self.env.num_envs * self._stations

    def observations(self, observations: Any) -> Floats32:
        """The stations' observations (n K, size), for any n of the task's own."""
        self._last_seen = np.atleast_2d(observations)
        return _flat(self._view.observations(self._last_seen))

    def actions(self, actions: Any) -> Any:
        """The task's own n actions, from the n K that the stations chose for the last result of `observations`."""
        return self._joint(self._last_seen, actions)

    @property
    def action_masks(self) -> Callable[[], Bools]:
        """Each station's part of its copy's `action_masks()`."""
        if (joint := masks_of(self.env)) is None:
            raise AttributeError("The stations have Box actions here, so they have no action_masks.")
        return lambda: self._batch_masks(joint())

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """A list of seeds may have one for each station. Then each copy takes that of its first."""
        if isinstance(seed, list | tuple) and len(seed) == self.num_envs:
            seed = list(seed[:: self._stations])
        if options and "reset_mask" in options:
            options = options | {"reset_mask": self._whole_copies(options["reset_mask"])}
        self._states, info = self.env.reset(seed=seed, options=options)
        return self.observations(self._states), self._repeated(info)

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        self._states, *shared = self.env.step(self._joint(self._states, actions))
        rewards, terminated, truncated, info = map(self._repeated, shared)
        return self.observations(self._states), rewards, terminated, truncated, info

    def _batch_masks(self, joint: Bools) -> Bools:
        return _flat(self._view.masks(joint))

    def _joint(self, states: Any, actions: Any) -> Any:
        if states is None:
            raise ResetNeeded("Call reset() or observations() first.")
        own, shape = np.asarray(actions), self._view.action_space.shape
        if own.shape != (expected := (len(states) * self._stations, *shape)):
            raise ValueError(f"The action has shape {own.shape}, and {len(states)} copies' stations take {expected}.")
        return self._view.joint_actions(states, own.reshape(len(states), self._stations, *shape))

    def _whole_copies(self, mask: Any) -> Bools:
        chosen = np.asarray(mask)
        if chosen.shape != (self.num_envs,) or np.any(chosen != chosen[:: self._stations].repeat(self._stations)):
            allowed = f"it must be {self.num_envs} booleans, equal for the {self._stations} stations of each copy"
            raise checks.invalid("reset_mask", mask, allowed)
        return chosen[:: self._stations].copy()

    def _repeated(self, by_copy: Any) -> Any:
        if isinstance(by_copy, dict):
            return {name: self._repeated(each) for name, each in by_copy.items()}
        return by_copy.repeat(self._stations, axis=0) if isinstance(by_copy, np.ndarray) else by_copy


def _flat(by_station: NDArray[Any]) -> NDArray[Any]:
    return by_station.reshape(-1, by_station.shape[-1])
