"""What a policy sees of the links and the stations."""

from collections.abc import Iterator

import numpy as np

from dmimo_gym.arrays import Floats32, Ints
from dmimo_gym.compiled.jit import Call, bind, lane_kernel
from dmimo_gym.compiled.lanes import WIDTH
from dmimo_gym.envs.observations.layout import Layout, queue_bounds
from dmimo_gym.envs.observations.observer import Observer
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.simulator.cell_free.layouts import MOST_LOG_SNR
from dmimo_gym.simulator.cell_free.simulator import CellFreeSimulator


def layout_of(task: Task) -> Layout:
    stations, users = len(task.scenario.station_antennas), len(task.scenario.load_kbps)
    radio = {
        "log_snr": (0.0, np.full((stations, users), MOST_LOG_SNR)),
        "mode": (0.0, np.ones((stations, 3))),
        "waking": (0.0, np.ones(stations)),
    }
    return Layout.of(radio | queue_bounds(task.scenario))


class CellFreeObserver(Observer):
    def __init__(self, task: Task, simulator: CellFreeSimulator) -> None:
        super().__init__(task, layout_of(task), simulator, clips=True)
        self._simulator = simulator
        self._longest_wake = float(max(*derived.wake_frames(task.cell_free), 1))

    def _radio_calls(self, result: Floats32, first: int, end: int) -> Iterator[Call]:
        log_snr, stations = self._simulator.layouts.log_snr, self._simulator.stations
        yield bind(_write_stations, first, end, log_snr, stations.mode, stations.waking, self._longest_wake, result)


@lane_kernel
def _write_stations(
    first: int, end: int, log_snr: Floats32, mode: Ints, waking: Ints, longest_wake: float, result: Floats32
) -> None:
    links, stations = log_snr.shape[1], mode.shape[1]
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        for link in range(links):
            result[copy, link] = log_snr[copy, link]
        for station in range(stations):
            for index in range(3):
                result[copy, links + 3 * station + index] = mode[copy, station] == index
            result[copy, links + 3 * stations + station] = waking[copy, station] / longest_wake
