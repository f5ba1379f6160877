"""The arrays that the kernels work on.

Shapes use K stations, U users, N user antennas in all and T station antennas in all. A *station* is an
index in the scenario's order, and a *place* is an index in the frame's ranking. The radio is computed in
lanes, one block of copies at a time; queues, controls and outcomes are ordinary arrays, one row a copy.
"""

from enum import IntEnum
from typing import NamedTuple

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.compiled.jit import inline
from dmimo_gym.compiled.lanes import LaneArray, Lanes, WordLanes, look_up, pick_complex
from dmimo_gym.radio.fading import random_word
from dmimo_gym.radio.hermitian import Workspace
from dmimo_gym.radio.mobility import Walk


class Ranking(IntEnum):
    INCREMENTAL = 0
    PRIORITY = 1
    GAIN = 2
    RANDOM = 3
    NONE = 4


class Network(NamedTuple):
    """A scenario in the kernels' units."""

    user_rows: Ints  # (U + 1,) where each user's rows of H start
    station_columns: Ints  # (K + 1,) where each station's columns of H start
    station_antennas: Floats  # (K,)
    amplitude: Floats  # (N, T) the root of each entry's mean gain
    power: Floats  # (K + 1,) by the number of active stations
    loads_per_nat: Floats  # (U,)
    priority: Ints  # (U,) users, most demanding first
    ranking: int
    multi_user: bool  # Whether block diagonalisation is available.
    independent: bool  # Whether every frame draws its channel anew, as in the paper.
    is_lone: bool = False  # Whether there is only one copy.


class Frames(NamedTuple):
    """The frame that each copy's next action meets. Rates are multiples of the load."""

    key: LaneArray  # (blocks,)
    number: LaneArray  # (blocks,) counted from 1 after seeding
    channel: LaneArray  # (blocks, N, T)
    gram: LaneArray  # (blocks, K, triangle of side N) by station
    gain: LaneArray  # (blocks, U, K) by station (Eq. 1)
    order: LaneArray  # (blocks, K) the station at each place
    solo_rate: LaneArray  # (blocks, K, U) of each user served alone by the top L stations
    gain_rate: LaneArray  # (blocks, K) of the L stations of highest gain; single-user only
    stream_gain: LaneArray  # (blocks, K, N) after block diagonalisation on the top L; multi-user only


class ChannelProcess(NamedTuple):
    """What a channel with memory needs."""

    fading: LaneArray  # (blocks, N, T) H without its path gain
    unit_amplitude: Floats  # (N, T) ones
    correlation: Floats  # (U,) from one frame to the next
    walk: Walk
    stations: Complexes  # (K,) positions
    path_loss_exponent: float
    unit_gain_distance_m: float


class ClarkeFading(NamedTuple):
    """The last frames of each entry's fading, in a ring."""

    history: LaneArray  # (blocks, N, T, order)
    newest: Ints  # (blocks,) the ring's position
    age: Ints  # (copies,) how many of the frames belong to this episode
    predictors: Floats  # (U, order + 1, order + 1) from `radio.clarke.predictors`


class Control(NamedTuple):
    """What each copy does in a frame."""

    duty: Floats  # (copies, K) by place
    diagonalise: Bools  # (copies, 1) block diagonalisation, or else TDMA
    share: Floats  # (copies, U) of power or time, summing to 1


class Outcome(NamedTuple):
    """The reward, and then the entries of a step's info."""

    reward: Floats  # (copies,)
    usage: Floats  # (copies,)
    duty: Floats  # (copies, K) by station
    rate_kbps: Floats  # (copies, U)
    delay_ms: Floats  # (copies, U)
    violation: Bools  # (copies, U)
    dropped_bits: Floats  # (copies, U)
    cost: Floats  # (copies,)


class Scratch(NamedTuple):
    """Workspace for one block's intermediate results."""

    algebra: Workspace
    total: LaneArray  # the Gram matrix of the active stations
    trial: LaneArray  # that of a candidate subset
    score: LaneArray  # (K,)
    remaining: LaneArray  # (K,)
    stream_gain: LaneArray  # (N,)
    rate: LaneArray  # (U,)
    weights: LaneArray  # of the predictor of Clarke's fading


@inline
def side_stream(network: Network, frame_key: WordLanes, stream: int) -> WordLanes:
    """The key of a `Stream`: the frame's next words after those of its channel."""
    return random_word(frame_key, network.amplitude.size + stream)


@inline
def switch_on(network: Network, gram: LaneArray, station: WordLanes, total: LaneArray) -> Lanes:
    """Add a station's Gram matrix to `total`, and return its number of antennas."""
    for index in range(len(total)):
        total[index] += pick_complex(gram, station, index)
    return look_up(network.station_antennas, station)
