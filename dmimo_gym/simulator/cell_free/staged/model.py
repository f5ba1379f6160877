"""The steps of a reset and of a frame that run in NumPy. Each reads and writes the same arrays as its kernel."""

import math
import warnings

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.checks import NO_PATH_DB
from dmimo_gym.options.own_stage import OwnStage
from dmimo_gym.readers.formats.source import DoubtfulInputWarning
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.simulator.cell_free.crowd.state import Crowd, Measurements
from dmimo_gym.simulator.cell_free.layouts import MOST_LOG_SNR, MOST_PILOT_SNR
from dmimo_gym.simulator.cell_free.service import Step, World
from dmimo_gym.simulator.cell_free.staged.facts import Facts
from dmimo_gym.simulator.cell_free.state import POWER_PARTS, READY, SLEEPING, TRANSMITTING, WAKING, Layouts
from dmimo_gym.simulator.state import Move
from dmimo_gym.stages import layout, powers

_PART_OF_MODE = np.array([SLEEPING, SLEEPING, READY, TRANSMITTING])
# After so many frames of so many entries in all, a fading's mean power is judged. Outside this range it is doubted.
_FADING_FRAMES, _FADING_ENTRIES, _UNIT_POWER = 50, 20_000, (0.75, 1.3)


def steps_in_numpy(scenario: CellFreeScenario) -> list[Step]:
    needed = {
        Step.RADIO: bool(derived.radio_changes(scenario)) or derived.has_clusters(scenario),
        Step.LINK: isinstance(scenario.link, OwnStage),
        Step.POWER: isinstance(scenario.power_model, OwnStage),
    }
    return [step for step, is_needed in needed.items() if is_needed]


def resets_in_numpy(scenario: CellFreeScenario) -> bool:
    """Where the network changes, a kernel has the built-in path losses."""
    is_drawn_here = isinstance(scenario.path_loss, OwnStage) or not derived.is_mobile(scenario)
    has_own_layouts = scenario.placement != "uniform" or (is_drawn_here and scenario.path_loss != "microcell")
    return has_own_layouts or derived.shares_pilots(scenario) or scenario.clusters != "all"


