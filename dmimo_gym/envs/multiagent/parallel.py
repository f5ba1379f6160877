"""One agent a station."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from dmimo_gym.arrays import Floats32
from dmimo_gym.envs.base import RENDER_FPS, RENDER_MODES
from dmimo_gym.envs.families import observation_layout
from dmimo_gym.scenario.tasks import CELL_FREE, task_of
from dmimo_gym.simulator.cell_free.layouts import MOST_LOG_SNR
from dmimo_gym.simulator.cell_free.state import Mode


class CellFreeParallelEnv(ParallelEnv):  # type: ignore[misc]
    """Each agent chooses its station's mode. `state()` is the observation of the single-agent environment.

    Attributes:
        observation_fields: where each field lies in an agent's observation. `log_snr`, `mode` and `waking` are its
            own, `others_log_snr` is log(1 + the summed SNR) that each user gets from the other stations that are out
            of deep sleep, and the queues' fields are everyone's.
    """

    metadata = {"name": "dmimo_cell_free_v0", "render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(self, **options: Any) -> None:
        self._env = gym.make(CELL_FREE, **{"disable_env_checker": True} | options)
        self._task = task = task_of(self._env)
        self.scenario, self.render_mode, self.state_space = (
            task.scenario,
            self._env.render_mode,
            self._env.observation_space,
        )
        self._fields, (self._stations, users) = (
            observation_layout(task).fields,
            observation_layout(task).shapes["log_snr"],
        )
        assert isinstance(self.state_space, spaces.Box)
        queues = self.state_space.high[self._fields["backlog"].start :]
        sizes = {"log_snr": users, "mode": 3, "waking": 1, "others_log_snr": users, "backlog": users, "age": users}
        ends = np.cumsum([*sizes.values(), len(queues) - 2 * users]).tolist()
        self.observation_fields = dict(zip([*sizes, "due"], map(slice, [0, *ends], ends), strict=False))
        high = np.concatenate([[MOST_LOG_SNR] * users, np.ones(4), [MOST_LOG_SNR] * users, queues], dtype=np.float32)
        self.possible_agents = [f"station_{index}" for index in range(self._stations)]
        self.observation_spaces = {agent: spaces.Box(np.zeros_like(high), high) for agent in self.possible_agents}
        self.action_spaces: dict[str, Any] = {agent: spaces.Discrete(len(Mode)) for agent in self.possible_agents}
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
        full = np.asarray(states, np.float32)
        log_snr, mode, waking = (
            full[..., self._fields[name]].reshape(*full.shape[:-1], self._stations, -1)
            for name in ("log_snr", "mode", "waking")
        )
        snr = np.expm1(log_snr, dtype=np.float64) * (1 - mode[..., :1])
        others = np.log1p(np.maximum(snr.sum(axis=-2, keepdims=True) - snr, 0)).clip(max=MOST_LOG_SNR)
        queues = np.repeat(full[..., None, self._fields["backlog"].start :], self._stations, axis=-2)
        return np.concatenate([log_snr, mode, waking, others, queues], axis=-1, dtype=np.float32)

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
        self._state, reward, terminated, truncated, info = self._env.step([actions[agent] for agent in self.agents])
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
