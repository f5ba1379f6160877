"""Channels with memory: Gauss-Markov fading, seen from users who may be on the move."""

from dmimo_gym.arrays import Ints
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.lanes import (
    WIDTH,
    Lanes,
    WordLanes,
    exp,
    floats,
    log,
    maximum,
    read_column,
    sqrt,
    where,
    with_lane,
)
from dmimo_gym.radio.fading import draw_channel, random_word
from dmimo_gym.radio.mobility import start_at_home, start_in_steady_state, take_step
from dmimo_gym.radio.path_loss import REFERENCE_DISTANCE_M
from dmimo_gym.simulator.state import ChannelProcess, Frames, Move, Network, Stream, side_stream


@lane_kernel
def advance_channels(
    first: int, end: int, network: Network, frames: Frames, process: ChannelProcess, moves: Ints
) -> None:
    """Fill `frames.channel` for the blocks `first` to `end`. `moves` (copies, 1) holds each copy's `Move`."""
    for block in range(first, end):
        frame_key = random_word(frames.key[block], frames.number[block])
        if len(process.walk.position):
            _move_users(process, block, side_stream(network, frame_key, Stream.WALK.value), moves)
        channel, fading, move = frames.channel[block], process.fading[block], read_column(moves, block, 0)
        draw_channel(frame_key, process.unit_amplitude, channel)
        for user in range(len(process.correlation)):
            kept = where(move == Move.STAY.value, 1.0, where(move == Move.STEP.value, process.correlation[user], 0.0))
            fresh = sqrt(1.0 - kept * kept)
            for station in range(len(process.stations)):
                first_row, first_column = network.user_rows[user], network.station_columns[station]
                amplitude = floats(network.amplitude[first_row, first_column])
                if process.walk.stride_m[user] > 0.0:
                    amplitude = _amplitude_on_the_move(process, block, user, station)
                for row in range(first_row, network.user_rows[user + 1]):
                    for column in range(first_column, network.station_columns[station + 1]):
                        fading[row, column] = fading[row, column] * kept + channel[row, column] * fresh
                        channel[row, column] = fading[row, column] * amplitude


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
