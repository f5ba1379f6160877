"""The single environments."""

from typing import Any

import gymnasium as gym

from dmimo_gym import checks
from dmimo_gym.arrays import Complexes, Floats32, Ints
from dmimo_gym.envs.base import RENDER_FPS, RENDER_MODES, SimulatedEnv, task_from_keywords, warn_of_unused
from dmimo_gym.envs.cell_free.network_state import NetworkState
from dmimo_gym.envs.families import action_space, observation_space
from dmimo_gym.envs.observations.observer import Observer
from dmimo_gym.envs.staleness import current_run
from dmimo_gym.simulator.core import AnyOutcome, Simulator


class _Reused:
    """Steps into the same arrays, and hands out copies. With one copy, making new arrays costs more than the frame."""

    def __init__(self, simulator: Simulator, observer: Observer) -> None:
        outcome, (observations, read) = simulator.new_outcome(), observer.prepare()
        self._calls = simulator.step_calls(outcome, read)
        self._observation, self._reward = observations[0], outcome.reward
        entries = zip(outcome._fields[1:], outcome[1:], strict=True)
        self._getters = [(name, value[0].copy if value.ndim > 1 else value.item) for name, value in entries]

    def step(self) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        for call in self._calls:
            call()
        info = {}
        for name, get in self._getters:
            info[name] = get()
        return self._observation.copy(), self._reward.item(), False, False, info


class SingleEnv(SimulatedEnv, gym.Env[Any, Any]):
    metadata = {"render_modes": RENDER_MODES, "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(self, env_id: str, render_mode: str | None = None, **options: Any) -> None:
        super().__init__(task_from_keywords(env_id, options), (), render_mode)
        self.observation_space = observation_space(self._task)
        self.action_space = action_space(self._task)
        self._reused: _Reused | None = None

    @property
    def channel(self) -> Complexes:
        """The matrix H that the next action meets: user antennas by station antennas, in the scenario's order."""
        channel: Complexes = self._live("channel").channels()[0]
        return channel

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        if seed is not None:
            seed = checks.whole_number("seed", seed, 0)
        warn_of_unused(options, "steady_state")
        super().reset(seed=seed)
        if seed is None and not self._started:
            seed = int(self.np_random.integers(2**63))
        self._simulator.seed([seed])
        return self._restart(None, options)[0], _info(self._simulator.new_outcome())

    def step(self, action: Any) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self.render_mode is not None or not self._started:
            observations, outcome = self._serve(action)
            return observations[0], outcome.reward.item(), False, False, _info(outcome)
        if self._reused is None:
            self._reused = _Reused(self._simulator, self._observer)
        self._world.take(action)
        self._last_run = current_run.get()
        return self._reused.step()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reused": None}  # A copy of a view would no longer be one.

    def render(self) -> Any:
        """With `render_mode="rgb_array"`, a picture of the frame that was served last."""
        return self._picture(0) if self.render_mode == "rgb_array" else None

    def close(self) -> None:
        self._window.close()


def _info(outcome: AnyOutcome) -> dict[str, Any]:
    return {
        name: value[0] if value.ndim > 1 else value.item()
        for name, value in zip(outcome._fields[1:], outcome[1:], strict=True)
    }


class DistributedMimoEnv(SingleEnv):
    """Choose in every frame which stations transmit, so that few are on and data is almost never late.

    - Observation: the backlogs, and the top-ranked stations' rates in this frame.
    - Action: each station's duty; with several users, also the access method and their shares.
    - Reward: -(usage + delay_weight x the users' risks of being late).
    - Episodes start with empty queues and never terminate.

    docs/environments.md has the details.

        env = gym.make("DMIMO-SingleUser-v0", load_kbps=800)
        observation, info = env.reset(seed=0)
        observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
    """

    @property
    def order(self) -> Ints:
        """The station at each place of the next frame's ranking, which is the order of observations and actions."""
        order: Ints = self._live("order").orders()[0]
        return order


class CellFreeEnv(SingleEnv, NetworkState):
    """Choose in every frame each station's mode, so that the network draws little power and data is almost never late.

    - Observation: the links' mean gains, the stations' modes, and the queues. The fading is not in it.
    - Action: for each station, 0 deep sleep, 1 light sleep, 2 ready or 3 transmit. `control` adds powers and clusters.
    - Reward: -(watts / a station's watts at full load + delay_weight x the users in violation).
    - Each episode has a new layout, starts with every station ready, and never terminates.

    docs/cell-free.md has the details.

        env = gym.make("DMIMO-CellFree-v0", stations=24, users=12)
    """

    def _own_rows(self, batch: Any) -> Any:
        return batch[0]
