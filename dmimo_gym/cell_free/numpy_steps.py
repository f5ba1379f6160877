"""The steps of a reset and of a frame that run in NumPy. Each reads and writes the same arrays as its kernel."""

import itertools
import math
import warnings
from functools import cached_property

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.cell_free import stages
from dmimo_gym.cell_free.kernels import Step, World
from dmimo_gym.cell_free.layouts import MOST_LOG_SNR, MOST_PILOT_SNR
from dmimo_gym.cell_free.mobility import Crowd, Measurements
from dmimo_gym.cell_free.scenario import SYMBOLS_PER_BLOCK, CellFreeScenario
from dmimo_gym.cell_free.stage_calls import Kept, NetworkValues, Scene
from dmimo_gym.cell_free.stage_state import Memories
from dmimo_gym.cell_free.state import POWER_PARTS, READY, SLEEPING, TRANSMITTING, WAKING, CellFreeOutcome
from dmimo_gym.checks import NO_PATH_DB
from dmimo_gym.compiled.lanes import by_copy
from dmimo_gym.core.calls import Move
from dmimo_gym.core.own_code import OwnStage
from dmimo_gym.core.queues import SERVED
from dmimo_gym.readers.formats.source import DoubtfulInputWarning

_PART_OF_MODE = np.array([SLEEPING, SLEEPING, READY, TRANSMITTING])
# After so many frames of so many entries in all, a fading's mean power is judged. Outside this range it is doubted.
_FADING_FRAMES, _FADING_ENTRIES, _UNIT_POWER = 50, 20_000, (0.75, 1.3)


def steps_in_numpy(scenario: CellFreeScenario) -> list[Step]:
    needed = {
        Step.RADIO: bool(scenario.radio_changes) or scenario.has_clusters,
        Step.LINK: "link" in scenario.stages_without_kernel or scenario.has_own_pilots,
        Step.POWER: "power_model" in scenario.stages_without_kernel,
        Step.METRICS: bool(scenario.metrics or scenario.reward),
    }
    return [step for step, is_needed in needed.items() if is_needed]


def resets_in_numpy(scenario: CellFreeScenario) -> bool:
    """Where the network changes, a kernel has the built-in path losses."""
    is_drawn_here = "path_loss" in scenario.stages_without_kernel or not scenario.is_mobile
    has_own_layouts = scenario.placement != "uniform" or (is_drawn_here and scenario.path_loss != "microcell")
    return has_own_layouts or scenario.shares_pilots or scenario.clusters != "all"


