"""The simulator of the cell-free environment: holds the arrays, and calls the kernels or the stages."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from dmimo_gym.arrays import Complexes, Floats, Ints
from dmimo_gym.compiled.jit import Call, bind
from dmimo_gym.compiled.lanes import COMPLEX_LANES, WIDTH, blocks_for, lane_zeros
from dmimo_gym.radio.hermitian import Workspace, triangle_size
from dmimo_gym.radio.mmse import Downlink
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.scenario.demand import video_packets_per_frame
from dmimo_gym.scenario.tasks import own_stages, require_stages
from dmimo_gym.simulator.cell_free.crowd import state as crowd_state
from dmimo_gym.simulator.cell_free.crowd.gains import measure_gains, note_presence, renew_gains, silence_the_absent
from dmimo_gym.simulator.cell_free.crowd.movement import Town, move_users
from dmimo_gym.simulator.cell_free.layouts import draw_layouts
from dmimo_gym.simulator.cell_free.service import Step, World, serve_frames
from dmimo_gym.simulator.cell_free.staged.model import StagedModel, resets_in_numpy, steps_in_numpy
from dmimo_gym.simulator.cell_free.state import (
    POWER_PARTS,
    Control,
    Frame,
    Layouts,
    Mode,
    Outcome,
    OutcomeWithPlaces,
    Placement,
    PowerModel,
    Radio,
    Selection,
    Stations,
)
from dmimo_gym.simulator.cell_free.video import Video, draw_video
from dmimo_gym.simulator.core import AnyOutcome, Simulator, count_frames
from dmimo_gym.simulator.memory import check_memory, queue_bytes_per_block
from dmimo_gym.simulator.queues import Traffic
from dmimo_gym.simulator.state import Stream

# About so many arrays of the channel's size are alive at once, where the radio runs in NumPy.
_STAGED_CHANNELS = 10


class CellFreeSimulator(Simulator):
    def __init__(self, scenario: CellFreeScenario, copies: int, threads: int = 1) -> None:
        require_stages(scenario)
        count, users, antennas = len(scenario.station_antennas), len(scenario.load_kbps), sum(scenario.station_antennas)
        self._numpy_steps, self._resets_in_numpy = steps_in_numpy(scenario), resets_in_numpy(scenario)
        self._own_stages, self._has_places = set(own_stages(scenario)), derived.has_places(scenario)
        if self._numpy_steps or self._resets_in_numpy or self._own_stages:
            threads = 1  # A stage sees all copies at once, and need not be safe in threads.
        most_antennas = count * max(scenario.station_antennas)  # Each place in a block must hold the largest station.
        workspace = 3 * most_antennas * users * COMPLEX_LANES.itemsize * min(threads, blocks_for(copies))
        check_memory(
            copies, bytes_per_block(scenario), f"{count} stations ({antennas} antennas) and {users} users", workspace
        )
        channel_words = 2 * users * antennas
        super().__init__(copies, Traffic(scenario, copies, scenario.delay_weight, channel_words), threads)
        self.radio, self.power, self.placement = _radio(scenario), _power_model(scenario), _placement(scenario)
        by_station, by_user, by_link = (copies, count), (copies, users), (copies, count, users)
        self.layouts = Layouts(
            stations=np.zeros(by_station, np.complex128),
            users=np.zeros(by_user, np.complex128),
            gain=np.zeros(by_link),
            log_snr=np.zeros((copies, count * users), np.float32),
            shadow=np.zeros(by_link, np.complex128),
            phase=np.zeros(by_user),
            start=np.zeros(copies, np.int64),
        )
        self.control = Control(
            mode=np.full(by_station, Mode.TRANSMIT.value),
            power=np.ones(by_user),
            cluster=np.ones((copies, users if derived.has_clusters(scenario) else 0, count), np.bool_),
        )
        self.stations = Stations(
            mode=np.zeros(by_station, np.int64),
            waking=np.zeros(by_station, np.int64),
            power_w=np.zeros((copies, len(POWER_PARTS))),
        )
        self.frame = Frame(
            mode=np.zeros(by_station, np.int64),
            is_waking=np.zeros(by_station, np.bool_),
            wake_w=np.zeros(by_station),
            served=np.zeros(by_user, np.bool_),
            sinr=np.zeros((copies, users * scenario.subbands)),
            load=np.zeros(by_station),
            nats=np.zeros(by_user),
            airtime=np.ones(copies),
        )
        watchers = np.flatnonzero(derived.users_with(scenario, "video"))
        self._video = Video(watchers, video_packets_per_frame(scenario), channel_words + Stream.VIDEO.value)
        self.crowd = crowd_state.new_crowd(copies, users) if derived.is_mobile(scenario) else None
        if self.crowd:
            self._habits = crowd_state.habits_of(scenario, channel_words + Stream.CROWD.value)
            self._timetable, self._walk = (
                crowd_state.timetable_of(scenario),
                crowd_state.walk_of(scenario, self.layouts),
            )
            self._measurements = crowd_state.new_measurements(scenario, self.layouts)
        self._staged = StagedModel(scenario, copies)
        self._workspaces = [_workspace(count, users, most_antennas) for _ in self.parts]

    def new_outcome(self) -> AnyOutcome:
        (copies, count, users), zeros = self.layouts.gain.shape, np.zeros
        each = (copies, users)
        outcome = Outcome(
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
        return OutcomeWithPlaces._make([*outcome, zeros(each, np.bool_)]) if self._has_places else outcome

    def gain_db(self) -> Floats:
        """The mean gains, shape (copies, U, K)."""
        return np.asarray(10 * np.log10(self.layouts.gain.swapaxes(1, 2)) + self.placement.noise_dbm)

    def channels(self) -> Complexes:
        return self._links()[1]

    def estimates(self) -> Complexes:
        return self._links()[0]

    def _links(self) -> tuple[Complexes, Complexes]:
        """The estimates and the channels, (copies, U, T). Several sub-bands make that (copies, S, U, T)."""
        facts = self._staged.facts(self._world(), self.layouts, np.arange(self.copies))
        subbands = [facts.in_subband(index).all_links for index in range(self.radio.subbands)]
        estimates, channels = zip(*subbands, strict=True)
        return subbands[0] if len(subbands) == 1 else (np.stack(estimates, axis=1), np.stack(channels, axis=1))

    def _world(self) -> World:
        return World(
            self.key,
            self.number,
            self.radio,
            self.power,
            self.layouts.gain,
            self.control,
            self.stations,
            self.frame,
            self.traffic.queues,
            self.traffic.packets,
        )

    def _part_calls(self, moves: Ints, outcome: AnyOutcome | None, part: int) -> Iterator[Call]:
        world, layouts, blocks = self._world(), self.layouts, self.parts[part]
        streams = (*blocks, self.key, self.number)
        if outcome and self.crowd and self._has_places:
            yield bind(note_presence, *blocks, self.crowd, moves, outcome.present)
        for is_staged, steps in itertools.groupby(Step if outcome else (), self._numpy_steps.__contains__):
            if is_staged:
                yield from (partial(self._staged.take, step, world, layouts, moves) for step in steps)
            elif outcome:
                marked = np.zeros(len(Step), np.bool_)
                marked[list(steps)] = True
                served = Outcome._make(outcome[: len(Outcome._fields)])
                yield bind(serve_frames, *blocks, marked, world, *self._workspaces[part], moves, served)
        yield bind(count_frames, *blocks, self.number, moves)
        if moves is not self._everyone_steps:
            yield bind(draw_layouts, *streams, self.radio, self.placement, layouts, self.stations, moves)
            if self._resets_in_numpy:
                yield partial(self._staged.lay_out, world, layouts, moves)
        if self.crowd:
            yield from self._crowd_calls(self.crowd, world, moves, *blocks)
        if "traffic" in self._own_stages:
            yield partial(self._staged.bring_data, world, layouts, moves)
        else:
            yield from self.traffic.arrival_calls(*streams, moves)
        if len(self._video.users):
            yield bind(draw_video, *streams, self._video, layouts, world.packets, moves)
        if self.crowd and self._has_places:
            yield bind(silence_the_absent, *blocks, self.crowd, world.packets.waiting)

    def _crowd_calls(self, crowd: crowd_state.Crowd, world: World, moves: Ints, first: int, end: int) -> Iterator[Call]:
        layouts, known = self.layouts, self._measurements
        walk = self._walk._replace(position=layouts.users)  # A copy of a simulator has an array for each of the two.
        town = Town(self._habits, self._timetable, walk, crowd, layouts, world.queues.backlog)
        yield bind(move_users, first, end, self.key, self.number, town, moves)
        if "placement" in self._own_stages and not len(self._timetable.seconds):
            yield partial(self._staged.place_newcomers, world, layouts, crowd, moves)
        if "path_loss" in self._own_stages:
            yield partial(self._staged.renew_gains, world, layouts, crowd, known)
        else:
            yield bind(renew_gains, first, end, crowd, layouts, known)
        if self._resets_in_numpy:
            yield partial(self._staged.regroup, world, layouts, crowd)
        yield bind(measure_gains, first, end, crowd, layouts, self.stations.mode, known)


def bytes_per_block(scenario: CellFreeScenario) -> int:
    """Roughly. It decides how many copies a large evaluation has, so a change here moves seeded results."""
    count, users = len(scenario.station_antennas), len(scenario.load_kbps)
    channels = _STAGED_CHANNELS * 16 * users * sum(scenario.station_antennas) * (Step.RADIO in steps_in_numpy(scenario))
    return WIDTH * (12 * count * users + 48 * (count + users) + channels) + queue_bytes_per_block(scenario)


def _radio(scenario: CellFreeScenario) -> Radio:
    return Radio(
        station_columns=np.cumsum((0, *scenario.station_antennas)),
        loads_per_nat=derived.loads_per_nat(scenario),
        transmit_mw=scenario.transmit_mw,
        pilot_mw=scenario.pilot_mw,
        pilots=derived.pilot_count(scenario),
        subbands=scenario.subbands,
        has_nr_link=scenario.link == "nr",
        has_micro_sleep=scenario.micro_sleep,
    )


def _power_model(scenario: CellFreeScenario) -> PowerModel:
    return PowerModel(
        mode_w=np.array(scenario.mode_power_w),
        wake_frames=np.array(derived.wake_frames(scenario)),
        wake_w=np.array(scenario.wake_energy_j) * 1000 / scenario.frame_ms,
        load_w=scenario.load_power_w,
        full_load_w=derived.full_load_w(scenario),
    )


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
        Selection._make([*indices, *map(lane_zeros, (users, users, users, stations))]),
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
