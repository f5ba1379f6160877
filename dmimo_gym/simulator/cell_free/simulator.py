"""The simulator of the cell-free environment: holds the arrays and calls the kernels."""

from collections.abc import Iterator

import numpy as np

from dmimo_gym.arrays import Complexes, Floats, Ints
from dmimo_gym.compiled.jit import Call, bind
from dmimo_gym.compiled.lanes import COMPLEX_LANES, WIDTH, blocks_for, by_copy, lane_zeros
from dmimo_gym.radio.hermitian import Workspace, triangle_size
from dmimo_gym.radio.mmse import Downlink
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.simulator.cell_free.downlink import draw_all_links
from dmimo_gym.simulator.cell_free.layouts import draw_layouts
from dmimo_gym.simulator.cell_free.service import World, serve_frames
from dmimo_gym.simulator.cell_free.state import (
    POWER_PARTS,
    Layouts,
    Outcome,
    Placement,
    PowerModel,
    Radio,
    Selection,
    Stations,
)
from dmimo_gym.simulator.core import Simulator, count_frames
from dmimo_gym.simulator.memory import check_memory, queue_bytes_per_block
from dmimo_gym.simulator.queues import Traffic


class CellFreeSimulator(Simulator):
    def __init__(self, scenario: CellFreeScenario, copies: int, threads: int = 1) -> None:
        count, users, antennas = len(scenario.station_antennas), len(scenario.load_kbps), sum(scenario.station_antennas)
        most_antennas = count * max(scenario.station_antennas)  # Each place in a block must hold the largest station.
        workspace = 3 * most_antennas * users * COMPLEX_LANES.itemsize * min(threads, blocks_for(copies))
        check_memory(
            copies, bytes_per_block(scenario), f"{count} stations ({antennas} antennas) and {users} users", workspace
        )
        super().__init__(copies, Traffic(scenario, copies, scenario.delay_weight, 2 * users * antennas), threads)
        self.radio = Radio(
            np.cumsum((0, *scenario.station_antennas)),
            derived.loads_per_nat(scenario),
            scenario.transmit_mw,
            scenario.pilot_mw,
        )
        self.power = PowerModel(
            mode_w=np.array(scenario.mode_power_w),
            wake_frames=np.array(derived.wake_frames(scenario)),
            wake_w=np.array(scenario.wake_energy_j) * 1000 / scenario.frame_ms,
            load_w=scenario.load_power_w,
            full_load_w=derived.full_load_w(scenario),
        )
        self.placement = _placement(scenario)
        self.layouts = Layouts(
            stations=np.zeros((copies, count), np.complex128),
            users=np.zeros((copies, users), np.complex128),
            gain=np.zeros((copies, count, users)),
            log_snr=np.zeros((copies, count * users), np.float32),
        )
        self.stations = Stations._make([*np.zeros((3, copies, count), np.int64), np.zeros((copies, len(POWER_PARTS)))])
        self._workspaces = [_workspace(count, users, most_antennas) for _ in self.parts]

    def new_outcome(self) -> Outcome:
        (copies, count, users), zeros = self.layouts.gain.shape, np.zeros
        each = (copies, users)
        return Outcome(
            zeros(copies),
            zeros(copies),
            zeros((copies, count), np.int64),
            zeros(copies),
            zeros(each),
            zeros(each),
            zeros(each, np.bool_),
            zeros(each),
            zeros(copies),
        )

    def gain_db(self) -> Floats:
        """The mean gains, shape (copies, U, K)."""
        return np.asarray(10 * np.log10(self.layouts.gain.swapaxes(1, 2)) + self.placement.noise_dbm)

    def channels(self) -> Complexes:
        return self._links()[1]

    def estimates(self) -> Complexes:
        return self._links()[0]

    def _links(self) -> tuple[Complexes, Complexes]:
        shape = (len(self.key), self.layouts.gain.shape[2], self.radio.station_columns[-1])
        estimate, channel = lane_zeros(shape, COMPLEX_LANES), lane_zeros(shape, COMPLEX_LANES)
        draw_all_links(self.key, self.number, self.radio, self.layouts.gain, estimate, channel)
        return by_copy(estimate, self.copies), by_copy(channel, self.copies)

    def _part_calls(self, moves: Ints, outcome: Outcome | None, part: int) -> Iterator[Call]:
        (first, end), traffic = self.parts[part], self.traffic
        if outcome is not None:
            world = World(
                self.key,
                self.number,
                self.radio,
                self.power,
                self.layouts.gain,
                self.stations,
                traffic.queues,
                traffic.packets,
            )
            yield bind(serve_frames, first, end, world, *self._workspaces[part], moves, outcome)
        yield bind(count_frames, first, end, self.number, moves)
        if moves is not self._everyone_steps:
            yield bind(
                draw_layouts,
                first,
                end,
                self.key,
                self.number,
                self.radio,
                self.placement,
                self.layouts,
                self.stations,
                moves,
            )
        yield from traffic.arrival_calls(first, end, self.key, self.number, moves)


def bytes_per_block(scenario: CellFreeScenario) -> int:
    count, users = len(scenario.station_antennas), len(scenario.load_kbps)
    return WIDTH * (12 * count * users + 48 * (count + users)) + queue_bytes_per_block(scenario)


def _placement(scenario: CellFreeScenario) -> Placement:
    stations, users = (
        np.zeros(0, np.complex128) if isinstance(sites, int) else np.array(sites) @ (1, 1j)
        for sites in (scenario.stations, scenario.users)
    )
    noise_dbm = derived.noise_dbm(scenario)
    given = np.zeros((0, 0)) if scenario.gain_db is None else 10 ** ((np.array(scenario.gain_db) - noise_dbm) / 10)
    return Placement(
        stations,
        users,
        given,
        derived.square_corner(scenario),
        scenario.area_m,
        scenario.height_m,
        scenario.shadowing_db,
        noise_dbm,
    )


def _workspace(stations: int, users: int, antennas: int) -> tuple[Selection, Downlink]:
    indices = (np.zeros(shape, np.int64) for shape in ((WIDTH, stations), (WIDTH, users), (WIDTH, 2), stations + 1))
    estimate, channel, beams = (lane_zeros((antennas, users), COMPLEX_LANES) for _ in range(3))
    gram, factor, block = (lane_zeros(triangle_size(users), COMPLEX_LANES) for _ in range(3))
    return (
        Selection._make([*indices, lane_zeros(users), lane_zeros(stations), lane_zeros(users)]),
        Downlink(
            estimate,
            channel,
            lane_zeros(antennas),
            beams,
            gram,
            lane_zeros(users, COMPLEX_LANES),
            Workspace(factor, block, lane_zeros(users)),
        ),
    )
