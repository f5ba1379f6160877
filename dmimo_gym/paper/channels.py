"""Channels that depend on earlier frames: fading with memory, moving users, and recordings."""

import math
from typing import Any

import numpy as np

from dmimo_gym.arrays import Complexes, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel, writable
from dmimo_gym.compiled.lanes import ComplexLanes, LaneArray, Lanes, Mask, WordLanes, exp, log, maximum, read_column
from dmimo_gym.compiled.vector_types import WIDTH, any_lane, complexes, floats, get_lane, sqrt, where, with_lane
from dmimo_gym.core.calls import Move, Stream
from dmimo_gym.core.replayed import Recording
from dmimo_gym.core.seeding import draw_channel, random_word, uniform
from dmimo_gym.core.walking import start_at_home, start_in_steady_state, take_step
from dmimo_gym.paper.clarke import ORDER
from dmimo_gym.paper.links import REFERENCE_DISTANCE_M
from dmimo_gym.paper.state import ChannelProcess, ClarkeFading, Frames, Network, side_stream


@lane_kernel
def advance_channels(
    first: int, end: int, network: Network, frames: Frames, process: ChannelProcess, moves: Ints
) -> None:
    """Fill `frames.channel` for the blocks `first` to `end`. `moves` (copies, 1) holds each copy's `Move`."""
    for block in range(first, end):
        _draw_innovations(network, frames, process, block, moves)
        channel, fading, move = frames.channel[block], process.fading[block], read_column(moves, block, 0)
        for user in range(len(process.correlation)):
            kept = where(move == Move.STAY.value, 1.0, where(move == Move.STEP.value, process.correlation[user], 0.0))
            fresh = sqrt(1.0 - kept * kept)
            for row in range(network.user_rows[user], network.user_rows[user + 1]):
                for column in range(channel.shape[1]):
                    fading[row, column] = fading[row, column] * kept + channel[row, column] * fresh
        _apply_path_gains(network, process, block, channel)


@lane_kernel
def advance_clarke_channels(
    first: int,
    end: int,
    network: Network,
    frames: Frames,
    process: ChannelProcess,
    clarke: ClarkeFading,
    weights: LaneArray,
    moves: Ints,
) -> None:
    """As `advance_channels`. `weights` (order + 1,) is a workspace."""
    for block in range(first, end):
        _draw_innovations(network, frames, process, block, moves)
        channel, history, newest = frames.channel[block], clarke.history[block], clarke.newest[block]
        stays = read_column(moves, block, 0) == Move.STAY.value
        for copy in range(block * WIDTH, min((block + 1) * WIDTH, len(moves))):
            if moves[copy, 0] != Move.STAY.value:
                clarke.age[copy] = min(clarke.age[copy] + 1, ORDER) if moves[copy, 0] == Move.STEP.value else 0
        following = newest - 1 if newest else ORDER - 1
        for user in range(len(process.correlation)):
            _load_predictor(clarke, block, user, weights)
            for row in range(network.user_rows[user], network.user_rows[user + 1]):
                for column in range(channel.shape[1]):
                    past, value = history[row, column], channel[row, column] * weights[ORDER]
                    for lag in range(ORDER):
                        value += past[newest + lag - (ORDER if newest + lag >= ORDER else 0)] * weights[lag]
                    if any_lane(stays):
                        _turn_with_the_ring(past, stays)
                        value = _choose(stays, past[following], value)
                    past[following] = process.fading[block, row, column] = value
        clarke.newest[block] = following
        _apply_path_gains(network, process, block, channel)


@inline
def _load_predictor(clarke: ClarkeFading, block: int, user: int, weights: LaneArray) -> None:
    for lag in range(ORDER + 1):
        for lane in range(min(WIDTH, len(clarke.age) - block * WIDTH)):
            weights[lag] = with_lane(weights[lag], clarke.predictors[user, clarke.age[block * WIDTH + lane], lag], lane)


