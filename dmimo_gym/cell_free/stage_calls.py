"""Calling one stage: the values that `net` shows it, and the checks of its result."""

import copy
import reprlib
import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints, Words
from dmimo_gym.cell_free import stages
from dmimo_gym.cell_free.downlink import draw_all_links
from dmimo_gym.cell_free.kernels import World
from dmimo_gym.cell_free.mobility import Crowd
from dmimo_gym.cell_free.network import STAGES, Draw, Network
from dmimo_gym.cell_free.scenario import SYMBOLS_PER_BLOCK, CellFreeScenario
from dmimo_gym.cell_free.stage_state import Draws, Memories, MixedDraws, Recall, StayDraws, parts_of_a_draw
from dmimo_gym.cell_free.stages import error_variances, estimates
from dmimo_gym.cell_free.state import Layouts, Mode
from dmimo_gym.checks import MAX_COORDINATE_M, NO_PATH_DB
from dmimo_gym.compiled.jit import writable
from dmimo_gym.compiled.lanes import by_copy, lane_zeros, to_lanes
from dmimo_gym.compiled.vector_types import COMPLEX_LANES, WORD_LANES
from dmimo_gym.core.calls import Stream
from dmimo_gym.readers.formats.source import DoubtfulInputWarning

# The places of the stages' random numbers, which are part of every seeded result. A sub-band has the first nine anew.
_CALLS = {stage: index for index, stage in enumerate([*STAGES[: STAGES.index("metrics")], "pilot noise"])}
_FIRST_NAMED_CALL = 2**32  # Any other goes by its name, so that one more metric changes no other.
_NO_SIGHT = 8.0  # A Gaussian whose distribution function is just under 1.
# Nothing physical is larger, and products of such numbers still fit a float.
_LARGEST = 1e100
_WHEN_IDLE = " Mind the users who are not served, and the frames in which no station transmits: give 0 there."
_WHOSE_DRAW = (
    "The path_loss stage {!r} draws along one axis of length U = K. Those numbers are taken to be the users', so each "
    "is new for a newcomer. If they are the stations', draw K + 1 of them and drop the last."
)
_OTHER_STATIONS = (
    "The placement stage {!r} gave a newcomer other stations than the episode has, so its users cannot be placed "
    "around the real ones. Draw with net.normal and net.uniform, or keep the stations in net.memory."
)


class Scene(NamedTuple):
    """The simulator's arrays."""

    world: World
    layouts: Layouts
    crowd: Crowd | None


@dataclass
class Kept:
    """What the stages in NumPy need besides. Each array has a row for every copy, and the shape (copies, U)."""

    pilot: Ints
    arrivals: Words  # The number of the frame in which each user came.
    backlog_bytes: Floats  # This and the next are from before the service of the frame.
    age_ms: Floats
    memories: Memories

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


