"""What differs between the paper's environments and the cell-free one: the simulator, its control, and its picture."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.envs.action import ActionDecoder
from dmimo_gym.envs.observations.observer import CellFreeObserver, PaperObserver
from dmimo_gym.rendering.snapshot import Served, take_cell_free_snapshot, take_snapshot
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.cell_free.simulator import CellFreeSimulator
from dmimo_gym.simulator.core import AnyOutcome
from dmimo_gym.simulator.paper.simulator import PaperSimulator


class PaperFamily:
    def __init__(self, task: Task, batch_shape: tuple[int, ...], threads: int) -> None:
        self.simulator = PaperSimulator(task.paper, int(np.prod(batch_shape)), task.multi_user, threads=threads)
        self.observer = PaperObserver(task, self.simulator)
        self._scenario, self._decoder = task.paper, ActionDecoder(task, batch_shape)

    def take(self, actions: Any) -> None:
        self._decoder.decode(actions, self.simulator.control)

    def keep_for_pictures(self) -> Any:
        """What a picture needs of the next frame, and a step will overwrite."""
        return self.simulator.frames.channel.copy()

    def picture(self, kept: Any, outcome: AnyOutcome, copy: int) -> NDArray[np.uint8]:
        from dmimo_gym.rendering.picture import draw_frame  # Matplotlib is slow to import.

        return draw_frame(self._scenario, take_snapshot(self._scenario, self.simulator, Served(kept, outcome), copy))


class CellFreeFamily:
    def __init__(self, task: Task, batch_shape: tuple[int, ...], threads: int) -> None:
        self.simulator = CellFreeSimulator(task.cell_free, int(np.prod(batch_shape)), threads)
        self.observer = CellFreeObserver(task, self.simulator)
        self._scenario, self._decoder = task.cell_free, ActionDecoder(task, batch_shape)

    def take(self, actions: Any) -> None:
        self._decoder.decode_modes(actions, self.simulator.stations.action)

    def keep_for_pictures(self) -> Any:
        return self.simulator.stations.waking > 0

    def picture(self, kept: Any, outcome: AnyOutcome, copy: int) -> NDArray[np.uint8]:
        from dmimo_gym.rendering.cell_free import draw_cell_free_frame  # Matplotlib is slow to import.

        return draw_cell_free_frame(self._scenario, take_cell_free_snapshot(self.simulator, kept, outcome, copy))
