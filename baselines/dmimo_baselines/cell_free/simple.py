"""The rules that need no tuning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import Baseline
from dmimo_gym.arrays import Floats32
from dmimo_gym.scenario import CELL_FREE_FAMILY, Task
from dmimo_gym.toolkit.kernels import Mode


class CellFreeBaseline(Baseline):
    def _check_task(self, task: Task) -> None:
        task.require(CELL_FREE_FAMILY, self.name)


class AlwaysOn(CellFreeBaseline):
    """Every station is asked to transmit in every frame."""

    name = "AlwaysOn"

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        return np.full((len(observations), self._stations), Mode.TRANSMIT.value), None


class NearestStation(CellFreeBaseline):
    """Each user's strongest station is asked to transmit while one of its users has data, and sleeps lightly otherwise.

    The other stations sleep deeply.
    """

    name = "NearestStation"

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        fields, rows = self._kit.fields(observations), np.arange(len(observations))[:, None]
        strongest, actions = fields["log_snr"].argmax(axis=1), np.zeros((len(observations), self._stations), np.int64)
        actions[rows, strongest] = Mode.LIGHT_SLEEP
        busy = np.nonzero(fields["due"][:, :, -1])
        actions[busy[0], strongest[busy]] = Mode.TRANSMIT
        return actions, None
