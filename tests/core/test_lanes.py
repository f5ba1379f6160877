"""The vector arithmetic that the kernels are built on."""

import numpy as np

from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.compiled.lanes import by_copy, exp, lane_zeros, log, log1p, phasor, read_column, write_column
from dmimo_gym.compiled.vector_types import WIDTH, WORD_LANES, words
from dmimo_gym.core.seeding import random_word


@lane_kernel
def _elementary(inputs, outputs):
    for block in range((len(inputs) + WIDTH - 1) // WIDTH):
        turn = phasor(read_column(inputs, block, 2))
        write_column(outputs, block, 0, log(read_column(inputs, block, 0)))
        write_column(outputs, block, 1, log1p(read_column(inputs, block, 0)))
        write_column(outputs, block, 2, exp(read_column(inputs, block, 1)))
        write_column(outputs, block, 3, turn.real)
        write_column(outputs, block, 4, turn.imag)


@lane_kernel
def _stream(outputs):
    for index in range(outputs.shape[1]):
        outputs[0, index] = random_word(words(1234567), index)


def test_elementary_functions_match_numpy():
    positive, real, turns = (
        np.geomspace(1e-300, 1e300, 5003),
        np.linspace(-700, 700, 5003),
        np.linspace(-0.5, 0.5, 5003),
    )
    outputs = np.zeros((5003, 5))
    _elementary(np.stack([positive, real, turns], axis=1), outputs)
    np.testing.assert_allclose(outputs[:, 0], np.log(positive), rtol=1e-14, atol=1e-15)
    np.testing.assert_allclose(outputs[:, 1], np.log1p(positive), rtol=2e-8)
    np.testing.assert_allclose(outputs[:, 2], np.exp(real), rtol=1e-12)
    np.testing.assert_allclose(outputs[:, 3] + 1j * outputs[:, 4], np.exp(2j * np.pi * turns), atol=2e-15)


def test_random_words_are_those_of_splitmix64():
    outputs = lane_zeros((1, 3), WORD_LANES)
    _stream(outputs)
    assert by_copy(outputs, 1)[0].tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]
