"""Which axis of a recording is which."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.readers.formats.arrays import ArrayFile, is_matlab
from dmimo_gym.readers.formats.source import Source

# `path` is summed, `part` is real and imaginary, and of `subcarrier` the middle one is taken.
AXES = ("frame", "user", "user_antenna", "station", "station_antenna", "path", "part", "subcarrier")
SHAPES = (
    "(frames, users, user antennas, stations, station antennas) or (frames, all user antennas, all station antennas)"
)
_FEW_FRAMES = 16
_SIONNA, _DEEPMIMO = [*AXES[1:5], "frame", "subcarrier"], "user,user_antenna,station_antenna,subcarrier"


class Channels(NamedTuple):
    array: NDArray[Any]  # A view with the first seven of `AXES`.
    shape: tuple[int, ...]  # One of `SHAPES`.
    axes: str  # A hint that reads the same again.


def read_channels(source: Source) -> Channels:
    file = ArrayFile(source)
    has_more = any(len(shape) >= 3 for shape in file.shapes.values())  # MATLAB may have dropped the third axis.
    name = file.choose(
        lambda shape: len(shape) >= 3 or (is_matlab(source) and not has_more and min(shape) > 1),
        "^(h|channels?)$",
        "channels",
    )
    array, axes = file.load(name), source.axes((*AXES, "1"))
    if array.size == 0:
        raise source.error(f"expected the shape {SHAPES}, and found {array.shape}")
    is_flat = axes is None and array.ndim <= 3
    names = _assign(source, array.shape, axes or _usual_axes(source, array))
    view = _arranged(source, array, names)
    frames, users, user_antennas, stations, station_antennas = view.shape[:5]
    shape = (frames, user_antennas, station_antennas) if is_flat else view.shape[:5]
    sizes = f"{user_antennas} user antennas and {station_antennas} station antennas"
    if not is_flat:
        sizes = f"{users} users of {user_antennas} antennas and {stations} stations of {station_antennas}"
    source.note(f"{frames:,} frames of {sizes}")
    return Channels(view, shape, ",".join(names))


def _usual_axes(source: Source, array: NDArray[Any]) -> list[str]:
    """One of `SHAPES`, unless the array very likely has another order."""
    shape = (*array.shape, 1) if is_matlab(source) and array.ndim in (2, 4) else array.shape
    usual = list(AXES[:5]) if len(shape) > 3 else ["frame", "user_antenna", "station_antenna"]
    advice = f"name its axes, from {', '.join(AXES)}, with {source.hint(axes=','.join(_guess(array)))}"
    if len(shape) not in (3, 5):
        raise source.error(f"expected the shape {SHAPES}, and found {array.shape}; {advice}")
    doubts, is_refused = [], False
    if array.ndim == 4:  # Ours, after MATLAB dropped an axis of length one. Or another tool's.
        doubts.append(f"{shape[0]} frames of {shape[1]} users and {shape[3]} stations of one antenna")
        advice += f" (axes={','.join(AXES[:4])} confirms it, and DeepMIMO writes {_DEEPMIMO})"
    if len(shape) == 5 and (longest := max(shape[1:])) > shape[0]:
        doubts = doubts or [f"{shape[0]} frames of {shape[1]} users and {shape[3]} stations"]
        is_refused = shape[0] <= _FEW_FRAMES and longest >= max(3 * shape[0], 10)
    if array.dtype.kind != "c" and array.shape[-1] == 2 and np.any(array[:1000] < 0):
        doubts.append("a real channel, although its last axis could be the real and the imaginary part")
        is_refused |= source.path is not None and len(shape) == 5
    if is_refused:
        confirm = f"axes={','.join(usual)} confirms it"
        raise source.error(f"the shape {array.shape} would be {' and '.join(doubts)}; {advice} ({confirm})")
    if doubts:
        source.doubt(f"the shape {array.shape} was read as {' and '.join(doubts)}; if that is wrong, {advice}")
    return usual


def _guess(array: NDArray[Any]) -> list[str]:
    """The order in which common tools write so many axes. It is only ever suggested."""
    if array.dtype.kind != "c" and array.shape[-1:] == (2,) and array.ndim in (4, 6):
        return ["frame", "user_antenna", "station_antenna", "part"] if array.ndim == 4 else [*AXES[:5], "part"]
    if array.dtype.kind != "c" and array.shape[-1:] == (2,) and array.ndim == 5:
        return ["frame", "user", "station", "station_antenna", "part"]
    known = {
        4: ["user_antenna", "station_antenna", "path", "frame"],
        5: _SIONNA[:5],
        6: _SIONNA,
        7: ["frame", *_SIONNA],
    }
    return known.get(array.ndim, ["frame", "user", "station"][: array.ndim])


def _assign(source: Source, shape: tuple[int, ...], names: list[str]) -> list[str]:
    """A name for each axis, where "1" is one of length one. Such axes may be missing from the file or from the hint."""
    if repeated := {name for name in names if names.count(name) > 1} - {"frame", "1"}:
        raise source.error(f"axes names {repeated.pop()} twice")
    if names == _SIONNA and len(shape) == 7:  # Its batch comes first.
        return ["frame", *names]
    if len(names) >= len(shape) and (len(names) == len(shape) or is_matlab(source)):  # MATLAB drops trailing ones.
        return names[: len(shape)]
    ones, readings = [axis for axis, length in enumerate(shape) if length == 1], set()
    for unnamed in itertools.combinations(ones, len(shape) - len(names)) if len(names) < len(shape) else ():
        given = iter(names)
        reading = ["1" if axis in unnamed else next(given) for axis in range(len(shape))]
        readings.add(tuple(name if length > 1 else "1" for name, length in zip(reading, shape, strict=True)))
    if len(readings) != 1:
        raise source.error(
            f"axes names {len(names)} axes, and the array has the shape {shape}; name each "
            "one, with 1 for any of length one"
        )
    return list(readings.pop())


def _arranged(source: Source, array: NDArray[Any], names: list[str]) -> NDArray[Any]:
    for name, length in zip(names, array.shape, strict=True):
        if (name == "1" and length != 1) or (name == "part" and (length != 2 or array.dtype.kind == "c")):
            raise source.error(f"the axis {name!r} has the length {length}, in an array of {array.dtype}")
    array = np.asarray(
        array[
            tuple(
                length // 2 if name in ("subcarrier", "1") else slice(None)
                for name, length in zip(names, array.shape, strict=True)
            )
        ]
    )
    names = [name for name in names if name not in ("subcarrier", "1")]
    order = sorted(range(len(names)), key=lambda axis: AXES.index(names[axis]))
    # Several axes of frames, such as a batch of time series, are played one after another.
    return array.transpose(order).reshape(
        [math.prod(array.shape[axis] for axis in order if names[axis] == name) for name in AXES[:-1]]
    )
