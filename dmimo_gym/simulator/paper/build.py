"""Turn a scenario into the kernels' arrays."""

import math

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.compiled.lanes import COMPLEX_LANES, FLOAT_LANES, WORD_LANES, blocks_for, lane_zeros
from dmimo_gym.radio import clarke
from dmimo_gym.radio.hermitian import Workspace, triangle_size
from dmimo_gym.radio.mobility import Walk
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.simulator.memory import queue_bytes_per_block
from dmimo_gym.simulator.paper.state import (
    ChannelProcess,
    ClarkeFading,
    Control,
    Frames,
    Network,
    Outcome,
    Ranking,
    Scratch,
)

_NARROWEST_WALK_M = 10.0


def entry_gains(scenario: Scenario) -> Floats:
    """The mean gain of each entry of H, shape (N, T)."""
    by_row = derived.mean_gains(scenario).repeat(scenario.user_antennas, axis=0)
    return by_row.repeat(scenario.station_antennas, axis=1)


def build_network(scenario: Scenario, multi_user: bool) -> Network:
    """Users keep the scenario's order as their priority."""
    return Network(
        user_rows=np.cumsum((0, *scenario.user_antennas)),
        station_columns=np.cumsum((0, *scenario.station_antennas)),
        station_antennas=np.array(scenario.station_antennas, np.float64),
        amplitude=np.sqrt(entry_gains(scenario)),
        power=derived.total_powers(scenario),
        loads_per_nat=derived.loads_per_nat(scenario),
        priority=np.arange(len(scenario.users)),
        ranking=Ranking[derived.ranking_of(scenario).upper()].value,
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
    position = np.zeros((copies if derived.is_mobile(scenario) else 0, len(scenario.users)), np.complex128)
    return ChannelProcess(
        fading=lane_zeros((blocks_for(copies), *entries), COMPLEX_LANES),
        unit_amplitude=np.ones(entries),
        correlation=derived.fading_correlations(scenario),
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
    independent = np.zeros((clarke.ORDER + 1,) * 2)
    independent[:, -1] = 1.0
    entries = (sum(scenario.user_antennas), sum(scenario.station_antennas))
    return ClarkeFading(
        history=lane_zeros((blocks_for(copies), *entries, clarke.ORDER), COMPLEX_LANES),
        newest=np.zeros(blocks_for(copies), np.int64),
        age=np.zeros(copies, np.int64),
        predictors=np.array(
            [independent if np.isnan(each) else clarke.predictors(each) for each in derived.doppler_cycles(scenario)]
        ),
    )


def _has_fading_memory(scenario: Scenario) -> bool:
    return derived.is_mobile(scenario) or bool(derived.fading_correlations(scenario).any())


def _strides_m(scenario: Scenario) -> Floats:
    return derived.speeds_m_per_s(scenario) * scenario.frame_ms / 1000


def build_frames(scenario: Scenario, copies: int) -> Frames:
    layout = _frame_layout(scenario).items()
    return Frames(**{name: lane_zeros((blocks_for(copies), *shape), dtype) for name, (shape, dtype) in layout})


def build_scratch(scenario: Scenario, multi_user: bool = True) -> Scratch:
    stations, rows = len(scenario.stations), sum(scenario.user_antennas)
    factor, block, total, trial = (lane_zeros(triangle_size(rows), COMPLEX_LANES) for _ in range(4))
    algebra = [factor if multi_user else None, block if multi_user or rows != 2 else None, lane_zeros(rows)]
    return Scratch(
        algebra=Workspace._make(algebra),
        total=total,
        trial=trial,
        score=lane_zeros(stations),
        remaining=lane_zeros(stations),
        stream_gain=lane_zeros(rows),
        rate=lane_zeros(len(scenario.users)),
        weights=lane_zeros(clarke.ORDER + 1),
    )


def build_control(scenario: Scenario, copies: int) -> Control:
    """Idle, with TDMA in equal shares: for one user, only the duties remain to be set."""
    users = len(scenario.users)
    return Control(
        duty=np.zeros((copies, len(scenario.stations))),
        diagonalise=np.zeros((copies, 1), np.bool_),
        share=np.full((copies, users), 1 / users),
    )


def build_outcome(copies: int, stations: int, users: int) -> Outcome:
    zeros, each_user = np.zeros, (copies, users)
    return Outcome(
        zeros(copies),
        zeros(copies),
        zeros((copies, stations)),
        zeros(each_user),
        zeros(each_user),
        zeros(each_user, np.bool_),
        zeros(each_user),
        zeros(copies),
    )


def _frame_layout(scenario: Scenario) -> dict[str, tuple[tuple[int, ...], np.dtype[np.void]]]:
    stations, users = len(scenario.stations), len(scenario.users)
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
        frames += clarke.ORDER * sum(scenario.user_antennas) * sum(scenario.station_antennas) * COMPLEX_LANES.itemsize
    return frames + queue_bytes_per_block(scenario)