@inline
def _choose(mask: Mask, chosen: ComplexLanes, otherwise: ComplexLanes) -> ComplexLanes:
    return complexes(where(mask, chosen.real, otherwise.real), where(mask, chosen.imag, otherwise.imag))


@inline
def _turn_with_the_ring(past: LaneArray, stays: Mask) -> None:
    """A block has one position in the ring. So the frames of a copy that stays must move when that does."""
    first = past[0]
    for index in range(ORDER):
        past[index] = _choose(stays, past[index + 1] if index + 1 < ORDER else first, past[index])


@inline
def _draw_innovations(network: Network, frames: Frames, process: ChannelProcess, block: int, moves: Ints) -> None:
    """Move the walkers, and put unit Gaussians in the block's channel."""
    frame_key = random_word(frames.key[block], frames.number[block])
    if len(process.walk.position):
        _move_users(process, block, side_stream(network, frame_key, Stream.WALK.value), moves)
    draw_channel(frame_key, process.unit_amplitude, frames.channel[block])


@inline
def _apply_path_gains(network: Network, process: ChannelProcess, block: int, channel: LaneArray) -> None:
    for user in range(len(process.correlation)):
        for station in range(len(process.stations)):
            first_row, first_column = network.user_rows[user], network.station_columns[station]
            amplitude = floats(network.amplitude[first_row, first_column])
            if process.walk.stride_m[user] > 0.0:
                amplitude = _amplitude_on_the_move(process, block, user, station)
            for row in range(first_row, network.user_rows[user + 1]):
                for column in range(first_column, network.station_columns[station + 1]):
                    channel[row, column] = process.fading[block, row, column] * amplitude


@inline
def _move_users(process: ChannelProcess, block: int, walk_key: WordLanes, moves: Ints) -> None:
    for user in range(len(process.correlation)):
        key = random_word(walk_key, user)
        for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
            copy = block * WIDTH + lane
            if moves[copy, 0] == Move.HOME.value or process.walk.stride_m[user] == 0.0:
                start_at_home(process.walk, copy, user, key, lane)
            elif moves[copy, 0] == Move.SCATTER.value:
                start_in_steady_state(process.walk, copy, user, key, lane)
            elif moves[copy, 0] != Move.STAY.value:
                take_step(process.walk, copy, user, key, lane)


@inline
def _amplitude_on_the_move(process: ChannelProcess, block: int, user: int, station: int) -> Lanes:
    """The root of the path gain. A walker passes a station no closer than the reference distance."""
    squared_m = floats(0.0)
    for lane in range(min(WIDTH, len(process.walk.position) - block * WIDTH)):
        offset = process.walk.position[block * WIDTH + lane, user] - process.stations[station]
        squared_m = with_lane(squared_m, offset.real**2 + offset.imag**2, lane)
    relative = maximum(squared_m, REFERENCE_DISTANCE_M**2) / process.unit_gain_distance_m**2
    return exp(log(relative) * (-process.path_loss_exponent / 4))


class Replay:
    """Recorded channels, played in order from a start that the seed picks."""

    def __init__(self, recording: Recording, noise_power: float, copies: int) -> None:
        self.recording, self._scale = recording, 1 / math.sqrt(noise_power)
        self.position = np.zeros(copies, np.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))

    def advance(self, first: int, end: int, frames: Frames, moves: Ints) -> None:
        _next_positions(first, end, frames, moves, self.recording.frames, self.position)
        self.load(first, end, frames)

    def load(self, first: int, end: int, frames: Frames) -> None:
        """Put the frames at `position` into the blocks `first` to `end`."""
        batch = self.recording.read(self.position[first * WIDTH : end * WIDTH]) * self._scale
        _to_lanes(np.ascontiguousarray(batch), frames.channel[first:end])


@lane_kernel
def _next_positions(first: int, end: int, frames: Frames, moves: Ints, length: int, position: Ints) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(position))):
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
