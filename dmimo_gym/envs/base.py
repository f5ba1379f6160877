"""What the single and the vector environment share."""

import warnings
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Floats32
from dmimo_gym.envs.action import ActionDecoder
from dmimo_gym.envs.observations.layout import observation_fields
from dmimo_gym.envs.observations.observer import Observer
from dmimo_gym.envs.staleness import current_run, require_current
from dmimo_gym.options import checks
from dmimo_gym.rendering.snapshot import Served, take_snapshot
from dmimo_gym.rendering.window import Window
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.tasks import Task, make_task
from dmimo_gym.simulator.build import build_outcome
from dmimo_gym.simulator.core import Simulator
from dmimo_gym.simulator.state import Outcome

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
        self._served: Served | None = None
        self._task = task
        self._simulator = Simulator(task.scenario, int(np.prod(batch_shape)), task.multi_user, threads=threads)
        self._decoder = ActionDecoder(task, batch_shape)
        self._observer = Observer(task, self._simulator)
        self._started, self._last_run = False, 0

    @property
    def scenario(self) -> Scenario:
        return self._task.scenario

    @property
    def observation_fields(self) -> dict[str, slice]:
        """Where each named field lies in an observation."""
        return observation_fields(self._task)

    def _live(self, attribute: str) -> Simulator:
        """The simulator, for a user who reads the state of the next frame."""
        require_current(attribute, self._last_run)
        self._require_reset()
        return self._simulator

    def _nothing_served(self) -> Outcome:
        return build_outcome(self._simulator.copies, len(self.scenario.stations), len(self.scenario.users))

    def _restart(self, chosen: Bools | None, options: dict[str, Any] | None) -> Floats32:
        observations, read = self._observer.prepare()
        self._simulator.restart(chosen, bool(options and options.get("steady_state")), read)
        self._started, self._last_run = True, current_run.get()
        if self.render_mode is not None:
            self._show(Served(self._simulator.frames.channel, self._nothing_served()))
        return observations

    def _serve(self, actions: Any, restarting: Bools | None = None) -> tuple[Floats32, Outcome]:
        self._require_reset()
        self._decoder.decode(actions, self._simulator.control)
        self._last_run = current_run.get()
        observations, read = self._observer.prepare()
        if self.render_mode is None:
            return observations, self._simulator.step(restarting, read)
        served = Served(self._simulator.frames.channel.copy(), self._simulator.step(restarting, read))
        self._show(served)
        return observations, served.outcome

    def _show(self, served: Served) -> None:
        self._served = served
        if self.render_mode == "human":
            self._window.show(self._picture(0))

    def _picture(self, copy: int) -> NDArray[np.uint8]:
        from dmimo_gym.rendering.picture import draw_frame  # Matplotlib is slow to import.

        self._live("render()")
        assert self._served is not None
        return draw_frame(self.scenario, take_snapshot(self.scenario, self._simulator, self._served, copy))

    def _require_reset(self) -> None:
        if not self._started:
            raise ResetNeeded("Call reset() first.")
