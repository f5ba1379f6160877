"""The cell-free environments, and the simulator behind them. `CellFreeSimulator.frame` shows one step."""

import warnings
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Complexes, Floats, Floats32
from dmimo_gym.cell_free import mobility, state
from dmimo_gym.cell_free.downlink import build_workspace
from dmimo_gym.cell_free.kernels import Step, Video, World, draw_video, serve_frames
from dmimo_gym.cell_free.layouts import draw_layouts
from dmimo_gym.cell_free.numpy_steps import NumPySteps, steps_in_numpy
from dmimo_gym.cell_free.reward import give_rewards, give_sum_rates
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.spaces import CellFreeObserver, Decoder, action_masks, action_space, observation_layout
from dmimo_gym.cell_free.stage_calls import Scene, as_points
from dmimo_gym.cell_free.state import CellFreeOutcome, Control
from dmimo_gym.compiled.lanes import blocks_for
from dmimo_gym.compiled.vector_types import COMPLEX_LANES, WIDTH
from dmimo_gym.core.calls import AnyOutcome, Calls, Stream
from dmimo_gym.core.env import NativeVectorEnv, SimulatedEnv, SingleEnv
from dmimo_gym.core.queues import Traffic
from dmimo_gym.core.simulator import Simulator, check_memory, count_frames, queue_bytes_per_block
from dmimo_gym.core.task import Task, require_stages
from dmimo_gym.readers.formats.source import DoubtfulInputWarning

# About so many arrays of the channel's size are alive at once, where the radio runs in NumPy.
_STAGED_CHANNELS = 10
# A user whose best link is this weak, and this far under another's, takes over thirty times that user's power.
_USELESS_SNR_DB, _STARVING_GAP_DB = -30.0, 30.0

_WAY_OUT = (
    "env.unwrapped only shows the network, and writing into it would change nothing. Give gym.make another gain_db, "
    "stations or users, or for a network that differs from episode to episode, a function as placement or path_loss."
)


