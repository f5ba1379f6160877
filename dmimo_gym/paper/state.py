"""The arrays that the kernels work on.

Shapes use K stations, U users, N user antennas in all and T station antennas in all. A *station* is an
index in the scenario's order, and a *rank* is an index in the frame's ranking. The radio is computed in
lanes, one block of copies at a time; queues, controls and outcomes are ordinary arrays, one row a copy.
"""

import collections
import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.compiled.jit import inline
from dmimo_gym.compiled.lanes import LaneArray, Lanes, WordLanes, blocks_for, lane_zeros, look_up, pick_complex
from dmimo_gym.compiled.vector_types import COMPLEX_LANES, FLOAT_LANES, WIDTH, WORD_LANES
from dmimo_gym.core.hermitian import Workspace, triangle_size
from dmimo_gym.core.seeding import random_word
from dmimo_gym.core.simulator import queue_bytes_per_block
from dmimo_gym.core.walking import Walk
from dmimo_gym.paper.clarke import ORDER, predictors
from dmimo_gym.paper.scenario import Scenario

_NARROWEST_WALK_M = 10.0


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
    order: LaneArray  # (blocks, K) the station at each rank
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

    duty: Floats  # (copies, K) by rank
    diagonalise: Bools  # (copies, 1) block diagonalisation, or else TDMA
    share: Floats  # (copies, U) of power or time, summing to 1


class PaperOutcome(NamedTuple):
    """The reward, and then the entries of a step's info."""

    reward: Floats  # (copies,)
    usage: Floats  # (copies,)
    duty: Floats  # (copies, K) by station
    rate_kbps: Floats  # (copies, U)
    delay_ms: Floats  # (copies, U)
    violation: Bools  # (copies, U)
    dropped_bits: Floats  # (copies, U)
    cost: Floats  # (copies,)


# With packets, the info also counts those that arrived in the frame and those that became late in it, (copies, U).
OutcomeWithPackets = collections.namedtuple("OutcomeWithPackets", [*PaperOutcome._fields, "packets", "late_packets"])  # type: ignore[misc]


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


def entry_gains(scenario: Scenario) -> Floats:
    """The mean gain of each entry of H, shape (N, T)."""
    by_row = scenario.mean_gains.repeat(scenario.user_antennas, axis=0)
    return by_row.repeat(scenario.station_antennas, axis=1)


def build_network(scenario: Scenario, multi_user: bool) -> Network:
    """Users keep the scenario's order as their priority."""
    return Network(
        user_rows=np.cumsum((0, *scenario.user_antennas)),
        station_columns=np.cumsum((0, *scenario.station_antennas)),
        station_antennas=np.array(scenario.station_antennas, np.float64),
        amplitude=np.sqrt(entry_gains(scenario)),
        power=scenario.total_powers,
        loads_per_nat=scenario.loads_per_nat,
        priority=np.arange(scenario.user_count),
        ranking=Ranking[scenario.resolved_ranking.upper()].value,
        multi_user=multi_user,
        independent=scenario.channels is None and not _has_fading_memory(scenario),
    )


def walking_area(scenario: Scenario) -> tuple[complex, complex]:
    """The corner and the extent of the rectangle around all stations and users."""
    points = np.array(scenario.stations + scenario.users)
    # Wide enough for a leg to last several frames, even where the sites lie on a line.
    extent = np.maximum(np.ptp(points, axis=0), max(_NARROWEST_WALK_M, 10 * _strides_m(scenario).max()))
    return complex(*(points.min(axis=0) + points.max(axis=0) - extent) / 2), complex(*extent)


def build_channel_process(scenario: Scenario, copies: int) -> ChannelProcess | None:
    if not _has_fading_memory(scenario):
        return None
    entries = (sum(scenario.user_antennas), sum(scenario.station_antennas))
    position = np.zeros((copies if scenario.is_mobile else 0, scenario.user_count), np.complex128)
    return ChannelProcess(
        fading=lane_zeros((blocks_for(copies), *entries), COMPLEX_LANES),
        unit_amplitude=np.ones(entries),
        correlation=scenario.fading_correlations,
        walk=Walk(
            position,
            position.copy(),
            np.array(scenario.users) @ (1, 1j),
            _strides_m(scenario),
            *walking_area(scenario),
        ),
        stations=np.array(scenario.stations) @ (1, 1j),
        path_loss_exponent=scenario.path_loss_exponent,
        unit_gain_distance_m=scenario.unit_gain_distance_m,
    )


