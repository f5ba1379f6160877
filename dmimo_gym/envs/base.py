"""What the single and the vector environment share."""

import warnings
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Floats32
from dmimo_gym.envs.families import new_world, observation_layout
from dmimo_gym.envs.specs import storable
from dmimo_gym.envs.staleness import current_run, require_current
from dmimo_gym.rendering.window import Window
from dmimo_gym.scenario.families import AnyScenario
from dmimo_gym.scenario.tasks import Task, make_task
from dmimo_gym.simulator.core import AnyOutcome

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


class SimulatedEnv:
    """A simulator with actions going in and observations coming out."""

    def __init__(self, task: Task, batch_shape: tuple[int, ...], render_mode: str | None, threads: int = 1) -> None:
        self.render_mode = (
            render_mode if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
        )
        self._window = Window(RENDER_FPS)
        self._served: tuple[Any, AnyOutcome] | None = None
        self._task = task
        self._world = new_world(task, batch_shape, threads)
        self._simulator, self._observer = self._world.simulator, self._world.observer
        self._started, self._last_run = False, 0
        self._spec: EnvSpec | None = None

    @property
    def scenario(self) -> AnyScenario:
        return self._task.scenario

    @property
    def observation_fields(self) -> dict[str, slice]:
        """Where each named field lies in an observation."""
        return observation_layout(self._task).fields

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and storable(spec, self._task)

    def _live(self, attribute: str) -> Any:
        """The simulator, for a user who reads the state of the next frame."""
        require_current(attribute, self._last_run)
        self._require_reset()
        return self._simulator

    def _restart(self, chosen: Bools | None, options: dict[str, Any] | None) -> Floats32:
        observations, read = self._observer.prepare()
        self._simulator.restart(chosen, bool(options and options.get("steady_state")), read)
        self._started, self._last_run = True, current_run.get()
        if self.render_mode is not None:
            self._show(self._world.keep_for_pictures(), self._simulator.new_outcome())
        return observations

    def _serve(self, actions: Any, restarting: Bools | None = None) -> tuple[Floats32, AnyOutcome]:
        self._require_reset()
        self._world.take(actions)
        self._last_run = current_run.get()
        observations, read = self._observer.prepare()
        if self.render_mode is None:
            return observations, self._simulator.step(restarting, read)
        kept, outcome = self._world.keep_for_pictures(), self._simulator.step(restarting, read)
        self._show(kept, outcome)
        return observations, outcome

    def _show(self, kept: Any, outcome: AnyOutcome) -> None:
        self._served = kept, outcome
        if self.render_mode == "human":
            self._window.show(self._picture(0))

    def _picture(self, copy: int) -> NDArray[np.uint8]:
        self._live("render()")
        assert self._served is not None
        return self._world.picture(*self._served, copy)

    def _require_reset(self) -> None:
        if not self._started:
            raise ResetNeeded("Call reset() first.")
