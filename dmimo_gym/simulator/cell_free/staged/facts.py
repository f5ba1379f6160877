"""What `net` shows: some copies at one moment. The costly parts are worked out when a stage first reads them."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_gym import stages
from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.compiled.lanes import COMPLEX_LANES, WORD_LANES, by_copy, lane_zeros, to_lanes
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.simulator.cell_free.downlink import draw_all_links
from dmimo_gym.simulator.cell_free.service import World
from dmimo_gym.simulator.cell_free.staged.draws import Draws
from dmimo_gym.simulator.cell_free.staged.results import checked_result
from dmimo_gym.simulator.cell_free.state import Layouts, Mode
from dmimo_gym.simulator.state import Stream
from dmimo_gym.stages import channels
from dmimo_gym.stages.network import STAGES, Network

_PILOT_NOISE = len(STAGES)  # Its place among the stages' streams.
_NO_SIGHT = 8.0  # A Gaussian whose distribution function is just under 1.


class Facts:
    """It holds copies of the simulator's arrays, so a `net` that a stage keeps stays true."""

    sinr: Floats
    radiated_mw: Floats
    airtime: Floats
    rate_kbps: Floats

    def __init__(self, scenario: CellFreeScenario, world: World, layouts: Layouts, pilot: Ints, rows: Ints) -> None:
        self.scenario, self.copies = scenario, len(rows)
        self._radio, self._subband = world.radio, 0
        self._keys, self._numbers = (each["lanes"].ravel()[rows] for each in (world.key, world.number))
        self.stations, self.users = (as_points(each[rows]) for each in (layouts.stations, layouts.users))
        shadow = layouts.shadow[rows].swapaxes(1, 2)
        self.shadowing, self.sight = shadow.real, shadow.imag
        self.frame = self._numbers.astype(np.int64) - layouts.start[rows]
        self.phase = layouts.phase[rows]
        self.gain = layouts.gain[rows].swapaxes(1, 2)
        self.pilot = pilot[rows]
        self.mode = world.frame.mode[rows]
        self.served = world.frame.served[rows]
        has_clusters = world.control.cluster.shape[1] > 0
        self.cluster = world.control.cluster[rows] if has_clusters else np.ones(self.gain.shape, np.bool_)

    def in_subband(self, subband: int) -> Self:
        """It must be taken before anything of the channel is read."""
        other = copy.copy(self)
        other._subband = subband
        return other

    def without_shadowing(self) -> Self:
        """Nor does any link have a line of sight that is left to chance."""
        other = copy.copy(self)
        other.shadowing, other.sight = np.zeros_like(self.shadowing), np.full_like(self.sight, _NO_SIGHT)
        return other

    def net(self, stage: str, stream: int | None = None) -> Network:
        stream = STAGES.index(stage) if stream is None else stream
        after_channel = 2 * self.gain.shape[1] * len(self.station_of) + Stream.STAGES.value
        call = self._subband * (_PILOT_NOISE + 1) + stream
        # As users move, the path loss is asked again. What it draws must stay, or every link would flicker.
        numbers = self._numbers - self.frame.astype(np.uint64) if stage == "path_loss" else self._numbers
        return Network(stage, self, Draws(self._keys, numbers, after_channel, call))

    def run(self, stage: str) -> Any:
        function = getattr(self.scenario, stage)
        if isinstance(function, str):
            return getattr(stages, function.replace("-", "_"))(self.net(stage))
        try:
            result = function(self.net(stage))
        except Exception as error:
            error.add_note(f"This happened in the {stage} stage {function!r}.")
            raise
        return checked_result(self.scenario, stage, self.copies, result)

    @cached_property
    def station_of(self) -> Ints:
        return np.repeat(np.arange(len(self.scenario.station_antennas)), self.scenario.station_antennas)

    @cached_property
    def distance_m(self) -> Floats:
        return np.asarray(np.linalg.norm(self.users[:, :, None] - self.stations[:, None], axis=3))

    @cached_property
    def transmitting(self) -> Bools:
        return np.asarray(self.mode == Mode.TRANSMIT)

    @cached_property
    def serving(self) -> Bools:
        return np.asarray(self.cluster & self.served[:, :, None] & self.transmitting[:, None, :])

    @cached_property
    def error_variance(self) -> Floats:
        return channels.error_variances(self.net("fading"))

    @cached_property
    def fading(self) -> Complexes:
        return np.asarray(self.run("fading"))

    @cached_property
    def all_links(self) -> tuple[Complexes, Complexes]:
        """The estimate of every entry, and the channel."""
        if self.scenario.fading != "rayleigh" or derived.shares_pilots(self.scenario):
            channel = np.sqrt(self.gain)[:, :, self.station_of] * self.fading
            return channels.estimates(self.net("fading", _PILOT_NOISE), channel), channel
        # The kernels' own numbers, so that a change to a later stage leaves the channels of a seed as they are.
        keys, numbers = to_lanes(self._keys, WORD_LANES), to_lanes(self._numbers, WORD_LANES)
        shape = (len(keys), self.gain.shape[1], len(self.station_of))
        estimate, channel = lane_zeros(shape, COMPLEX_LANES), lane_zeros(shape, COMPLEX_LANES)
        gain = np.ascontiguousarray(self.gain.swapaxes(1, 2))
        draw_all_links(keys, numbers, self._radio, gain, self._subband, estimate, channel)
        return by_copy(estimate, self.copies), by_copy(channel, self.copies)

    @property
    def channel(self) -> Complexes:
        return self.all_links[1]

    @cached_property
    def estimate(self) -> Complexes:
        return np.asarray(self.all_links[0] * (self.served[:, :, None] & self.transmitting[:, None, self.station_of]))

    @cached_property
    def _unit_beams(self) -> tuple[Complexes, Floats]:
        beams = self.run("precoder") * self.serving.swapaxes(1, 2)[:, self.station_of]
        length = np.sqrt(np.ones(beams.shape[1]) @ (beams.real**2 + beams.imag**2))
        beams *= np.divide(1, length, out=np.zeros_like(length), where=length > 0)[:, None, :]
        return beams, length

    @property
    def beams(self) -> Complexes:
        return self._unit_beams[0]

    @property
    def beam_length(self) -> Floats:
        return self._unit_beams[1]


def as_points(positions: Complexes) -> NDArray[np.float64]:
    return np.stack([positions.real, positions.imag], axis=-1)
