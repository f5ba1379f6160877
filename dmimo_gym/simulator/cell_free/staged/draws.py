"""The stages' random numbers. Like the kernels', they are hashes of the copy's key and the frame's number."""

import itertools
import math

import numpy as np

from dmimo_gym.arrays import Floats, Words
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.compiled.lanes import WIDTH, floats, get_lane, with_lane, words
from dmimo_gym.radio.fading import gaussian, random_word, uniform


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
    for copy in range(len(drawn)):
        key = random_word(random_word(words(keys[copy]), words(numbers[copy])), stream)
        key = random_word(random_word(key, call), draw)
        for start in range(0, drawn.shape[1], 2 * WIDTH):
            word = random_word(key, lanes + start)
            if is_normal:
                pair = gaussian(word, floats(math.sqrt(2.0)))
                first, second = pair.real, pair.imag
            else:
                first, second = uniform(word), uniform(random_word(key, lanes + (start + WIDTH)))
            for lane in range(WIDTH):
                drawn[copy, start + lane] = get_lane(first, lane)
                drawn[copy, start + WIDTH + lane] = get_lane(second, lane)
