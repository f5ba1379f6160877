"""From actions to the simulator's control."""

from typing import Any

import numpy as np
from gymnasium import spaces

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.envs.action import ActionBuffer
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.cell_free.state import Mode


def space_of(task: Task) -> spaces.Space[Any]:
    return spaces.MultiDiscrete([len(Mode)] * len(task.scenario.station_antennas))


class Decoder(ActionBuffer):
    def __init__(self, task: Task, batch_shape: tuple[int, ...]) -> None:
        super().__init__(space_of(task), batch_shape)

    def decode(self, actions: Any, modes: Ints) -> None:
        if not _decode_modes(self.rows(actions), modes):
            raise ValueError(
                f"The action must hold a whole number from 0 to 3 for each station, not {np.asarray(actions)}."
            )


@lane_kernel
def _decode_modes(actions: Floats, modes: Ints) -> bool:
    for copy in range(len(actions)):
        for station in range(actions.shape[1]):
            if not 0 <= actions[copy, station] <= Mode.TRANSMIT.value or actions[copy, station] != int(
                actions[copy, station]
            ):
                return False
            modes[copy, station] = int(actions[copy, station])
    return True
