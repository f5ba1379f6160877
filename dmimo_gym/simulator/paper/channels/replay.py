"""Recorded channels, played in order from a start that the seed picks."""

import math
from typing import Any

import numpy as np

from dmimo_gym.arrays import Complexes, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel, writable
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, complexes, floats, get_lane, with_lane
from dmimo_gym.options.replayed.recording import Recording
from dmimo_gym.radio.fading import random_word, uniform
from dmimo_gym.simulator.paper.state import Frames
from dmimo_gym.simulator.state import Move


class Replay:
    def __init__(self, recording: Recording, noise_power: float, copies: int) -> None:
        self.recording, self._scale = recording, 1 / math.sqrt(noise_power)
        self.position = np.zeros(copies, np.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))

    def advance(self, frames: Frames, moves: Ints) -> None:
        _next_positions(frames, moves, self.recording.frames, self.position)
        self.load(frames)

    def load(self, frames: Frames) -> None:
        """Put the frames at `position` into the simulator."""
        _to_lanes(np.ascontiguousarray(self.recording.read(self.position) * self._scale), frames.channel)


@lane_kernel
def _next_positions(frames: Frames, moves: Ints, length: int, position: Ints) -> None:
    for copy in range(len(position)):
        block, lane = divmod(copy, WIDTH)
        if moves[copy, 0] == Move.STEP.value:
            position[copy] = (position[copy] + 1) % length
        elif moves[copy, 0] != Move.STAY.value:
            position[copy] = int(length * get_lane(uniform(random_word(frames.key[block], frames.number[block])), lane))


@lane_kernel
def _to_lanes(batch: Complexes, channel: LaneArray) -> None:
    for block in range(len(channel)):
        load_block(batch, block, channel[block])


@inline
def load_block(batch: Complexes, block: int, channel: LaneArray) -> None:
    """Put a block of the matrices (copies, N, T) into lanes. Lanes past the end repeat the last."""
    rows, columns = channel.shape
    for row in range(rows):
        for column in range(columns):
            real = imag = floats(0.0)
            for lane in range(WIDTH):
                entry = batch[min(block * WIDTH + lane, len(batch) - 1), row, column]
                real, imag = with_lane(real, entry.real, lane), with_lane(imag, entry.imag, lane)
            channel[row, column] = complexes(real, imag)
