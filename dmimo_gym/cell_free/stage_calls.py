"""Calling one stage: the values that `net` shows it, its random numbers, and the checks of its result."""

import copy
import itertools
import math
import reprlib
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints, Words
from dmimo_gym.cell_free import stages
from dmimo_gym.cell_free.downlink import draw_all_links
from dmimo_gym.cell_free.kernels import World
from dmimo_gym.cell_free.network import STAGES, Network
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.stages import error_variances, estimates
from dmimo_gym.cell_free.state import Layouts, Mode
from dmimo_gym.checks import MAX_COORDINATE_M, NO_PATH_DB
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.compiled.lanes import by_copy, lane_zeros, to_lanes
from dmimo_gym.compiled.vector_types import COMPLEX_LANES, WIDTH, WORD_LANES, floats, get_lane, with_lane, words
from dmimo_gym.core.calls import Stream
from dmimo_gym.core.seeding import gaussian, random_word, uniform

_PILOT_NOISE = len(STAGES)  # Its place among the stages' streams.
_NO_SIGHT = 8.0  # A Gaussian whose distribution function is just under 1.
# Nothing physical is larger, and products of such numbers still fit a float.
_LARGEST = 1e100
_WHEN_IDLE = " Mind the users who are not served, and the frames in which no station transmits: give 0 there."


class Draws:
    """For one call of a stage. `stream` sets the stages apart from the kernels, and `call` from each other."""

    def __init__(self, keys: Words, numbers: Words, stream: int, call: int) -> None:
        self._origin, self._count = (keys, numbers, stream, call), itertools.count()

    def __call__(self, is_normal: bool, shape: tuple[int, ...]) -> Floats:
        copies, size = len(self._origin[0]), math.prod(shape)
        drawn = np.empty((copies, -(-size // (2 * WIDTH)) * 2 * WIDTH))
        _fill(*self._origin, next(self._count), is_normal, drawn)
        return np.ascontiguousarray(drawn[:, :size]).reshape(copies, *shape)


@kernel
def _fill(keys: Words, numbers: Words, stream: int, call: int, draw: int, is_normal: bool, drawn: Floats) -> None:
    """The lanes hold one copy's entries, so a copy's numbers do not depend on which others are drawn with it."""
    lanes = words(0)
    for lane in range(WIDTH):
        lanes = with_lane(lanes, lane, lane)
    for row in range(len(drawn)):
        key = random_word(random_word(words(keys[row]), words(numbers[row])), stream)
        key = random_word(random_word(key, call), draw)
        for start in range(0, drawn.shape[1], 2 * WIDTH):
            word = random_word(key, lanes + start)
            if is_normal:
                pair = gaussian(word, floats(math.sqrt(2.0)))
                first, second = pair.real, pair.imag
            else:
                first, second = uniform(word), uniform(random_word(key, lanes + (start + WIDTH)))
            for lane in range(WIDTH):
                drawn[row, start + lane] = get_lane(first, lane)
                drawn[row, start + WIDTH + lane] = get_lane(second, lane)


class NetworkValues:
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
        self.mode = world.service.mode[rows]
        self.served = world.service.served[rows]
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

    def run(self, stage: str, function: Any = None) -> Any:
        """`function` is the scenario's by default. A name stands for the function of that name in `stages.py`."""
        function = function or getattr(self.scenario, stage)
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
            return estimates(self.net("fading", _PILOT_NOISE), channel), channel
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


class StageError(TypeError, ValueError):
    """A stage's result does not have the right form."""


class _Form(NamedTuple):
    meaning: str
    axes: tuple[str, ...]
    low: float = 0.0
    high: float = _LARGEST
    is_complex: bool = False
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
    "traffic": _Form("the bytes that arrive", ("U",), high=1e15, advice=""),
    "fading": _Form("complex entries of unit mean power", ("U", "A"), -1e15, 1e15, is_complex=True, advice=""),
    "precoder": _Form("the beams", ("A", "U"), -_LARGEST, is_complex=True),
    "power_control": _Form("each user's mW", ("U",)),
    "link": _Form("each user's bit/s/Hz", ("U",), advice=f" Clip a formula that can be negative.{_WHEN_IDLE}"),
    "power_model": _Form("each station's watts", ("K",)),
}


def checked_result(scenario: CellFreeScenario, stage: str, copies: int, result: Any) -> Any:
    """As arrays of our own, which the stage cannot change later."""
    who = f"The {stage} stage {getattr(scenario, stage)!r}"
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
    kind = "a complex" if form.is_complex else "a real"
    expected = f"It must return {form.meaning}, as {kind} array of shape ({', '.join(axes)}) = {shape}"
    try:
        array = np.asarray(result)
    except ValueError:  # Ragged.
        array = np.asarray(None)
    if array.shape != shape or array.dtype.kind not in ("iufc" if form.is_complex else "iuf"):
        raise StageError(f"{who} returned {_outline(result)}. {expected}.")
    array = np.array(array, np.complex128 if form.is_complex else np.float64, order="C")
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
    return array


def _outline(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of {value.dtype} of shape {tuple(value.shape)}"
    return reprlib.repr(value) if value is None else f"a {type(value).__name__}, {reprlib.repr(value)}"
