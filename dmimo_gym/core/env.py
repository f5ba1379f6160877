"""The Gymnasium environments, single and vector, that each family subclasses."""

import dataclasses
import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Complexes, Floats, Floats32
from dmimo_gym.core.calls import AnyOutcome
from dmimo_gym.core.queues import LATE
from dmimo_gym.core.replayed import Replayed
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.core.simulator import MAX_THREADS, Simulator
from dmimo_gym.core.spaces import ActionDecoder, ObservationLayout
from dmimo_gym.core.staleness import current_run, require_current
from dmimo_gym.core.task import Task, make_task
from dmimo_gym.core.watching import Watcher, note_use_of
from dmimo_gym.core.window import Window

RENDER_MODES, RENDER_FPS = ["human", "rgb_array"], 10


class UnexpectedKeywordError(TypeError, ValueError):
    """An unknown option. Libraries that try keywords of their own, as TorchRL does, look for Python's usual error."""


def task_from_keywords(env_id: str, options: dict[str, Any]) -> Task:
    try:
        return make_task(env_id, **options)
    except checks.UnknownOptionError as error:
        raise UnexpectedKeywordError(f"{env_id} got an unexpected keyword argument {error.name!r}. {error}") from None


def warn_of_unused(options: dict[str, Any] | None, *used: str) -> None:
    if unused := [key for key in options or () if key not in used]:
        warnings.warn(
            f"reset ignores the options {', '.join(map(repr, unused))}. It takes only {' and '.join(map(repr, used))}. "
            "A scenario is fixed when the environment is made, so give its options to gym.make.",
            stacklevel=3,
        )


class SimulatedEnv(ABC):
    """What the single and the vector environment share. Each family's `env.py` fills in the parts."""

    _simulator_class: Callable[[Task, int, int], Simulator]  # It takes the task, the copies and the threads.
    _decoder_class: Callable[[Task, tuple[int, ...]], ActionDecoder]
    _action_space_of: Callable[[Task], gym.Space[Any]]
    _observation_layout_of: Callable[[Task], ObservationLayout]
    _bytes_per_block: Callable[[Any], int]
    metadata: dict[str, Any]
    _watcher: Watcher | None = None

    def __init__(self, task: Task, batch_shape: tuple[int, ...], render_mode: str | None, threads: int = 1) -> None:
        self.render_mode = (
            render_mode if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
        )
        self.metadata = deepcopy(self.metadata)  # Gymnasium's vector environments write into a member's.
        self._window = Window(RENDER_FPS)
        self._served: tuple[Any, AnyOutcome] | None = None
        self._task, self._has_choices = task, not isinstance(task.action_space, gym.spaces.Box)
        self._simulator = self._simulator_class(task, math.prod(batch_shape), threads)
        self._decoder = self._decoder_class(task, batch_shape)
        self._started, self._last_run = False, 0
        self._spec: EnvSpec | None = None

    @property
    def scenario(self) -> BaseScenario:
        return self._task.scenario

    @property
    def observation_fields(self) -> dict[str, slice]:
        """Where each named field lies in an observation."""
        return self._task.observation_layout.fields

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and storable(spec, self._task)

    @property
    def action_masks(self) -> Callable[[], Bools]:
        """`action_masks()` says which discrete choices differ in their effect now, as MaskablePPO takes it.

        It has a boolean for each choice of each entry of the action, and a row for each copy of a vector environment.
        Libraries ask whether it exists, so an environment with a Box action has no such attribute.
        """
        if not self._has_choices:
            raise AttributeError(f"{self._task.env_id} has a Box action here, so it has no action_masks.")
        return lambda: self._own_rows(self._masks())

    @abstractmethod
    def _masks(self) -> Bools:
        """Shape (copies, choices)."""

    @abstractmethod
    def _own_rows(self, batch: Any) -> Any:
        """What this environment shows of an array with a row for each copy."""

    def _before_the_frame(self) -> tuple[Floats, Bools]:
        """For LagrangianReward, which may be in another process: the waiting data, and whether the hour is quiet."""
        return self._simulator.traffic.waiting(), self._simulator.is_quiet()

    def _after_the_frame(self) -> Floats:
        """Likewise: the data that became late in it."""
        return np.asarray(self._simulator.traffic.queues.data[LATE])

    @abstractmethod
    def _keep_for_pictures(self) -> Any:
        """What a picture needs of the next frame, and a step will overwrite."""

    @abstractmethod
    def _draw(self, kept: Any, outcome: AnyOutcome, copy: int) -> NDArray[np.uint8]: ...

    def _live(self, attribute: str) -> Any:
        """The simulator, for a user who reads the state of the next frame."""
        require_current(attribute, self._last_run)
        self._require_reset()
        return self._simulator

    def _restart(self, chosen: Bools | None, options: dict[str, Any] | None) -> Floats32:
        note_use_of(self)
        observations = self._simulator.new_observations()
        self._simulator.restart(chosen, bool(options and options.get("steady_state")), observations)
        self._started, self._last_run = True, current_run.get()
        if self.render_mode is not None:
            self._show(self._keep_for_pictures(), self._simulator.outcome_of_a_reset())
        return observations

    def _serve(self, actions: Any, restarting: Bools | None = None) -> tuple[Floats32, AnyOutcome]:
        self._require_reset()
        self._decoder.decode(actions, self._simulator.control)
        self._last_run = current_run.get()
        observations = self._simulator.new_observations()
        if self.render_mode is None:
            return observations, self._simulator.step(restarting, observations)
        kept, outcome = self._keep_for_pictures(), self._simulator.step(restarting, observations)
        self._show(kept, outcome)
        return observations, outcome

    def _show(self, kept: Any, outcome: AnyOutcome) -> None:
        self._served = kept, outcome
        if self.render_mode == "human":
            self._window.show(self._picture(0))

    def _picture(self, copy: int) -> NDArray[np.uint8]:
        self._live("render()")
        assert self._served is not None
        return self._draw(*self._served, copy)

    def _require_reset(self) -> None:
        if not self._started:
            raise ResetNeeded("Call reset() first.")