class NetworkValues:
    """It holds copies of the simulator's arrays, so a `net` that a stage keeps stays true."""

    sinr: Floats
    radiated_mw: Floats
    airtime: Floats
    rate_kbps: Floats
    power_w: Floats
    delivered_kbps: Floats
    violation: Bools

    def __init__(self, scenario: CellFreeScenario, scene: Scene, kept: Kept, rows: Ints) -> None:
        world, layouts, crowd = scene
        self.scenario, self.copies = scenario, len(rows)
        self._radio, self._subband = world.radio, 0
        self._rows, self._memories, self._remembers = rows, kept.memories, True
        self._keys, self._numbers = (each["lanes"].ravel()[rows] for each in (world.key, world.number))
        self.stations, self.users = (as_points(each[rows]) for each in (layouts.stations, layouts.users))
        shadow = layouts.shadow[rows].swapaxes(1, 2)
        self.shadowing, self.sight = shadow.real, shadow.imag
        self.frame = self._numbers.astype(np.int64) - layouts.start[rows]
        self.phase = layouts.phase[rows]
        self.gain = layouts.gain[rows].swapaxes(1, 2)
        self.pilot, self._arrivals = kept.pilot[rows], kept.arrivals[rows]
        self.backlog_bytes, self.age_ms = kept.backlog_bytes[rows], kept.age_ms[rows]
        self.present = crowd.present[rows] if crowd else np.ones(self.pilot.shape, np.bool_)
        self.is_new = self.present & ((self._arrivals == self._numbers[:, None]) | (self.frame[:, None] == 0))
        self.action, self._link_power = world.control.own_action[rows], world.control.link_power[rows]
        self.mode = world.service.mode[rows]
        self.served = world.service.served[rows]
        has_clusters = world.control.cluster.shape[1] > 0
        self.cluster = world.control.cluster[rows] if has_clusters else np.ones(self.gain.shape, np.bool_)

    def in_subband(self, subband: int) -> Self:
        """It must be taken before anything of the channel is read."""
        other = copy.copy(self)
        other._subband = subband
        return other

    def as_a_trial(self) -> Self:
        """What its stages write into their memories is thrown away."""
        other = copy.copy(self)
        other._remembers = False
        return other

    def without_shadowing(self) -> Self:
        """A trial in which no link has a line of sight that is left to chance either."""
        other = self.as_a_trial()
        other.shadowing, other.sight = np.zeros_like(self.shadowing), np.full_like(self.sight, _NO_SIGHT)
        return other

    def draws(self, name: str, of_the_reset: bool = False) -> Draws:
        """For one call of the stage or the metric of this name. They are this frame's, or else the reset's."""
        after_channel = 2 * self.gain.shape[1] * len(self.station_of) + Stream.STAGES.value
        call = _FIRST_NAMED_CALL + zlib.crc32(name.encode(errors="replace"))
        if name in _CALLS:
            call = self._subband * len(_CALLS) + _CALLS[name]
        numbers = self._numbers - self.frame.astype(np.uint64) if of_the_reset else self._numbers
        return Draws(self._keys, numbers, after_channel, call)

    def net(self, stage: str, draw: Draw | None = None, recall: Recall | None = None) -> Network:
        return Network(stage, self, draw or self.draws(stage), recall)

    def run(self, stage: str, function: Any = None, draw: Draw | None = None, metric: str = "") -> Any:
        """`function` is the scenario's by default. A name stands for the function of that name in `stages.py`."""
        function = function or getattr(self.scenario, stage)
        if isinstance(function, str):
            return getattr(stages, function.replace("-", "_"))(self.net(stage, draw))
        name, role = (f"metric {metric!r}", "from") if metric else (stage, "stage")
        recall = Recall(self._memories, (name, self._subband), self._rows)
        try:
            result = function(self.net(stage, draw or self.draws(name), recall))
        except Exception as error:
            error.add_note(f"This happened in the {name} {role} {function!r}.")
            raise
        if self._remembers:
            recall.keep()
        return checked_result(self.scenario, stage, f"The {name} {role} {function!r}", self.copies, result)

    def path_loss(self) -> Floats:
        draws: Any = self.draws("path_loss", of_the_reset=True)
        if self.scenario.users_come_and_go:
            draws = StayDraws(draws, self._arrivals, self.scenario.station_count)
        losses: Floats = self.run("path_loss", draw=draws)
        if getattr(draws, "is_in_doubt", False):
            warnings.warn(_WHOSE_DRAW.format(self.scenario.path_loss), DoubtfulInputWarning, stacklevel=2)
        return losses

    def newcomers_positions(self) -> Floats:
        """From the placement, with the reset's own random numbers wherever new ones would move a station."""
        trial, is_new = self.as_a_trial(), dict[int, Bools]()

        def keeps_stations(draw: Draw) -> Bools:
            stations, _ = trial.run("placement", draw=draw)
            return np.asarray(np.all(stations == self.stations, axis=(1, 2)))

        def mixed(is_new: dict[int, Bools]) -> MixedDraws:
            return MixedDraws(self.draws("placement", of_the_reset=True), self.draws("placement"), is_new)

        if not keeps_stations(draws := self.draws("placement")).all():
            for index, shape in enumerate(draws.shapes):
                is_new[index] = np.zeros((self.copies, *shape), np.bool_)
                for part in parts_of_a_draw(shape, self.scenario.station_count, self.scenario.user_count):
                    wider = is_new[index] | part
                    is_harmless = keeps_stations(mixed(is_new | {index: wider}))
                    is_new[index][is_harmless] = wider[is_harmless]
        stations, users = self.run("placement", draw=mixed(is_new) if is_new else None)
        if not np.array_equal(stations, self.stations):
            warnings.warn(_OTHER_STATIONS.format(self.scenario.placement), DoubtfulInputWarning, stacklevel=2)
        return np.asarray(users)

    @cached_property
    def station_of(self) -> Ints:
        return np.repeat(np.arange(self.scenario.station_count), self.scenario.station_antennas)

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
        return error_variances(self.net("fading"))

    @cached_property
    def fading(self) -> Complexes:
        return np.asarray(self.run("fading"))

    @cached_property
    def all_links(self) -> tuple[Complexes, Complexes]:
        """The estimate of every entry, and the channel."""
        if self.scenario.fading != "rayleigh" or self.scenario.shares_pilots:
            channel = np.sqrt(self.gain)[:, :, self.station_of] * self.fading
            return estimates(self.net("fading", self.draws("pilot noise")), channel), channel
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
        if self.scenario.has_link_powers:
            beams = stages.with_link_powers(self.net("precoder"), beams, self._link_power)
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


class StageError(TypeError, ValueError):
    """A stage's result does not have the right form."""


class _Form(NamedTuple):
    meaning: str
    axes: tuple[str, ...]
    low: float = 0.0
    high: float = _LARGEST
    dtype: type = np.float64
    advice: str = _WHEN_IDLE