class CellFreeSimulator(Simulator):
    def __init__(self, task: Task, copies: int, threads: int = 1) -> None:
        scenario = task.scenario_as(CellFreeScenario)
        _warn_of_starvation(scenario)
        require_stages(scenario)
        stations = scenario.station_count
        users = scenario.user_count
        antennas = sum(scenario.station_antennas)
        self._numpy, self._users_come_and_go = NumPySteps(scenario, copies), scenario.users_come_and_go
        self._has_own_code, self._metrics = bool(scenario.own_stages), scenario.metric_names
        if self._numpy.steps or self._numpy.lays_out or self._numpy.stages:
            threads = 1  # A stage sees all copies at once, and need not be safe in threads.
        most_antennas = stations * max(scenario.station_antennas)  # Any entry of a block may hold the largest station.
        workspace = 3 * most_antennas * users * COMPLEX_LANES.itemsize * min(threads, blocks_for(copies))
        sizes = f"{stations} stations ({antennas} antennas), {users} users and subbands={scenario.subbands}"
        needed = check_memory(task, copies, _bytes_per_copy(scenario, self._numpy), sizes, workspace)
        if self._has_own_code:
            self._numpy.kept.memories.other_bytes = needed
        channel_words, self._observer = 2 * users * antennas, CellFreeObserver(task)
        super().__init__(copies, Traffic(scenario, copies, channel_words), self._observer.size, threads)
        self.radio = state.build_radio(scenario)
        self.power = state.build_power_model(scenario)
        self.placement = state.build_placement(scenario)
        self.layouts, self.stations = (
            state.build_layouts(copies, stations, users),
            state.build_stations(copies, stations),
        )
        self.control: Control = state.build_control(scenario, copies)
        self.service = state.build_service(scenario, copies)
        self._workspaces = [build_workspace(stations, users, most_antennas) for _ in self.parts]
        self._delay_weight, watchers = scenario.delay_weight, np.flatnonzero(scenario.users_with("video"))
        self._bandwidth_khz = scenario.bandwidth_hz / 1000
        self._video = Video(watchers, scenario.video_packets_per_frame, channel_words + Stream.VIDEO.value)
        self.crowd = mobility.new_crowd(copies, users) if scenario.is_mobile else None
        self._quiet_slots = scenario.quiet_slots if scenario.spans_the_day else None
        if self.crowd:
            self._mobility = mobility.settings_of(scenario, channel_words + Stream.CROWD.value)
            self._tracks, self._walk = mobility.track_table(scenario), mobility.walk_of(scenario, self.layouts)
            self._measurements = mobility.new_measurements(scenario, self.layouts)

    def frame(self, calls: Calls) -> None:
        """One step. `spaces.Decoder` has already put the action into `self.control`."""
        scene = self.scene()
        if calls.outcome is not None:  # A reset only makes the first frame ready.
            self._note_the_start(calls, scene, calls.outcome)
            serve = partial(self._serve, calls, scene, [])  # kernels.py, or numpy_steps.py for other stages
            serve(Step.MODES)  # Stations wake or fall asleep, and users with data are picked.
            serve(Step.RADIO)  # downlink.py: fading → estimates → precoder → power_control → SINR
            serve(Step.LINK)  # SINR → rates
            serve(Step.AIRTIME)  # With micro sleep, the share of the frame that is on air.
            serve(Step.POWER)  # The stations' watts.
            serve(Step.QUEUES)  # core/queues.py
            self.traffic.count_packets(calls, calls.outcome)  # core/packets.py
            self._give_rewards(calls, calls.outcome)  # reward.py
            if Step.METRICS in self._numpy.steps:
                serve(Step.METRICS)  # The options `metrics` and `reward`.
        calls.kernel(count_frames, self.number, calls.moves)
        self._draw_layouts(calls, scene)  # layouts.py: placement → path_loss, for copies that start an episode
        self._move_users(calls, scene)  # mobility.py
        self._bring_data(calls, scene)  # traffic
        self.observe(calls)  # spaces.py

    def _note_the_start(self, calls: Calls, scene: Scene, outcome: AnyOutcome) -> None:
        """Who is present in the frame, and for a user's stages what the queues hold."""
        if self.crowd and self._users_come_and_go:
            calls.kernel(mobility.note_presence, self.crowd, calls.moves, outcome.present)
        if self._has_own_code and self._numpy.steps:
            calls.python(self._numpy.note_queues, scene.world)

    def _serve(self, calls: Calls, scene: Scene, joined: list[Bools], step: Step) -> None:
        """Compiled steps that follow each other share one call, which keeps a block's arrays in the cache.

        `joined` holds the marks of the last such call, as long as another step may join it.
        """
        outcome: Any = calls.outcome
        if step in self._numpy.steps:
            joined.clear()
            calls.python(self._numpy.take, step, scene, calls.moves, outcome)
            return
        if not joined:
            joined.append(np.zeros(len(Step), np.bool_))
            calls.kernel(serve_frames, joined[0], scene.world, *self._workspaces[calls.part], calls.moves, outcome)
        joined[0][step] = True

    def _give_rewards(self, calls: Calls, outcome: CellFreeOutcome) -> None:
        if self.radio.has_full_buffers:
            calls.kernel(give_sum_rates, outcome.rate_kbps, self._bandwidth_khz, outcome.reward)
            return
        weights = self.power.full_load_w, self._delay_weight
        calls.kernel(give_rewards, calls.moves, outcome.power_w, outcome.cost, *weights, outcome.reward)

    def _draw_layouts(self, calls: Calls, scene: Scene) -> None:
        if calls.moves is self._everyone_steps:
            return
        streams, layouts = (self.key, self.number), self.layouts
        if self._has_own_code:
            calls.python(self._numpy.forget, calls.moves)
        calls.kernel(draw_layouts, *streams, self.radio, self.placement, layouts, self.stations, calls.moves)
        if self._numpy.lays_out:
            calls.python(self._numpy.lay_out, scene, calls.moves)

    def _move_users(self, calls: Calls, scene: Scene) -> None:
        if (crowd := self.crowd) is None:
            return
        layouts, known = self.layouts, self._measurements
        walk = self._walk._replace(position=layouts.users)  # A copy of a simulator has an array for each of the two.
        moving = mobility.MobilityState(self._mobility, self._tracks, walk, crowd, layouts, scene.world.queues.backlog)
        calls.kernel(mobility.move_users, self.key, self.number, moving, calls.moves)
        if self._has_own_code:
            calls.python(self._numpy.note_arrivals, scene.world, crowd)
        if "placement" in self._numpy.stages and not len(self._tracks.seconds):
            calls.python(self._numpy.place_newcomers, scene, crowd, calls.moves)
        if "path_loss" in self._numpy.stages:
            calls.python(self._numpy.renew_gains, scene, crowd, known)
        else:
            calls.kernel(mobility.renew_gains, crowd, layouts, known)
        if self._numpy.lays_out:
            calls.python(self._numpy.regroup, scene, crowd)
        calls.kernel(mobility.measure_gains, crowd, layouts, self.stations.mode, known)

    def _bring_data(self, calls: Calls, scene: Scene) -> None:
        """Video and the stages without a kernel write over their users' Poisson packets."""
        if not self._numpy.brings_all_data:
            self.traffic.bring_data(calls, self.key, self.number)
        if len(self._video.users):
            packets = self.traffic.packets, self.traffic.sizes
            calls.kernel(draw_video, self.key, self.number, self._video, self.layouts, *packets, calls.moves)
        if "traffic" in self._numpy.stages:
            calls.python(self._numpy.bring_data, scene, calls.moves)
        if self.crowd and self._users_come_and_go:
            calls.kernel(mobility.silence_the_absent, self.crowd, self.traffic.packets.waiting)

    def observe(self, calls: Calls) -> None:
        self._observer.write(calls, self.layouts, self.stations, self.crowd, self.traffic)

    def new_outcome(self) -> AnyOutcome:
        copies, stations, users = self.layouts.gain.shape
        return state.build_outcome(copies, stations, users, self._users_come_and_go, len(self._metrics))

    def outcome_of_a_reset(self) -> AnyOutcome:
        self._show_start(outcome := self.new_outcome(), np.ones(self.copies, np.bool_))
        return outcome

    def step(self, restarting: Bools | None = None, observations: Floats32 | None = None) -> AnyOutcome:
        outcome = super().step(restarting, observations)
        if restarting is not None:
            self._show_start(outcome, restarting)
        return outcome

    def _show_start(self, outcome: CellFreeOutcome, chosen: Bools) -> None:
        outcome.mode[chosen] = self.stations.mode[chosen]
        if self.crowd and self._users_come_and_go:
            outcome.present[chosen] = self.crowd.present[chosen]

    def info_of(self, outcome: AnyOutcome) -> dict[str, Any]:
        info = super().info_of(outcome)
        if not self._users_come_and_go:
            del info["present"]
        metrics = info.pop("metrics")
        return info | dict(zip(self._metrics, metrics, strict=True)) if self._metrics else info

    def is_quiet(self) -> Bools:
        if self.crowd is None or (quiet := self._quiet_slots) is None:
            return super().is_quiet()
        return np.asarray(quiet[np.minimum((self.crowd.moment * len(quiet) + 1e-9).astype(np.int64), len(quiet) - 1)])

    def gain_db(self) -> Floats:
        """The mean gains, shape (copies, U, K)."""
        return np.asarray(10 * np.log10(self.layouts.gain.swapaxes(1, 2)) + self.placement.propagation.noise_dbm)

    def channels(self) -> Complexes:
        return self._links()[1]

    def estimates(self) -> Complexes:
        return self._links()[0]

    def _links(self) -> tuple[Complexes, Complexes]:
        """The estimates and the channels, (copies, U, T). Several sub-bands make that (copies, S, U, T)."""
        self._numpy.note_queues(self.world())
        values = self._numpy.values(self.scene(), np.arange(self.copies)).as_a_trial()
        subbands = [values.in_subband(index).all_links for index in range(self.radio.subbands)]
        estimates, channels = zip(*subbands, strict=True)
        return subbands[0] if len(subbands) == 1 else (np.stack(estimates, axis=1), np.stack(channels, axis=1))

    def sample_links(self, gain: Floats, served: Bools) -> tuple[Complexes, Complexes]:
        """For a rule that plans with a model: the first n copies' channels and unit beams, with these gains (n, K, U).

        Every station transmits. The copies are of no use afterwards, but for this.
        """
        rows = np.arange(len(gain))
        self.layouts.gain[rows], self.service.served[rows], self.service.mode[rows] = gain, served, state.Mode.TRANSMIT
        self._numpy.group(self.scene(), rows)
        values = self._numpy.values(self.scene(), rows).as_a_trial()
        return values.channel, values.beams

    def scene(self) -> Scene:
        return Scene(self.world(), self.layouts, self.crowd)

    def world(self) -> World:
        return World(
            self.key,
            self.number,
            self.radio,
            self.power,
            self.layouts.gain,
            self.control,
            self.stations,
            self.service,
            self.traffic.queues,
            self.traffic.packets,
        )


