"""The cell-free environment for PettingZoo, with one agent a station."""

from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.per_station import StationView
from dmimo_gym.core.env import RENDER_FPS, RENDER_MODES
from dmimo_gym.core.task import task_of


class CellFreeParallelEnv(ParallelEnv):  # type: ignore[misc]
    """One agent a station. `state()` is the observation of the single-agent environment.

    An agent's action has the parts of `control`: its own mode, the power that it asks for each user, whether it
    serves each user, or its own links' powers. A user's power is the mean of what the transmitting stations ask for.
    With K stations and `own_action=K * m`, each gives its own m values, in the stations' order. With any other number,
    each gives all of them, and their mean counts.

    Attributes:
        observation_fields: where each field lies in an agent's observation. `log_snr`, `mode` and `waking` are its
            own, `others_log_snr` is log(1 + the summed SNR) that each user gets from the other stations that are out
            of deep sleep, and the other fields are everyone's.
    """

    metadata = {"name": "dmimo_cell_free_v0", "render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(self, env_id: str, **options: Any) -> None:
        self._env = gym.make(env_id, **{"disable_env_checker": True} | options)
        self._task = task = task_of(self._env)
        self._view = view = StationView(task)
        self.metadata = deepcopy(self.metadata)
        self.scenario, self.render_mode = task.scenario, self._env.render_mode
        self.state_space, self.observation_fields = self._env.observation_space, view.observation_fields
        self.possible_agents = [f"station_{index}" for index in range(task.scenario.station_count)]
        self.observation_spaces = {agent: deepcopy(view.observation_space) for agent in self.possible_agents}
        self.action_spaces = {agent: deepcopy(view.action_space) for agent in self.possible_agents}
        self.agents: list[str] = []
        self._state: Any = None

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def local_observations(self, states: ArrayLike) -> Floats32:
        """What each agent would see of a batch of states, shape (n, stations, size).

        It lets `evaluate` run their policy.
        """
        return self._view.observations(states)

    def joint_actions(self, states: ArrayLike, actions: ArrayLike) -> NDArray[Any]:
        """The single-agent environment's actions, from a batch of states and each agent's actions, (n, stations, ...).

        With `local_observations`, it lets `evaluate` run the agents' policy.
        """
        return self._view.joint_actions(states, actions)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        self._state, info = self._env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations(), {agent: dict(info) for agent in self.agents}

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        if not self.agents:
            raise gym.error.ResetNeeded("The episode has not begun, or is over. Call reset().")
        if odd := sorted(actions.keys() ^ set(self.agents), key=str):
            raise ValueError(f"actions must have one entry for each agent. These are missing or unknown: {odd}.")
        shape = self.action_space(self.agents[0]).shape
        for agent in (agent for agent in self.agents if np.shape(actions[agent]) != shape):
            raise ValueError(f"The action of {agent} has shape {np.shape(actions[agent])}, and it takes {shape}.")
        joint = self.joint_actions(self._state, [actions[agent] for agent in self.agents])
        self._state, reward, terminated, truncated, info = self._env.step(joint)
        shared = [dict.fromkeys(self.agents, value) for value in (reward, terminated, truncated)]
        infos = {agent: dict(info) for agent in self.agents}
        self.agents = [] if truncated else self.agents
        return self._observations(), *shared, infos

    def state(self) -> Floats32:
        if self._state is None:
            raise gym.error.ResetNeeded("Call reset() first.")
        return np.array(self._state)

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _observations(self) -> dict[str, Floats32]:
        return dict(zip(self.possible_agents, self.local_observations(self._state), strict=True))