class StagedModel:
    """Stages are called only with the copies that they concern."""

    def __init__(self, scenario: CellFreeScenario, copies: int) -> None:
        self._scenario = scenario
        self._pilot = np.tile(np.arange(len(scenario.load_kbps)), (copies, 1))
        self._facts: Facts | None = None  # Of the frame that is being served.
        self._fading_power, self._fading_frames = 0.0, 0

    def facts(self, world: World, layouts: Layouts, rows: Ints) -> Facts:
        return Facts(self._scenario, world, layouts, self._pilot, rows)

    def lay_out(self, world: World, layouts: Layouts, moves: Ints) -> None:
        """It follows the kernel, which has drawn the default layout and the links' Gaussians."""
        scenario, rows = self._scenario, np.flatnonzero(moves[:, 0] > Move.STEP)
        if len(rows) == 0:
            return
        if scenario.placement != "uniform":
            stations, users = self.facts(world, layouts, rows).run("placement")
            layouts.stations[rows], layouts.users[rows] = stations @ (1, 1j), users @ (1, 1j)
        if derived.is_mobile(scenario):  # The gains follow once it is known who is present.
            return
        if derived.has_own_layouts(scenario):
            layouts.gain[rows] = self._gains(self.facts(world, layouts, rows))
            log_snr = np.minimum(np.log1p(layouts.gain[rows] * scenario.transmit_mw), MOST_LOG_SNR)
            layouts.log_snr[rows] = log_snr.reshape(len(rows), -1)
        self._group(world, layouts, rows)

    def place_newcomers(self, world: World, layouts: Layouts, crowd: Crowd, moves: Ints) -> None:
        """Each takes its own place's position in a new layout."""
        if len(rows := np.flatnonzero(crowd.is_new.any(axis=1) & (moves[:, 0] == Move.STEP))):
            _, users = self.facts(world, layouts, rows).run("placement")
            layouts.users[rows] = np.where(crowd.is_new[rows], users @ (1, 1j), layouts.users[rows])

    def renew_gains(self, world: World, layouts: Layouts, crowd: Crowd, known: Measurements) -> None:
        if len(rows := np.flatnonzero(crowd.is_renewed.any(axis=1))) == 0:
            return
        facts, is_renewed = self.facts(world, layouts, rows), crowd.is_renewed[rows, None]
        for gains in (layouts.gain, known.plain_gain) if known.needs_awake else (layouts.gain,):
            new = np.where(crowd.present[rows, None], self._gains(facts), known.gain_range[0])
            gains[rows] = np.where(is_renewed, new, gains[rows])
            facts = facts.without_shadowing()

    def regroup(self, world: World, layouts: Layouts, crowd: Crowd) -> None:
        if len(rows := np.flatnonzero(crowd.is_renewed.any(axis=1))):
            self._group(world, layouts, rows)

    def _gains(self, facts: Facts) -> Floats:
        """Over the noise, per mW. Shape (n, K, U)."""
        scenario = self._scenario
        shadowing_db = 0.0 if scenario.path_loss == "umi" else scenario.shadowing_db
        gain_db = np.maximum(shadowing_db * facts.shadowing - facts.run("path_loss"), NO_PATH_DB)
        gain = np.minimum(10 ** ((gain_db - derived.noise_dbm(scenario)) / 10), MOST_PILOT_SNR / scenario.pilot_mw)
        return np.asarray(gain.swapaxes(1, 2))

    def _group(self, world: World, layouts: Layouts, rows: Ints) -> None:
        """Assign the pilots and the clusters."""
        scenario = self._scenario
        gain = layouts.gain[rows].swapaxes(1, 2)
        self._pilot[rows] = layout.assign_pilots(gain, derived.pilot_count(scenario))
        if scenario.clusters == "per-pilot":
            world.control.cluster[rows] = layout.clusters_per_pilot(gain, self._pilot[rows])
        elif isinstance(scenario.clusters, int):
            world.control.cluster[rows] = layout.strongest_stations(gain, scenario.clusters)

    def bring_data(self, world: World, layouts: Layouts, moves: Ints) -> None:
        if len(rows := np.flatnonzero(moves[:, 0] != Move.STAY)):
            bytes_per_frame = np.array(self._scenario.load_kbps) * self._scenario.frame_ms / 8
            world.packets.waiting[rows, :, 0] = self.facts(world, layouts, rows).run("traffic") / bytes_per_frame

    def take(self, step: Step, world: World, layouts: Layouts, moves: Ints) -> None:
        if len(rows := np.flatnonzero(moves[:, 0] == Move.STEP)) == 0:
            return
        steps = steps_in_numpy(self._scenario)
        facts = self._facts if step != steps[0] else None
        self._facts = None
        if step == Step.RADIO:
            facts = self._transmit(self.facts(world, layouts, rows), world, rows)
        else:
            facts = facts or self.facts(world, layouts, rows).in_subband(self._scenario.subbands - 1)
            facts.sinr = world.frame.sinr[rows].reshape(len(rows), -1, self._scenario.subbands)
            if step == Step.LINK:
                world.frame.nats[rows] = math.log(2) * facts.run("link") * facts.served
            else:
                self._draw_power(facts, world, rows)
        self._facts = facts if step != steps[-1] else None

    def _transmit(self, whole_band: Facts, world: World, rows: Ints) -> Facts:
        """Returns the facts of the last sub-band."""
        subbands = self._scenario.subbands
        for subband in range(subbands):
            facts = whole_band.in_subband(subband)
            net = facts.net("power_control")
            facts.all_links, facts.beams  # noqa: B018  # Now, so that an error of one stage is not blamed on a later one.
            power_mw = powers.as_transmitted(net, facts.run("power_control"), world.control.power[rows])
            world.frame.sinr[rows, subband::subbands] = powers.sinr(net, power_mw)
            world.frame.load[rows] += powers.radiated_mw(net, power_mw) / (self._scenario.transmit_mw * subbands)
        if isinstance(self._scenario.fading, OwnStage):
            self._watch_fading(facts)
        return facts

    def _draw_power(self, facts: Facts, world: World, rows: Ints) -> None:
        frame = world.frame
        facts.radiated_mw = frame.load[rows] * self._scenario.transmit_mw
        facts.airtime = frame.airtime[rows]
        facts.rate_kbps = frame.nats[rows] * world.radio.loads_per_nat * world.queues.load_kbps
        watts, part = facts.run("power_model"), np.where(frame.is_waking[rows], WAKING, _PART_OF_MODE[facts.mode])
        parts = np.stack([np.sum(watts * (part == index), axis=1) for index in range(len(POWER_PARTS))], axis=1)
        parts[:, WAKING] += frame.wake_w[rows].sum(axis=1)
        world.stations.power_w[rows] = parts

    def _watch_fading(self, facts: Facts) -> None:
        """A forgotten square root of 2 would be 3 dB on every link."""
        needed = max(_FADING_FRAMES, _FADING_ENTRIES / facts.fading[0].size)
        if self._fading_frames >= needed:
            return
        self._fading_power += np.mean(np.abs(facts.fading) ** 2) * facts.copies
        self._fading_frames += facts.copies
        mean = self._fading_power / self._fading_frames
        if self._fading_frames >= needed and not _UNIT_POWER[0] < mean < _UNIT_POWER[1]:
            warnings.warn(
                f"The entries of the fading stage {self._scenario.fading!r} have a mean power of {mean:.2g}, not 1. "
                "The environment applies the mean gains itself, and its channel estimates assume them.",
                DoubtfulInputWarning,
                stacklevel=2,
            )