def bytes_per_block(scenario: CellFreeScenario) -> int:
    """Roughly. It decides how many copies a large evaluation has, so a change here moves seeded results."""
    stations, users = scenario.station_count, scenario.user_count
    per_copy = 12 * stations * users + 48 * (stations + users)
    if Step.RADIO in steps_in_numpy(scenario):
        per_copy += _STAGED_CHANNELS * 16 * users * sum(scenario.station_antennas)
    return WIDTH * per_copy + queue_bytes_per_block(scenario)


def _bytes_per_copy(scenario: CellFreeScenario, numpy: NumPySteps) -> int:
    """For the check of the memory. What runs in NumPy has temporary arrays for all copies at once."""
    stations, users = scenario.station_count, scenario.user_count
    a_link, a_sinr = 48 if scenario.is_mobile else 32, 8
    if numpy.steps or numpy.lays_out or numpy.stages:
        a_link += 160
    if numpy.steps:
        a_sinr += 32
    total = a_link * stations * users + a_sinr * users * scenario.subbands + 150 * (stations + users)
    if Step.RADIO in numpy.steps:
        largest = max(sum(scenario.station_antennas), users)
        total += 16 * (_STAGED_CHANNELS * users * largest + 4 * stations * max(users, *scenario.station_antennas) ** 2)
    return total


