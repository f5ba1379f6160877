"""Arithmetic on eight copies at once.

Inside a kernel, `Lanes` behaves like a float, and each lane belongs to one copy. Copies differ, so a
comparison gives a `Mask` and `where` takes the place of `if`. Work may be skipped when no lane needs it,
but a lane's result must never depend on its neighbours. Eight copies are a *block*.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dmimo_gym.compiled.jit import inline
from dmimo_gym.compiled.vector_types import (
    COMPLEX_LANES,
    FLOAT_LANES,
    WIDTH,
    complexes,
    floats,
    from_bits,
    get_lane,
    to_bits,
    where,
    with_lane,
)

# These exist only in compiled code, where Numba checks them.
Lanes: TypeAlias = Any
ComplexLanes: TypeAlias = Any
WordLanes: TypeAlias = Any
Mask: TypeAlias = Any
LaneArray: TypeAlias = Any
_CACHE_LINE_BYTES = 64
_MANTISSA_BITS = 52
_ONE_BITS, _ROOT_HALF_BITS, _TWO_TO_52_BITS = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)
_EXPONENT_BIAS = 1023
# Taylor coefficients, highest order first. Each series is cut where its error falls to rounding.
_ATANH = tuple(1 / order for order in range(19, 0, -2))
_EXPONENTIAL = tuple(1 / math.factorial(order) for order in range(13, -1, -1))
_SINE = tuple((-1) ** (order // 2) / math.factorial(order) for order in range(15, 0, -2))
_COSINE = tuple((-1) ** (order // 2) / math.factorial(order) for order in range(16, -1, -2))


def blocks_for(copies: int) -> int:
    return -(-copies // WIDTH)


def lane_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = FLOAT_LANES) -> LaneArray:
    """Aligned, so that no vector straddles two cache lines."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def by_copy(array: LaneArray, copies: int) -> NDArray[Any]:
    """An ordinary array of shape (copies, ...) from an array of lanes of shape (blocks, ...)."""
    if array.dtype != COMPLEX_LANES:
        return np.array(np.moveaxis(array["lanes"], -1, 1).reshape(-1, *array.shape[1:])[:copies])
    values = np.empty((len(array), WIDTH, *array.shape[1:]), np.complex128)
    values.real, values.imag = np.moveaxis(array["real"], -1, 1), np.moveaxis(array["imag"], -1, 1)
    return values.reshape(-1, *array.shape[1:])[:copies]


def to_lanes(values: NDArray[Any], dtype: DTypeLike) -> LaneArray:
    """An array of lanes of shape (blocks,), from one value a copy."""
    array = lane_zeros(blocks_for(len(values)), dtype)
    array["lanes"].flat[: len(values)] = values
    return array


@inline
def read_column(table: NDArray[Any], block: int, column: int) -> Lanes:
    """A block's entries in an ordinary array of shape (copies, columns). Lanes past the end get zero."""
    value = floats(0.0)
    for lane in range(WIDTH):
        if block * WIDTH + lane < len(table):
            value = with_lane(value, table[block * WIDTH + lane, column], lane)
    return value


@inline
def write_column(table: NDArray[Any], block: int, column: int, value: Lanes) -> None:
    for lane in range(WIDTH):
        if block * WIDTH + lane < len(table):
            table[block * WIDTH + lane, column] = get_lane(value, lane)


@inline
def pick(array: LaneArray, index: WordLanes) -> Any:
    """array[index], where each lane has an index of its own."""
    value = array[get_lane(index, 0)]
    for lane in range(1, WIDTH):
        value = with_lane(value, get_lane(array[get_lane(index, lane)], lane), lane)
    return value


@inline
def pick_complex(array: LaneArray, index: WordLanes, column: int) -> ComplexLanes:
    """array[index, column], where each lane has an index of its own."""
    real = imag = floats(0.0)
    for lane in range(WIDTH):
        entry = array[get_lane(index, lane), column]
        real = with_lane(real, get_lane(entry.real, lane), lane)
        imag = with_lane(imag, get_lane(entry.imag, lane), lane)
    return complexes(real, imag)


@inline
def look_up(table: NDArray[Any], index: WordLanes) -> Lanes:
    """table[index] for an ordinary array."""
    value = floats(0.0)
    for lane in range(WIDTH):
        value = with_lane(value, table[get_lane(index, lane)], lane)
    return value


@inline
def fill(array: LaneArray, value: Any) -> None:
    for index in range(len(array)):
        array[index] = value


@inline
def negate(mask: Mask) -> Mask:
    return mask ^ True


@inline
def maximum(first: Any, second: Any) -> Any:
    """Gives `second` where `first` is NaN."""
    return where(first > second, first, second)


@inline
def minimum(first: Any, second: Any) -> Any:
    return where(second > first, first, second)


@inline
def conjugate(z: ComplexLanes) -> ComplexLanes:
    return complexes(z.real, z.imag * -1.0)


@inline
def abs2(z: ComplexLanes) -> Lanes:
    return z.real * z.real + z.imag * z.imag


@inline
def to_floats(small: WordLanes) -> Lanes:
    """Whole numbers under 2^52, by a route that every processor can take in vectors."""
    return from_bits(small | _TWO_TO_52_BITS) - 2.0**_MANTISSA_BITS


@inline
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    total = floats(coefficients[0])
    for index in range(1, len(coefficients)):
        total = total * x + coefficients[index]
    return total


@inline
def log(x: Lanes) -> Lanes:
    """The natural logarithm of positive, normal numbers."""
    exponent = (to_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)) >> _MANTISSA_BITS
    mantissa = from_bits(to_bits(x) - (exponent << _MANTISSA_BITS) + _ONE_BITS)  # From sqrt(1/2) to sqrt(2).
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return (to_floats(exponent) - _EXPONENT_BIAS) * math.log(2.0) + 2.0 * ratio * _polynomial(_ATANH, ratio * ratio)


@inline
def exp(x: Lanes) -> Lanes:
    """For x from -700 to 700."""
    biased = x * (1 / math.log(2.0)) + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS)  # The sum rounds to a whole number.
    twos = biased - (2.0**_MANTISSA_BITS + _EXPONENT_BIAS)
    return from_bits(to_bits(biased) << _MANTISSA_BITS) * _polynomial(_EXPONENTIAL, x - twos * math.log(2.0))


@inline
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for x from 0, accurate for tiny x too."""
    return where(x > 1e-8, log(1.0 + x), x)


@inline
def phasor(turns: Lanes) -> ComplexLanes:
    """exp(2 pi i x turns), for turns from -1/2 to 1/2."""
    angle = turns * (math.pi / 2)
    quarter = complexes(_polynomial(_COSINE, angle * angle), angle * _polynomial(_SINE, angle * angle))
    half = quarter * quarter
    return half * half
