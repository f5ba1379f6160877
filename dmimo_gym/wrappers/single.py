"""The wrappers for one environment from `gym.make`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from dmimo_gym.arrays import Floats32
from dmimo_gym.wrappers.fitting import Bins, fitted_task, require_own_observations, require_own_reward
from dmimo_gym.wrappers.graph import GraphFeatures
from dmimo_gym.wrappers.penalty import HasPenalty, Penalty, Role


class LagrangianReward(gym.Wrapper[Any, Any, Any, Any], HasPenalty, RecordConstructorArgs):
    """A reward whose penalty adapts, until each class of users uses the share `aim` of its delay target.

    It is minus the cost, minus a weight times each user's lateness, plus a bonus for the data that is served. A weight
    rises while its class has too many late frames, data or packets, and falls otherwise. `info["task_reward"]` is the
    reward that this one replaces. With full buffers, it changes nothing. `evaluate` leaves this wrapper out.

    Args:
        env: any of ours.
        aim: from 0.001 to 1. It is 0.6 in the cell-free family, and in the paper's 0.1, or 0.02 where users move.
        service_bonus: the bonus, as a share of what the data costs to serve.
        rate: by how much a weight's logarithm moves in 8192 frames, when its class is late twice as often as it
            should be. With 0, the weights stay as they are.
        max_weight: no weight rises above it. It is 40 in the cell-free family, where more upsets stock PPO.

    Attributes:
        weights: one for each class. Over the city's day, there is a row for the quiet hours and one for the others.
            They last from episode to episode, and you can set them.
    """

    def __init__(
        self,
        env: Any,
        aim: float | None = None,
        service_bonus: float | None = None,
        rate: float | None = None,
        max_weight: float | None = None,
    ) -> None:
        task = fitted_task(env, "LagrangianReward", is_vector=False)
        require_own_reward(env)
        RecordConstructorArgs.__init__(self, aim=aim, service_bonus=service_bonus, rate=rate, max_weight=max_weight)
        gym.Wrapper.__init__(self, env)
        self._penalty = Penalty(task, aim, service_bonus, rate, max_weight)
        self._roles = np.array([Role.COUNTED.value])

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        base: Any = self.unwrapped
        before = base._before_the_frame()
        observation, reward, terminated, truncated, info = self.env.step(action)
        shaped = self._penalty.reshape(reward, info, before, base._after_the_frame(), self._roles)
        return observation, shaped.item(), terminated, truncated, info | {"task_reward": reward}


class GraphObservation(gym.ObservationWrapper[Any, Any, Any], RecordConstructorArgs):
    """The cell-free network as a graph: a Dict of `stations` (K, 7), `users` (U, 19) and `links` (K, U, 3).

    The features are of the size of 1, and mean the same in every network. They hold no rule's advice.

    Args:
        env: a cell-free environment, with no other observation wrapper.
    """

    def __init__(self, env: Any) -> None:
        task = fitted_task(env, "GraphObservation", is_vector=False)
        require_own_observations(env, task, "GraphObservation")
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._batch_observations = GraphFeatures(task)
        self.observation_space = self._batch_observations.space()

    def observation(self, observation: Any) -> dict[str, Floats32]:
        """The graph of one of the task's own observations, or of a batch."""
        return self._batch_observations(observation)

    observations = observation


class BoxAction(gym.ActionWrapper[Any, Any, Any], RecordConstructorArgs):
    """A discrete action as a flat Box from -1 to 1, for SAC and for libraries that take nothing else.

    The Box has one value for each entry of the action. Its range is cut into equal parts, one for each choice.

    Args:
        env: an environment with a Discrete or a MultiDiscrete action.
    """

    def __init__(self, env: Any) -> None:
        fitted_task(env, "BoxAction", is_vector=False)
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self._batch_actions = Bins(env.action_space)
        self.action_space = self._batch_actions.space()

    def action(self, action: Any) -> Any:
        """The discrete action for one from the Box, or for a batch."""
        return self._batch_actions(action)

    actions = action