def _warn_of_starvation(scenario: CellFreeScenario) -> None:
    """The default power rule gives the most to the weakest user, however useless that is."""
    best = scenario.link_snr_db.max(axis=1)
    hopeless = np.flatnonzero((best < _USELESS_SNR_DB) & (best < best.max(initial=-np.inf) - _STARVING_GAP_DB))
    sets_powers = "power" in scenario.control or scenario.has_link_powers
    if len(hopeless) and scenario.power_control == "fractional" and not sets_powers:
        warnings.warn(
            f"User {hopeless[0] + 1} has no usable path to any station. Whenever it has data, the default power rule "
            'gives it nearly all the power, and starves the others. Use power_control="equal", or leave it out with '
            'the power action: control=("mode", "power").',
            DoubtfulInputWarning,
            stacklevel=2,
        )


class _Shown(np.ndarray[Any, Any]):
    """Read-only, and it says why. What is computed from it is an ordinary array."""

    def __setitem__(self, key: Any, value: Any) -> None:
        if not self.flags.writeable:
            raise ValueError(_WAY_OUT)
        super().__setitem__(key, value)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **keywords: Any) -> Any:
        def plain(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(np.asarray(each) if isinstance(each, _Shown) else each for each in values)

        if any(isinstance(each, _Shown) and not each.flags.writeable for each in keywords.get("out", ())):
            raise ValueError(_WAY_OUT)
        keywords |= {"out": plain(keywords["out"])} if "out" in keywords else {}
        return getattr(ufunc, method)(*plain(inputs), **keywords)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _ReadOnly(property):
    def __set__(self, instance: object, value: object) -> NoReturn:
        raise AttributeError(_WAY_OUT)


class _CellFreeEnv(SimulatedEnv):
    """Its properties show the network. In a vector environment, each has the copies first."""

    _simulator: CellFreeSimulator
    _simulator_class, _decoder_class = CellFreeSimulator, Decoder
    _action_space_of, _observation_layout_of = staticmethod(action_space), staticmethod(observation_layout)
    _bytes_per_block = staticmethod(bytes_per_block)

    def _masks(self) -> Bools:
        stations = self._live("action_masks()").stations
        return action_masks(self._task.scenario_as(CellFreeScenario), stations.mode, stations.waking > 0)

    def _keep_for_pictures(self) -> Any:
        """Which stations are waking, where the users are, and who is present."""
        users, crowd = self._simulator.layouts.users.copy(), self._simulator.crowd
        present = crowd.present.copy() if crowd else np.ones(users.shape, np.bool_)
        return self._simulator.stations.waking > 0, users, present

    def _draw(self, kept: Any, outcome: AnyOutcome, copy: int) -> NDArray[np.uint8]:
        from dmimo_gym.cell_free import picture  # Matplotlib is slow to import.

        simulator = self._simulator
        has_served = bool(simulator.frame_numbers()[copy] > simulator.layouts.start[copy])
        if not has_served:  # Before an episode's first frame, the network is shown as it stands.
            kept = self._keep_for_pictures()
        snapshot = picture.take_snapshot(simulator.world(), simulator.layouts, kept, outcome, copy, has_served)
        return picture.draw_frame(self._task.scenario_as(CellFreeScenario), snapshot)

    def _shown(self, batch: NDArray[Any]) -> Any:
        array = self._own_rows(batch).view(_Shown)
        array.flags.writeable = False
        return array

    @_ReadOnly
    def gain_db(self) -> Floats:
        """The mean gains, users by stations."""
        gains: Floats = self._shown(self._live("gain_db").gain_db())
        return gains

    @_ReadOnly
    def station_positions(self) -> Floats:
        """In metres, (K, 2). With `gain_db`, they play no part."""
        positions: Floats = self._shown(as_points(self._live("station_positions").layouts.stations))
        return positions

    @_ReadOnly
    def user_positions(self) -> Floats:
        """In metres, (U, 2). That of an empty slot means nothing."""
        positions: Floats = self._shown(as_points(self._live("user_positions").layouts.users))
        return positions

    @property
    def channel_estimate(self) -> Complexes:
        """What the stations will know of `channel`. In both, |h|^2 x mW is a signal-to-noise ratio."""
        estimate: Complexes = self._own_rows(self._live("channel_estimate").estimates())
        return estimate


class CellFreeEnv(_CellFreeEnv, SingleEnv):
    """Choose in every frame each station's mode, so that the network draws little power and data is almost never late.

    - Observation: the links' mean gains, the stations' modes, and the queues. The fading is not in it.
    - Action: for each station, 0 deep sleep, 1 light sleep, 2 ready or 3 transmit. `control` adds powers and clusters.
    - Reward: -(watts / a station's watts at full load + delay_weight x the users in violation).
    - Each episode has a new layout, starts with every station ready, and never terminates.

    docs/cell-free.md has the details.

        env = gym.make("DMIMO-CellFree-v0", stations=24, users=12)
    """


class CellFreeVectorEnv(_CellFreeEnv, NativeVectorEnv):
    """Many copies of `CellFreeEnv` in one compiled loop. `gym.make_vec` makes it."""
