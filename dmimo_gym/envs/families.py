"""Each family's parts of an environment: its spaces, and its world, which is a simulator with its senses."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dmimo_gym.envs.cell_free import actions as cell_free_actions
from dmimo_gym.envs.cell_free import observations as cell_free_observations
from dmimo_gym.envs.observations.layout import Layout
from dmimo_gym.envs.paper import actions as paper_actions
from dmimo_gym.envs.paper import observations as paper_observations
from dmimo_gym.readers.formats.source import DoubtfulInputWarning
from dmimo_gym.rendering.snapshot import Served, keep_cell_free, take_cell_free_snapshot, take_snapshot
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.scenario.families import CELL_FREE_FAMILY, PAPER_FAMILY, AnyScenario, family_of
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.cell_free.simulator import CellFreeSimulator
from dmimo_gym.simulator.cell_free.simulator import bytes_per_block as cell_free_bytes_per_block
from dmimo_gym.simulator.core import AnyOutcome
from dmimo_gym.simulator.memory import copies_in
from dmimo_gym.simulator.paper.build import bytes_per_block as paper_bytes_per_block
from dmimo_gym.simulator.paper.simulator import PaperSimulator

# A user whose best link is this weak, and this far under another's, takes over thirty times that user's power.
_USELESS_SNR_DB, _STARVING_GAP_DB = -30.0, 30.0


class PaperWorld:
    def __init__(self, task: Task, batch_shape: tuple[int, ...], threads: int) -> None:
        self.simulator = PaperSimulator(task.paper, int(np.prod(batch_shape)), task.multi_user, threads=threads)
        self.observer = paper_observations.PaperObserver(task, self.simulator)
        self._scenario, self._decoder = task.paper, paper_actions.Decoder(task, batch_shape)

    def take(self, actions: Any) -> None:
        self._decoder.decode(actions, self.simulator.control)

    def keep_for_pictures(self) -> Any:
        """What a picture needs of the next frame, and a step will overwrite."""
        return self.simulator.frames.channel.copy()

    def picture(self, kept: Any, outcome: AnyOutcome, copy: int) -> NDArray[np.uint8]:
        from dmimo_gym.rendering.picture import draw_frame  # Matplotlib is slow to import.

        return draw_frame(self._scenario, take_snapshot(self._scenario, self.simulator, Served(kept, outcome), copy))


class CellFreeWorld:
    def __init__(self, task: Task, batch_shape: tuple[int, ...], threads: int) -> None:
        _warn_of_starvation(task.cell_free)
        self.simulator = CellFreeSimulator(task.cell_free, int(np.prod(batch_shape)), threads)
        self.observer = cell_free_observations.CellFreeObserver(task, self.simulator)
        self._scenario, self._decoder = task.cell_free, cell_free_actions.Decoder(task, batch_shape)

    def take(self, actions: Any) -> None:
        self._decoder.decode(actions, self.simulator.control)

    def keep_for_pictures(self) -> Any:
        return keep_cell_free(self.simulator)

    def picture(self, kept: Any, outcome: AnyOutcome, copy: int) -> NDArray[np.uint8]:
        from dmimo_gym.rendering.cell_free import draw_cell_free_frame  # Matplotlib is slow to import.

        return draw_cell_free_frame(self._scenario, take_cell_free_snapshot(self.simulator, kept, outcome, copy))


def _warn_of_starvation(scenario: CellFreeScenario) -> None:
    """The default power rule gives the most to the weakest user, however useless that is."""
    best = derived.link_snr_db(scenario).max(axis=1)
    hopeless = np.flatnonzero((best < _USELESS_SNR_DB) & (best < best.max(initial=-np.inf) - _STARVING_GAP_DB))
    if len(hopeless) and scenario.power_control == "fractional" and "power" not in scenario.control:
        warnings.warn(
            f"User {hopeless[0] + 1} has no usable path to any station. Whenever it has data, the default power rule "
            'gives it nearly all the power, and starves the others. Use power_control="equal", or leave it out with '
            'the power action: control=("mode", "power").',
            DoubtfulInputWarning,
            stacklevel=2,
        )


class _Parts(NamedTuple):
    world: type[PaperWorld | CellFreeWorld]
    action_space: Callable[[Task], spaces.Space[Any]]
    layout: Callable[[Task], Layout]
    bytes_per_block: Callable[[Any], int]


_PARTS = {
    PAPER_FAMILY: _Parts(PaperWorld, paper_actions.space_of, paper_observations.layout_of, paper_bytes_per_block),
    CELL_FREE_FAMILY: _Parts(
        CellFreeWorld, cell_free_actions.space_of, cell_free_observations.layout_of, cell_free_bytes_per_block
    ),
}


def new_world(task: Task, batch_shape: tuple[int, ...], threads: int) -> PaperWorld | CellFreeWorld:
    return _PARTS[task.family].world(task, batch_shape, threads)


def action_space(task: Task) -> spaces.Space[Any]:
    return _PARTS[task.family].action_space(task)


def observation_layout(task: Task) -> Layout:
    return _PARTS[task.family].layout(task)


def observation_space(task: Task) -> spaces.Box:
    return observation_layout(task).space(has_fixed_bounds=task.observation_bounds == "fixed")


def copies_that_fit(scenario: AnyScenario, memory_bytes: int) -> int:
    return copies_in(memory_bytes, _PARTS[family_of(scenario)].bytes_per_block(scenario))
