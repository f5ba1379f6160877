"""The cell-free environment for PettingZoo, with one agent a station."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.layouts import MOST_LOG_SNR
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.spaces import MODES, space_for
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.core.env import RENDER_FPS, RENDER_MODES
from dmimo_gym.core.task import task_of


class CellFreeParallelEnv(ParallelEnv):  # type: ignore[misc]
    """One agent a station. `state()` is the observation of the single-agent environment.

    An agent's action has the parts of `control`: its own mode, the power that it asks for each user, and whether it
    serves each user. A user's power is the mean of what the transmitting stations ask for.

    Attributes:
        observation_fields: where each field lies in an agent's observation. `log_snr`, `mode` and `waking` are its
            own, `others_log_snr` is log(1 + the summed SNR) that each user gets from the other stations that are out
            of deep sleep, and the other fields are everyone's.
    """

    metadata = {"name": "dmimo_cell_free_v0", "render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(self, env_id: str, **options: Any) -> None:
        self._env = gym.make(env_id, **{"disable_env_checker": True} | options)
        self._task = task = task_of(self._env)
        self.scenario = task.scenario
        self.render_mode = self._env.render_mode
        self.state_space = self._env.observation_space
        self._fields = task.observation_layout.fields
        self._stations, users = task.observation_layout.shapes["log_snr"]
        assert isinstance(self.state_space, spaces.Box)
        start = self._fields["backlog"].start
        sizes = {"log_snr": users, "mode": 3, "waking": 1, "others_log_snr": users}
        sizes |= {name: field.stop - field.start for name, field in self._fields.items() if field.start >= start}
        ends = np.cumsum([0, *sizes.values()]).tolist()
        self.observation_fields = dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))
        own_high = np.array([*[MOST_LOG_SNR] * users, 1, 1, 1, 1, *[MOST_LOG_SNR] * users], np.float32)
        low = np.append(0 * own_high, self.state_space.low[start:])
        high = np.append(own_high, self.state_space.high[start:])
        self.possible_agents = [f"station_{index}" for index in range(self._stations)]
        self.observation_spaces = {agent: spaces.Box(low, high) for agent in self.possible_agents}
        self._sizes = {part: 1 if part == "mode" else users for part in task.scenario_as(CellFreeScenario).control}
        self.action_spaces: dict[str, Any] = {
            agent: spaces.Discrete(MODES) if self._sizes.keys() == {"mode"} else space_for(self._sizes)
            for agent in self.possible_agents
        }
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

    def joint_actions(self, states: ArrayLike, actions: ArrayLike) -> NDArray[Any]:
        """The single-agent environment's actions, from a batch of states and each agent's actions, (n, stations, ...).

        With `local_observations`, it lets `evaluate` run the agents' policy.
        """
        states, own = np.asarray(states), np.asarray(actions)
        expected = (*states.shape[:-1], self._stations, *self.action_space(self.possible_agents[0]).shape)
        if own.shape != expected or own.dtype.kind not in "biuf":
            raise ValueError(f"The agents' actions must be numbers of the shape {expected} in all, not {own.shape}.")
        own = own.reshape(*states.shape[:-1], self._stations, -1)
        parts = dict(zip(self._sizes, np.split(own, np.cumsum(list(self._sizes.values()))[:-1], axis=-1), strict=True))
        if "power" in parts:
            if not np.isfinite(own).all():
                raise ValueError(f"The action must be finite, but holds NaN or infinity: {own}.")
            parts["power"] = self._mean_power(states, parts)
        if "cluster" in parts:
            parts["cluster"] = parts["cluster"].swapaxes(-1, -2)
        return np.concatenate([part.reshape(*states.shape[:-1], -1) for part in parts.values()], axis=-1)

    def _mean_power(self, states: NDArray[Any], parts: dict[str, NDArray[Any]]) -> NDArray[Any]:
        """If no station transmits, it changes nothing."""
        mode = states[..., self._fields["mode"]].reshape(*states.shape[:-1], self._stations, -1)
        is_at_once = [frames == 0 for frames in self._task.scenario_as(CellFreeScenario).wake_frames]
        transmits = (mode @ [*is_at_once, True] > 0)[..., None]
        if "mode" in parts:
            transmits &= (parts["mode"].astype(np.float64) + 1) / 2 * MODES >= Mode.TRANSMIT
        asked = np.clip(parts["power"], -1, 1, dtype=np.float64) * transmits
        return np.asarray(asked.sum(axis=-2) / np.maximum(transmits.sum(axis=-2), 1), np.float32)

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
