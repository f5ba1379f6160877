"""The arrays of a network that changes, and how they are made from a scenario."""

import math
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.checks import NO_PATH_DB
from dmimo_gym.radio.mean_gain import Propagation, propagation
from dmimo_gym.radio.mobility import Walk
from dmimo_gym.scenario import crowd, derived
from dmimo_gym.scenario.cell_free import CellFreeScenario
from dmimo_gym.simulator.cell_free.layouts import MOST_PILOT_SNR
from dmimo_gym.simulator.cell_free.state import Layouts


class Habits(NamedTuple):
    """What the scenario fixes."""

    leave_chance: float  # In a frame. It is 0 where users do not come and go at random.
    activity: Floats  # (days, slots)
    hour: float  # NaN where each episode draws one.
    has_homes: bool  # Whether a newcomer appears at its place's given position.
    renewal_frames: int
    frame_s: float
    stream: int


class Timetable(NamedTuple):
    """Tracks, with the points of one place after another in the order of time. It has no places without tracks."""

    starts: Ints  # (U + 1,) where each place's points begin
    seconds: Floats
    position: Complexes
    track: Ints
    span_s: float  # Then it wraps round.


class Crowd(NamedTuple):
    present: Bools  # (copies, U)
    is_leaving: Bools  # (copies, U) it gets no more data, and is gone once its queue is empty
    is_new: Bools  # (copies, U) it came in this frame
    is_renewed: Bools  # (copies, U) its gains change in this frame
    moved_m: Floats  # (copies, U) since they last did
    track: Ints  # (copies, U) the one that is in each place
    clock_s: Floats  # (copies,) in the tracks
    # Where in the day, or the week, an episode lies, from 0 to 1; and where the next is to, or NaN to draw that.
    moment: Floats  # (copies,)
    next_moment: Floats  # (copies,)
    activity: Floats  # (copies,)


class Measurements(NamedTuple):
    model: Propagation
    needs_awake: bool
    gain_range: Floats  # An empty place has the lower end.
    transmit_mw: float
    plain_gain: Floats  # (copies, K, U) of the path loss alone
    factor: Floats  # (copies, K, U) the true gain over that, when it was last measured in this stay
    was_measured: Bools  # (copies, K) in the last frame


def habits_of(scenario: CellFreeScenario, stream: int) -> Habits:
    return Habits(
        leave_chance=scenario.frame_ms / 1000 / scenario.stay_s if scenario.stay_s else 0.0,
        activity=crowd.activities(scenario),
        hour=math.nan if scenario.hour is None else scenario.hour % 24,
        has_homes=not isinstance(scenario.users, int),
        renewal_frames=max(round(crowd.RENEWAL_MS / scenario.frame_ms), 1),
        frame_s=scenario.frame_ms / 1000,
        stream=stream,
    )


def timetable_of(scenario: CellFreeScenario) -> Timetable:
    if (replayed := scenario.trajectories) is None:
        return Timetable(np.zeros(1, np.int64), np.zeros(0), np.zeros(0, np.complex128), np.zeros(0, np.int64), 0.0)
    tracks, users = replayed.tracks, len(scenario.load_kbps)
    place = replayed.places(users)[tracks.track]
    order = np.lexsort((tracks.seconds, place))
    starts = np.asarray(np.searchsorted(place[order], np.arange(users + 1)))
    span_s = float(tracks.seconds.max() + scenario.frame_ms / 1000)
    position = np.asarray(tracks.metres @ (1, 1j), np.complex128)
    return Timetable(starts, tracks.seconds[order], position[order], tracks.track[order], span_s)


def walk_of(scenario: CellFreeScenario, layouts: Layouts) -> Walk:
    """It moves the layouts' own positions."""
    users = len(scenario.load_kbps)
    home = np.zeros(users, np.complex128) if isinstance(scenario.users, int) else np.array(scenario.users) @ (1, 1j)
    stride_m = np.array(scenario.speed_kmh or (0.0,) * users) / 3.6 * scenario.frame_ms / 1000
    extent = complex(scenario.area_m, scenario.area_m)
    return Walk(layouts.users, np.zeros_like(layouts.users), home, stride_m, derived.square_corner(scenario), extent)


def new_crowd(copies: int, users: int) -> Crowd:
    flags = np.zeros((4, copies, users), np.bool_)
    by_user = np.zeros((copies, users)), np.zeros((copies, users), np.int64)
    return Crowd._make(
        [*flags, *by_user, np.zeros(copies), np.zeros(copies), np.full(copies, np.nan), np.zeros(copies)]
    )


def propagation_of(scenario: CellFreeScenario) -> Propagation:
    is_umi, noise_dbm = scenario.path_loss == "umi", derived.noise_dbm(scenario)
    return propagation(is_umi, scenario.height_m, scenario.carrier_ghz, scenario.shadowing_db, noise_dbm)


def new_measurements(scenario: CellFreeScenario, layouts: Layouts) -> Measurements:
    least, most = 10 ** ((NO_PATH_DB - derived.noise_dbm(scenario)) / 10), MOST_PILOT_SNR / scenario.pilot_mw
    return Measurements(
        model=propagation_of(scenario),
        needs_awake=scenario.gains_known == "awake",
        gain_range=np.array([least, most]),
        transmit_mw=scenario.transmit_mw,
        plain_gain=np.ones_like(layouts.gain),
        factor=np.ones_like(layouts.gain),
        was_measured=np.zeros(layouts.stations.shape, np.bool_),
    )
