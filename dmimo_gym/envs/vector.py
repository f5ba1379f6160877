"""The native vector environment."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Complexes, Floats, Floats32, Ints
from dmimo_gym.envs.base import RENDER_FPS, RENDER_MODES, SimulatedEnv, task_from_keywords, warn_of_unused
from dmimo_gym.envs.cell_free.network_state import NetworkState
from dmimo_gym.envs.families import action_space, observation_space
from dmimo_gym.simulator.core import AnyOutcome
from dmimo_gym.simulator.threads import MAX_THREADS


class NativeVectorEnv(SimulatedEnv, VectorEnv[Floats32, Any, Any]):
    """Many copies of a single environment in one compiled loop. Made by `gym.make_vec`.

    After `reset(seed=s)`, copy i equals a single environment with the seed s + i. A truncated copy resets
    on the next step, which ignores its action. `num_threads` splits the work, and changes no result.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        env_id: str,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        num_threads: int = 1,
        **options: Any,
    ) -> None:
        self.num_envs = checks.whole_number("num_envs", num_envs, 1)
        # -1 is how gym.make turns the limit off.
        unlimited = max_episode_steps is None or max_episode_steps == -1
        self._episode_frames = math.inf if unlimited else checks.whole_number("max_episode_steps", max_episode_steps, 1)
        threads = checks.whole_number("num_threads", num_threads, 1, MAX_THREADS)
        super().__init__(task_from_keywords(env_id, options), (self.num_envs,), render_mode, threads)
        self.single_observation_space = observation_space(self._task)
        self.single_action_space = action_space(self._task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._elapsed = np.zeros(self.num_envs, np.int64)

    @property
    def channel(self) -> Complexes:
        """Each copy's H, shape (num_envs, user antennas, station antennas)."""
        channels: Complexes = self._live("channel").channels()
        return channels

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """As in Gymnasium's own, `seed` may be a list, and `options["reset_mask"]` picks the copies."""
        warn_of_unused(options, "steady_state", "reset_mask")
        chosen = self._copies_to_reset(options or {})
        seeds = self._seeds(seed)
        super().reset(seed=seeds[0])
        if not self._started:
            seeds = [int(self.np_random.integers(2**63)) if each is None else each for each in seeds]
        self._simulator.seed([each if is_chosen else None for each, is_chosen in zip(seeds, chosen, strict=True)])
        self._elapsed[chosen] = 0
        return self._restart(chosen, options), _info(self._simulator.new_outcome(), chosen)

    def step(self, actions: Any) -> tuple[Floats32, Floats, Bools, Bools, dict[str, Any]]:
        running = self._elapsed < self._episode_frames
        observations, outcome = self._serve(actions, None if running.all() else ~running)
        self._elapsed = (self._elapsed + 1) * running
        truncated = self._elapsed >= self._episode_frames
        return (
            observations,
            outcome.reward,
            np.zeros_like(truncated),
            truncated,
            _info(outcome, np.ones_like(truncated)),
        )

    def render(self) -> Any:
        """With `render_mode="rgb_array"`, a picture for each copy. The window of "human" shows the first."""
        return tuple(map(self._picture, range(self.num_envs))) if self.render_mode == "rgb_array" else None

    def close_extras(self, **kwargs: Any) -> None:
        self._window.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _elapsed=np.array(state["_elapsed"]))

    def _seeds(self, seed: int | Sequence[int | None] | None) -> list[int | None]:
        def checked(name: str, value: Any) -> int | None:
            return None if value is None else checks.whole_number(name, value, 0)

        if seed is None or np.ndim(np.array(seed, object)) > 0:
            return list(checks.one_or_each("seed", seed, self.num_envs, "copy", checked))
        first = checks.whole_number("seed", seed, 0)
        return list(range(first, first + self.num_envs))

    def _copies_to_reset(self, options: dict[str, Any]) -> Bools:
        chosen = np.array(options.get("reset_mask", np.ones(self.num_envs, np.bool_)))
        if chosen.dtype != np.bool_ or chosen.shape != (self.num_envs,):
            raise checks.invalid("reset_mask", chosen, f"it must be an array of {self.num_envs} booleans")
        if not chosen.all():
            self._require_reset()
        return chosen


def _info(outcome: AnyOutcome, present: Bools) -> dict[str, Any]:
    """In Gymnasium's form, with a mask for each key."""
    info = dict(zip(outcome._fields[1:], outcome[1:], strict=True))
    return info | {f"_{name}": present.copy() for name in info}


class DistributedMimoVectorEnv(NativeVectorEnv):
    """Of the paper's environments."""

    @property
    def order(self) -> Ints:
        """The station at each place of each copy's ranking, shape (num_envs, stations)."""
        orders: Ints = self._live("order").orders()
        return orders


class CellFreeVectorEnv(NativeVectorEnv, NetworkState):
    """Of the cell-free environment."""

    def _own_rows(self, batch: Any) -> Any:
        return batch
