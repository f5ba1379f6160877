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
from dmimo_gym.simulator.cell_free.crowd.state import Crowd
from dmimo_gym.simulator.cell_free.layouts import MOST_LOG_SNR
from dmimo_gym.simulator.cell_free.simulator import CellFreeSimulator
from dmimo_gym.simulator.cell_free.state import Layouts

_FARTHEST_SIDES = 1e9


def layout_of(task: Task) -> Layout:
    stations, users = len(task.scenario.station_antennas), len(task.scenario.load_kbps)
    radio = {
        "log_snr": (0.0, np.full((stations, users), MOST_LOG_SNR)),
        "mode": (0.0, np.ones((stations, 3))),
        "waking": (0.0, np.ones(stations)),
    }
    bounds = radio | queue_bounds(scenario := task.cell_free)
    if derived.has_places(scenario):
        # Given sites, tracks and a placement of one's own may lie outside the square.
        is_inside = scenario.placement == "uniform" and scenario.trajectories is None
        is_inside &= isinstance(scenario.stations, int) and isinstance(scenario.users, int)
        low, high = (0.0, 1.0) if is_inside else (-_FARTHEST_SIDES, _FARTHEST_SIDES)
        bounds |= {"present": (0.0, np.ones(users)), "activity": (0.0, np.ones(1))}
        bounds |= {
            "station_position": (low, np.full((stations, 2), high)),
            "user_position": (low, np.full((users, 2), high)),
        }
    return Layout.of(bounds)


class CellFreeObserver(Observer):
    def __init__(self, task: Task, simulator: CellFreeSimulator) -> None:
        super().__init__(task, layout_of(task), simulator, clips=True)
        self._simulator = simulator
        self._longest_wake = float(max(*derived.wake_frames(task.cell_free), 1))
        self._square = derived.square_corner(task.cell_free), task.cell_free.area_m
        self._has_tracks = task.cell_free.trajectories is not None

    def _radio_calls(self, result: Floats32, first: int, end: int) -> Iterator[Call]:
        log_snr, stations = self._simulator.layouts.log_snr, self._simulator.stations
        yield bind(_write_stations, first, end, log_snr, stations.mode, stations.waking, self._longest_wake, result)
        if (crowd := self._simulator.crowd) and "present" in self._starts:
            where = self._simulator.layouts, *self._square, self._starts["present"]
            yield bind(_write_places, first, end, crowd, self._has_tracks, *where, result)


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


@lane_kernel
def _write_places(
    first: int,
    end: int,
    crowd: Crowd,
    has_tracks: bool,
    layouts: Layouts,
    corner: complex,
    side_m: float,
    start: int,
    result: Floats32,
) -> None:
    """With tracks, the activity is the share of the places that are taken now."""
    _, stations, users = layouts.gain.shape
    for copy in range(first * WIDTH, min(end * WIDTH, len(result))):
        taken = 0
        for user in range(users):
            result[copy, start + user] = crowd.present[copy, user]
            taken += crowd.present[copy, user]
        result[copy, start + users] = taken / users if has_tracks else crowd.activity[copy]
        for site in range(stations + users):
            position = layouts.stations[copy, site] if site < stations else layouts.users[copy, site - stations]
            scale = (site < stations or crowd.present[copy, site - stations]) / side_m
            result[copy, start + users + 1 + 2 * site] = (position.real - corner.real) * scale
            result[copy, start + users + 2 + 2 * site] = (position.imag - corner.imag) * scale
