"""Random numbers: from a user's seed to a copy's key, and from a key to the draws of a frame."""

import math
from enum import IntEnum

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.checks import whole_number
from dmimo_gym.compiled.jit import inline, subroutine
from dmimo_gym.compiled.lanes import ComplexLanes, LaneArray, Lanes, WordLanes, log, phasor, to_floats
from dmimo_gym.compiled.vector_types import WIDTH, complexes, floats, get_lane, sqrt, with_lane, words

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_PHASE_BITS = 24
_POWER_BITS = 40
# The range of |h|^2 over its mean. It gives the observation bounds that are never exceeded.
WEAKEST_FADE = 2.0 ** -(_POWER_BITS + 1)
STRONGEST_FADE = (_POWER_BITS + 1) * math.log(2)


class Purpose(IntEnum):
    """What a set of channels is for. The values are part of every published figure."""

    EVALUATION = 1
    TRAINING = 2
    CALIBRATION = 3
    PRIORITY = 4
    STANDARDISATION = 5
    TRIAL = 6
    STAGGER = 7


def first_seed(purpose: Purpose, seed: int = 0) -> int:
    """The seed of the first copy in a run.

    Copy i takes this seed plus i, so plain seeds 0 and 1 would share all copies but one, and evaluation
    would meet the channels of training. Hashing sets every purpose and seed far apart.
    """
    sequence = np.random.SeedSequence(whole_number("seed", seed, 0), spawn_key=(int(purpose),))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def stream_key(seed: int) -> np.uint64:
    """The key of the channels that an environment draws after `reset(seed=seed)`."""
    return np.uint64(np.random.SeedSequence(whole_number("seed", seed, 0)).generate_state(1, np.uint64)[0])


# Rayleigh block fading.
#
# Every random number is a hash (SplitMix64) of the copy's key, the frame's index and the number's place in
# the frame. So the channels depend on the seed alone, a copy's whole generator is two integers, and the
# streams do not change with NumPy's version.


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
    return _from_polar(log(uniform(word)), _turns(word), amplitude)


@inline
def _turns(word: WordLanes) -> Lanes:
    return (to_floats(word & ((1 << _PHASE_BITS) - 1)) + 0.5) * 2.0**-_PHASE_BITS - 0.5


@inline
def _from_polar(negative_power: Lanes, turns: Lanes, amplitude: Lanes) -> ComplexLanes:
    return phasor(turns) * (amplitude * sqrt(0.0 - negative_power))


@subroutine
def draw_channel(frame_key: WordLanes, amplitude: Floats, channel: LaneArray) -> None:
    """`gaussian` for each entry. In three short loops, the processor overlaps more entries than in one long one."""
    entries = channel.flat
    for index in range(channel.size):
        word = random_word(frame_key, index)
        entries[index] = complexes(uniform(word), _turns(word))
    for index in range(channel.size):
        entries[index] = complexes(log(entries[index].real), entries[index].imag)
    for index in range(channel.size):
        entries[index] = _from_polar(entries[index].real, entries[index].imag, floats(amplitude.flat[index]))


@subroutine
def draw_lone_channel(frame_key: WordLanes, amplitude: Floats, channel: LaneArray) -> None:
    """The first lane of `draw_channel`, in every lane. A lone copy can use the lanes for eight entries at once."""
    key, last = words(get_lane(frame_key, 0)), amplitude.size - 1
    for first in range(0, amplitude.size, WIDTH):
        entries, amplitudes = words(0), floats(0.0)
        for lane in range(WIDTH):
            entries = with_lane(entries, first + lane, lane)
            amplitudes = with_lane(amplitudes, amplitude.flat[min(first + lane, last)], lane)
        drawn = gaussian(random_word(key, entries), amplitudes)
        for lane in range(WIDTH):
            if first + lane <= last:
                channel.flat[first + lane] = complexes(get_lane(drawn.real, lane), get_lane(drawn.imag, lane))