class _Reused:
    """Steps into the same arrays, and hands out copies. With one copy, making new arrays costs more than the frame."""

    def __init__(self, simulator: Simulator) -> None:
        outcome, observations = simulator.new_outcome(), simulator.new_observations()
        self._calls = simulator.step_calls(outcome, observations)
        self._observation, self._reward = observations[0], outcome.reward
        entries = simulator.info_of(outcome).items()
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
        self.observation_space = self._task.observation_space
        self.action_space = self._task.action_space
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
        return self._restart(None, options)[0], self._info(self._simulator.outcome_of_a_reset())

    def step(self, action: Any) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self.render_mode is not None or not self._started:
            observations, outcome = self._serve(action)
            return observations[0], outcome.reward.item(), False, False, self._info(outcome)
        if self._reused is None:
            self._reused = _Reused(self._simulator)
        self._decoder.decode(action, self._simulator.control)
        self._last_run = current_run.get()
        return self._reused.step()

    def _info(self, outcome: AnyOutcome) -> dict[str, Any]:
        entries = self._simulator.info_of(outcome).items()
        return {name: value[0] if value.ndim > 1 else value.item() for name, value in entries}

    def _own_rows(self, batch: Any) -> Any:
        return batch[0]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reused": None}  # A copy of a view would no longer be one.

    def render(self) -> Any:
        """With `render_mode="rgb_array"`, a picture of the frame that was served last."""
        return self._picture(0) if self.render_mode == "rgb_array" else None

    def close(self) -> None:
        self._window.close()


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
        self.single_observation_space = self._task.observation_space
        self.single_action_space = self._task.action_space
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
        if self._watcher:
            seeds = self._watcher.seeds_for(seeds, not self._started)
        if not self._started:
            seeds = [int(self.np_random.integers(2**63)) if each is None else each for each in seeds]
        self._simulator.seed([each if is_chosen else None for each, is_chosen in zip(seeds, chosen, strict=True)])
        self._elapsed[chosen] = 0
        return self._restart(chosen, options), self._info(self._simulator.outcome_of_a_reset(), chosen)

    def step(self, actions: Any) -> tuple[Floats32, Floats, Bools, Bools, dict[str, Any]]:
        running = self._elapsed < self._episode_frames
        observations, outcome = self._serve(actions, None if running.all() else ~running)
        self._elapsed = (self._elapsed + 1) * running
        truncated = self._elapsed >= self._episode_frames
        if self._watcher:
            self._watcher.stepped(self._simulator, outcome, running)
        info = self._info(outcome, np.ones_like(truncated))
        return observations, outcome.reward, np.zeros_like(truncated), truncated, info

    def _info(self, outcome: AnyOutcome, present: Bools) -> dict[str, Any]:
        """In Gymnasium's form, with a mask for each key."""
        info = self._simulator.info_of(outcome)
        return info | {f"_{name}": present.copy() for name in info}

    def render(self) -> Any:
        """With `render_mode="rgb_array"`, a picture for each copy. The window of "human" shows the first."""
        return tuple(map(self._picture, range(self.num_envs))) if self.render_mode == "rgb_array" else None

    def close_extras(self, **kwargs: Any) -> None:
        self._window.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _elapsed=np.array(state["_elapsed"]))

    def _own_rows(self, batch: Any) -> Any:
        return batch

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


class _SpecWithArrays(EnvSpec):
    """It holds a recording or a trace that has no file. Only JSON gets the numbers, so copies stay cheap."""

    def to_json(self) -> str:
        return EnvSpec(**_arguments_of(self) | {"kwargs": _plain(self.kwargs, with_arrays=True)}).to_json()


def storable(spec: EnvSpec, task: Task) -> EnvSpec:
    """Large arrays become the shared ones, and functions become stages, which are never copied."""
    shared: dict[str, Any] = {name: each for name, each in vars(task.scenario).items() if isinstance(each, Replayed)}
    has_arrays = any(each.source.path is None for each in shared.values())
    shared |= {name: stage for name, stage in task.scenario.own_stages.items() if callable(spec.kwargs.get(name))}
    arguments = _plain({name: shared.get(name, value) for name, value in spec.kwargs.items()}, with_arrays=False)
    return (_SpecWithArrays if has_arrays else EnvSpec)(**_arguments_of(spec) | {"kwargs": arguments})


def _arguments_of(spec: EnvSpec) -> dict[str, Any]:
    return {field.name: getattr(spec, field.name) for field in dataclasses.fields(spec) if field.init}


def _plain(value: Any, with_arrays: bool) -> Any:
    if isinstance(value, Replayed):
        return value.to_json() if value.source.path else value.with_its_numbers() if with_arrays else value
    if isinstance(value, BaseScenario) and any(isinstance(each, Replayed) for each in vars(value).values()):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _plain(each, with_arrays) for key, each in value.items()}
    if isinstance(value, list | tuple | set | frozenset | range):
        return (tuple if isinstance(value, tuple) else list)(_plain(each, with_arrays) for each in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value