_FORMS = {
    "stations": _Form("the stations' positions in metres", ("K", "2"), -MAX_COORDINATE_M, MAX_COORDINATE_M, advice=""),
    "users": _Form("the users' positions in metres", ("U", "2"), -MAX_COORDINATE_M, MAX_COORDINATE_M, advice=""),
    "path_loss": _Form(
        "each link's loss in dB",
        ("U", "K"),
        high=np.inf,
        advice=" A gain of -90 dB is a loss of 90, and inf is no path.",
    ),
    "pilots": _Form("each user's pilot, counted from 0", ("U",), high=SYMBOLS_PER_BLOCK - 2, dtype=np.int64, advice=""),
    "clusters": _Form("whether each station may serve each user", ("U", "K"), high=1, dtype=np.bool_, advice=""),
    "traffic": _Form("the bytes that arrive", ("U",), high=1e15, advice=""),
    "fading": _Form("complex entries of unit mean power", ("U", "A"), -1e15, 1e15, np.complex128, advice=""),
    "precoder": _Form("the beams", ("A", "U"), -_LARGEST, dtype=np.complex128),
    "power_control": _Form("each user's mW", ("U",)),
    "link": _Form("each user's bit/s/Hz", ("U",), advice=f" Clip a formula that can be negative.{_WHEN_IDLE}"),
    "power_model": _Form("each station's watts", ("K",)),
    "metrics": _Form("one number for each copy", (), -_LARGEST),
    "reward": _Form("one number for each copy", (), -_LARGEST),
}
# For the type that a result is kept in: what to call it, and the kinds of NumPy's types that it may come in.
_KINDS: dict[type, tuple[str, str]] = {
    np.float64: ("a real", "iuf"),
    np.complex128: ("a complex", "iufc"),
    np.int64: ("a whole-numbered", "iuf"),
    np.bool_: ("a boolean", "biuf"),
}


def checked_result(scenario: CellFreeScenario, stage: str, who: str, copies: int, result: Any) -> Any:
    """As arrays of our own, which the stage cannot change later."""
    sizes = {"K": scenario.station_count, "A": sum(scenario.station_antennas), "U": scenario.user_count}
    sizes |= {"n": copies, "2": 2}
    if stage != "placement":
        array = _checked_array(who, _FORMS[stage], sizes, result)
        return np.minimum(array, -NO_PATH_DB) if stage == "path_loss" else array
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise StageError(
            f"{who} returned {_outline(result)}. It must return a pair: the positions of the stations, of shape "
            f"(n, K, 2) = {(copies, sizes['K'], 2)}, and those of the users, (n, U, 2) = {(copies, sizes['U'], 2)}."
        )
    return tuple(
        _checked_array(who, _FORMS[kind], sizes, each) for kind, each in zip(("stations", "users"), result, strict=True)
    )


def _checked_array(who: str, form: _Form, sizes: dict[str, int], result: Any) -> NDArray[Any]:
    axes = ("n", *form.axes)
    shape = tuple(sizes[axis] for axis in axes)
    kind, given_as = _KINDS[form.dtype]
    given_as += "" if form.axes else "b"  # A metric may say whether something happened.
    expected = f"It must return {form.meaning}, as {kind} array of shape ({', '.join(axes) + ',' * (not form.axes)})"
    expected += f" = {shape}"
    try:
        array = np.asarray(result)
    except ValueError:  # Ragged.
        array = np.asarray(None)
    if array.shape != shape or array.dtype.kind not in given_as:
        raise StageError(f"{who} returned {_outline(result)}. {expected}.")
    array = np.array(array, np.complex128 if form.dtype is np.complex128 else np.float64, order="C")
    parts = array.view(np.float64)
    if not form.low <= parts.min() <= parts.max() <= form.high:
        is_wrong = ~((form.low <= parts) & (parts <= form.high)).reshape(*shape, -1).all(axis=-1)
        index = tuple(np.argwhere(is_wrong)[0].tolist())
        value = array[index]
        kind = "negative value" if value.real < 0 == form.low else "value"
        found = "NaN" if np.isnan(value) else f"the {kind} {value:g}"
        allowed = "finite and not negative" if form.low == 0 else "finite"
        if np.isfinite(value) and abs(value) > form.high:
            allowed += f", up to {form.high:g}"
        raise StageError(f"{who} returned {found} at {list(index)}. {expected}, {allowed}.{form.advice}")
    if form.dtype in (np.int64, np.bool_) and len(fractions := array[array % 1 != 0]):
        raise StageError(f"{who} returned the value {fractions[0]:g}. {expected}.")
    return array.astype(form.dtype, copy=False)


def _outline(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of {value.dtype} of shape {tuple(value.shape)}"
    return reprlib.repr(value) if value is None else f"a {type(value).__name__}, {reprlib.repr(value)}"