class NumPySteps:
    """Stages are called only with the copies that they concern."""

    def __init__(self, scenario: CellFreeScenario, copies: int) -> None:
        self._scenario, self.stages = scenario, scenario.stages_without_kernel
        self.steps, self.lays_out = steps_in_numpy(scenario), resets_in_numpy(scenario)
        self.brings_all_data = bool(scenario.users_with_numpy_traffic.all())
        self._copies = copies
        self._values: NetworkValues | None = None  # Of the frame that is being served.
        self._fading_power, self._fading_frames = 0.0, 0

    @cached_property
    def kept(self) -> Kept:
        """It is made at its first use, after the check of the memory."""
        shape = self._copies, self._scenario.user_count
        pilot = np.tile(np.arange(shape[1]), (shape[0], 1))
        return Kept(pilot, np.zeros(shape, np.uint64), np.zeros(shape), np.zeros(shape), Memories(self._copies))

    def values(self, scene: Scene, rows: Ints) -> NetworkValues:
        return NetworkValues(self._scenario, scene, self.kept, rows)

    def forget(self, moves: Ints) -> None:
        self.kept.memories.forget(np.flatnonzero(moves[:, 0] > Move.STEP))

    def note_arrivals(self, world: World, crowd: Crowd) -> None:
        np.copyto(self.kept.arrivals, by_copy(world.number, self._copies)[:, None], where=crowd.is_new)

    def note_queues(self, world: World) -> None:
        """As the next action finds them."""
        queues, waiting = world.queues, world.packets.waiting
        frames = queues.backlog + waiting[:, :, 0]
        if not self._scenario.has_target:
            self.kept.backlog_bytes = np.where(frames > 0, np.inf, 0.0)
            return
        self.kept.backlog_bytes = frames * queues.load_kbps * queues.frame_ms / 8
        oldest = waiting.shape[2] - 1 - np.argmax(waiting[:, :, ::-1] > 0, axis=2)
        self.kept.age_ms = queues.frame_ms * oldest * (frames > 0)

    def lay_out(self, scene: Scene, moves: Ints) -> None:
        """It follows the kernel, which has drawn the default layout and the links' Gaussians."""
        scenario, layouts, rows = self._scenario, scene.layouts, np.flatnonzero(moves[:, 0] > Move.STEP)
        if len(rows) == 0:
            return
        if scenario.placement != "uniform":
            stations, users = self.values(scene, rows).run("placement")
            layouts.stations[rows], layouts.users[rows] = stations @ (1, 1j), users @ (1, 1j)
        if scenario.is_mobile:  # The gains follow once it is known who is present.
            return
        if scenario.has_own_layouts:
            layouts.gain[rows] = self._gains(self.values(scene, rows))
            log_snr = np.minimum(np.log1p(layouts.gain[rows] * scenario.transmit_mw), MOST_LOG_SNR)
            layouts.log_snr[rows] = log_snr.reshape(len(rows), -1)
        self.group(scene, rows)

    def place_newcomers(self, scene: Scene, crowd: Crowd, moves: Ints) -> None:
        """Each takes the position that the placement now gives its slot."""
        if len(rows := np.flatnonzero(crowd.is_new.any(axis=1) & (moves[:, 0] == Move.STEP))):
            users, positions = scene.layouts.users, self.values(scene, rows).newcomers_positions()
            users[rows] = np.where(crowd.is_new[rows], positions @ (1, 1j), users[rows])

    def renew_gains(self, scene: Scene, crowd: Crowd, known: Measurements) -> None:
        if len(rows := np.flatnonzero(crowd.is_renewed.any(axis=1))) == 0:
            return
        values, is_renewed = self.values(scene, rows), crowd.is_renewed[rows, None]
        # The trial comes first, so that both find the stage's memory as it was.
        plain = [(known.plain_gain, values.without_shadowing())] if known.needs_awake else []
        for gains, own in (*plain, (scene.layouts.gain, values)):
            new = np.where(crowd.present[rows, None], self._gains(own), known.gain_range[0])
            gains[rows] = np.where(is_renewed, new, gains[rows])

    def regroup(self, scene: Scene, crowd: Crowd) -> None:
        if len(rows := np.flatnonzero(crowd.is_renewed.any(axis=1))):
            self.group(scene, rows)

    def _gains(self, values: NetworkValues) -> Floats:
        """Over the noise, per mW. Shape (n, K, U)."""
        scenario = self._scenario
        shadowing_db = 0.0 if scenario.path_loss == "umi" else scenario.shadowing_db
        gain_db = np.maximum(shadowing_db * values.shadowing - values.path_loss(), NO_PATH_DB)
        gain = np.minimum(10 ** ((gain_db - scenario.noise_dbm) / 10), MOST_PILOT_SNR / scenario.pilot_mw)
        return np.asarray(gain.swapaxes(1, 2))

    def group(self, scene: Scene, rows: Ints) -> None:
        """Assign the pilots and the clusters."""
        scenario, pilot, cluster = self._scenario, self.kept.pilot, scene.world.control.cluster
        gain = scene.layouts.gain[rows].swapaxes(1, 2)
        if scenario.has_own_pilots:
            pilot[rows] = self.values(scene, rows).run("pilots")
        else:
            pilot[rows] = stages.assign_pilots(gain, scenario.pilot_count)
        if isinstance(scenario.clusters, OwnStage):
            cluster[rows] = self.values(scene, rows).run("clusters")
        elif scenario.clusters == "per-pilot":
            cluster[rows] = stages.clusters_per_pilot(gain, pilot[rows])
        elif isinstance(scenario.clusters, int):
            cluster[rows] = stages.strongest_stations(gain, scenario.clusters)

    def bring_data(self, scene: Scene, moves: Ints) -> None:
        if len(rows := np.flatnonzero(moves[:, 0] != Move.STAY)) == 0:
            return
        scenario, values = self._scenario, self.values(scene, rows)
        bytes_per_frame = np.array(scenario.load_kbps) * scenario.frame_ms / 8
        for name in dict.fromkeys(itertools.compress(scenario.traffic_by_user, scenario.users_with_numpy_traffic)):
            arrived = values.run("traffic", scenario.traffic if name == "own" else name) / bytes_per_frame
            users = np.flatnonzero(scenario.users_with(name))
            scene.world.packets.waiting[rows[:, None], users, 0] = arrived[:, users]

    def take(self, step: Step, scene: Scene, moves: Ints, outcome: CellFreeOutcome) -> None:
        if len(rows := np.flatnonzero(moves[:, 0] == Move.STEP)) == 0:
            return
        world, values = scene.world, self._values if step != self.steps[0] else None
        self._values = None
        if step == Step.RADIO:
            values = self._transmit(self.values(scene, rows), world, rows)
        else:
            values = values or self.values(scene, rows).in_subband(self._scenario.subbands - 1)
            values.sinr = world.service.sinr[rows].reshape(len(rows), -1, self._scenario.subbands)
            values.radiated_mw = world.service.load[rows] * self._scenario.transmit_mw
            values.airtime = world.service.airtime[rows]
            values.rate_kbps = world.service.nats[rows] * world.radio.loads_per_nat * world.queues.load_kbps
        if step == Step.LINK:
            self._link(values, world, rows)
        elif step == Step.POWER:
            self._draw_power(values, world, rows)
        elif step == Step.METRICS:
            self._measure(values, world, rows, outcome)
        self._values = values if step != self.steps[-1] else None

    def _link(self, values: NetworkValues, world: World, rows: Ints) -> None:
        world.service.nats[rows] = math.log(2) * values.run("link") * values.served
        if self._scenario.has_own_pilots:
            data_share = 1 - stages.pilot_counts(values.net("link")) / SYMBOLS_PER_BLOCK
            world.service.nats[rows] *= data_share[:, None] / self._scenario.data_share

    def _measure(self, values: NetworkValues, world: World, rows: Ints, outcome: CellFreeOutcome) -> None:
        values.power_w, values.violation = outcome.power_w[rows], outcome.violation[rows]
        values.delivered_kbps = world.queues.data[SERVED, rows] * world.queues.load_kbps
        for index, (name, function) in enumerate((self._scenario.metrics or {}).items()):
            outcome.metrics[index, rows] = values.run("metrics", function, metric=name)
        if self._scenario.reward:
            outcome.reward[rows] = values.run("reward")

    def _transmit(self, whole_band: NetworkValues, world: World, rows: Ints) -> NetworkValues:
        """Returns the values of the last sub-band."""
        subbands = self._scenario.subbands
        for subband in range(subbands):
            values = whole_band.in_subband(subband)
            net = values.net("power_control")
            values.all_links, values.beams  # noqa: B018  # Now, so that an error of one stage is not blamed on a later one.
            if self._scenario.has_link_powers:
                power_mw = values.beam_length**2
            else:
                power_mw = stages.as_transmitted(net, values.run("power_control"), world.control.power[rows])
            world.service.sinr[rows, subband::subbands] = stages.sinr(net, power_mw)
            world.service.load[rows] += stages.radiated_mw(net, power_mw) / (self._scenario.transmit_mw * subbands)
        if isinstance(self._scenario.fading, OwnStage):
            self._watch_fading(values)
        return values

    def _draw_power(self, values: NetworkValues, world: World, rows: Ints) -> None:
        service = world.service
        watts, part = values.run("power_model"), np.where(service.is_waking[rows], WAKING, _PART_OF_MODE[values.mode])
        parts = np.stack([np.sum(watts * (part == index), axis=1) for index in range(len(POWER_PARTS))], axis=1)
        parts[:, WAKING] += service.wake_w[rows].sum(axis=1)
        world.stations.power_w[rows] = parts

    def _watch_fading(self, values: NetworkValues) -> None:
        """A forgotten square root of 2 would be 3 dB on every link."""
        needed = max(_FADING_FRAMES, _FADING_ENTRIES / values.fading[0].size)
        if self._fading_frames >= needed:
            return
        if not len(entries := values.fading[values.fading != 0]):  # Zeros are antennas or links that are switched off.
            return
        self._fading_power += np.mean(np.abs(entries) ** 2) * values.copies
        self._fading_frames += values.copies
        mean = self._fading_power / self._fading_frames
        if self._fading_frames >= needed and not _UNIT_POWER[0] < mean < _UNIT_POWER[1]:
            warnings.warn(
                f"The entries of the fading stage {self._scenario.fading!r} have a mean power of {mean:.2g}, not 1. "
                "The environment applies the mean gains itself, and its channel estimates assume them.",
                DoubtfulInputWarning,
                stacklevel=2,
            )
