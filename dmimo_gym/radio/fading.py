"""Rayleigh block fading.

Every random number is a hash (SplitMix64) of the copy's key, the frame's index and the number's place in
the frame. So the channels depend on the seed alone, a copy's whole generator is two integers, and the
streams do not change with NumPy's version.
"""

import math

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import (
    ComplexLanes,
    LaneArray,
    Lanes,
    WordLanes,
    floats,
    log,
    phasor,
    sqrt,
    to_floats,
    words,
)

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_PHASE_BITS = 24
_POWER_BITS = 40

# The range of |h|^2 over its mean. It gives the observation bounds that are never exceeded.
WEAKEST_FADE = 2.0 ** -(_POWER_BITS + 1)
STRONGEST_FADE = (_POWER_BITS + 1) * math.log(2)


@inline
def random_word(key: WordLanes, index: WordLanes | int) -> WordLanes:
    """Number `index` of the stream `key`, as 64 random bits. Such a word can be the key of another stream."""
    word = key + (words(index) + 1) * _GOLDEN_GAMMA
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


@inline
def uniform(word: WordLanes) -> Lanes:
    """Between 0 and 1, both excluded, from the word's upper bits."""
    return (to_floats(word >> _PHASE_BITS) + 0.5) * 2.0**-_POWER_BITS


@inline
def gaussian(word: WordLanes, amplitude: Lanes) -> ComplexLanes:
    """Circular, of variance amplitude^2: an exponential power at a uniform phase."""
    turns = (to_floats(word & ((1 << _PHASE_BITS) - 1)) + 0.5) * 2.0**-_PHASE_BITS - 0.5
    return phasor(turns) * (amplitude * sqrt(0.0 - log(uniform(word))))


@subroutine
def draw_channel(frame_key: WordLanes, amplitude: Floats, channel: LaneArray) -> None:
    rows, columns = amplitude.shape
    for row in range(rows):
        for column in range(columns):
            channel[row, column] = gaussian(
                random_word(frame_key, row * columns + column), floats(amplitude[row, column])
            )