def build_clarke_fading(scenario: Scenario, copies: int) -> ClarkeFading | None:
    if scenario.fading != "clarke":
        return None
    independent = np.zeros((ORDER + 1,) * 2)
    independent[:, -1] = 1.0
    entries = (sum(scenario.user_antennas), sum(scenario.station_antennas))
    return ClarkeFading(
        history=lane_zeros((blocks_for(copies), *entries, ORDER), COMPLEX_LANES),
        newest=np.zeros(blocks_for(copies), np.int64),
        age=np.zeros(copies, np.int64),
        predictors=np.array([independent if np.isnan(each) else predictors(each) for each in scenario.doppler_cycles]),
    )


def _has_fading_memory(scenario: Scenario) -> bool:
    return scenario.is_mobile or bool(scenario.fading_correlations.any())


def _strides_m(scenario: Scenario) -> Floats:
    return scenario.speeds_m_per_s * scenario.frame_ms / 1000


def build_frames(scenario: Scenario, copies: int) -> Frames:
    layout = _frame_layout(scenario).items()
    return Frames(**{name: lane_zeros((blocks_for(copies), *shape), dtype) for name, (shape, dtype) in layout})


def build_scratch(scenario: Scenario, multi_user: bool = True) -> Scratch:
    stations, rows = scenario.station_count, sum(scenario.user_antennas)
    factor, block, total, trial = (lane_zeros(triangle_size(rows), COMPLEX_LANES) for _ in range(4))
    algebra = [factor if multi_user else None, block if multi_user or rows != 2 else None, lane_zeros(rows)]
    return Scratch(
        algebra=Workspace._make(algebra),
        total=total,
        trial=trial,
        score=lane_zeros(stations),
        remaining=lane_zeros(stations),
        stream_gain=lane_zeros(rows),
        rate=lane_zeros(scenario.user_count),
        weights=lane_zeros(ORDER + 1),
    )


def build_control(scenario: Scenario, copies: int) -> Control:
    """Idle, with TDMA in equal shares: for one user, only the duties remain to be set."""
    users = scenario.user_count
    return Control(
        duty=np.zeros((copies, scenario.station_count)),
        diagonalise=np.zeros((copies, 1), np.bool_),
        share=np.full((copies, users), 1 / users),
    )


def build_outcome(copies: int, stations: int, users: int, has_packets: bool) -> Any:
    zeros, each_user = np.zeros, (copies, users)
    outcome = PaperOutcome(
        zeros(copies),
        zeros(copies),
        zeros((copies, stations)),
        zeros(each_user),
        zeros(each_user),
        zeros(each_user, np.bool_),
        zeros(each_user),
        zeros(copies),
    )
    if has_packets:
        return OutcomeWithPackets._make([*outcome, zeros(each_user, np.int64), zeros(each_user, np.int64)])
    return outcome


def _frame_layout(scenario: Scenario) -> dict[str, tuple[tuple[int, ...], np.dtype[np.void]]]:
    stations, users = scenario.station_count, scenario.user_count
    rows, columns = sum(scenario.user_antennas), sum(scenario.station_antennas)
    return {
        "key": ((), WORD_LANES),
        "number": ((), WORD_LANES),
        "channel": ((rows, columns), COMPLEX_LANES),
        "gram": ((stations, triangle_size(rows)), COMPLEX_LANES),
        "gain": ((users, stations), FLOAT_LANES),
        "order": ((stations,), WORD_LANES),
        "solo_rate": ((stations, users), FLOAT_LANES),
        "gain_rate": ((stations,), FLOAT_LANES),
        "stream_gain": ((stations, rows), FLOAT_LANES),
    }


def bytes_per_block(scenario: Scenario) -> int:
    frames = sum(math.prod(shape) * dtype.itemsize for shape, dtype in _frame_layout(scenario).values())
    if scenario.fading == "clarke":
        frames += ORDER * sum(scenario.user_antennas) * sum(scenario.station_antennas) * COMPLEX_LANES.itemsize
    return frames + queue_bytes_per_block(scenario)


def bytes_per_copy(scenario: Scenario) -> float:
    """For the check of the memory. A channel with memory and a recording have further arrays of its size."""
    channel = 16 * sum(scenario.user_antennas) * sum(scenario.station_antennas)
    more = 4 if scenario.channels is not None else 1 if _has_fading_memory(scenario) else 0
    return (
        (bytes_per_block(scenario) - queue_bytes_per_block(scenario)) / WIDTH
        + more * channel
        + 32 * scenario.station_count
    )
