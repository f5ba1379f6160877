"""Users who move, come and go, and the gains that change with them."""

import math
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.cell_free.layouts import MOST_LOG_SNR, MOST_PILOT_SNR, mean_gains
from dmimo_gym.cell_free.scenario import RENEWAL_MS, SHADOWING_M, SIGHT_M, CellFreeScenario
from dmimo_gym.cell_free.state import Layouts, Mode, Propagation, propagation_of
from dmimo_gym.checks import NO_PATH_DB
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import LaneArray, WordLanes
from dmimo_gym.compiled.vector_types import WIDTH, floats, get_lane, with_lane, words
from dmimo_gym.core.calls import Move
from dmimo_gym.core.seeding import gaussian, random_word, uniform
from dmimo_gym.core.walking import Walk, random_point, take_step

# A user's random numbers in a frame.
_PRESENCE, _ARRIVAL, _WAYPOINTS, _SHADOW, _PHASE = range(5)
# A time stamp on a frame's start belongs to that frame, whatever its rounding.
_TOLERANCE_S = 1e-7


class MobilitySettings(NamedTuple):
    """What the scenario fixes."""

    leave_chance: float  # In a frame. It is 0 where users do not come and go at random.
    activity: Floats  # (days, slots)
    hour: float  # NaN where each episode draws one.
    has_homes: bool  # Whether a newcomer appears at its slot's given position.
    renewal_frames: int
    frame_s: float
    stream: int


class TrackTable(NamedTuple):
    """Tracks, with the points of one slot after another in the order of time. It has no slots without tracks."""

    starts: Ints  # (U + 1,) where each slot's points begin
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
    track: Ints  # (copies, U) the one that is in each slot
    clock_s: Floats  # (copies,) in the tracks
    # Where in the day, or the week, an episode lies, from 0 to 1; and where the next is to, or NaN to draw that.
    moment: Floats  # (copies,)
    next_moment: Floats  # (copies,)
    activity: Floats  # (copies,)


class Measurements(NamedTuple):
    model: Propagation
    needs_awake: bool
    gain_range: Floats  # An empty slot has the lower end.
    transmit_mw: float
    plain_gain: Floats  # (copies, K, U) of the path loss alone
    factor: Floats  # (copies, K, U) the true gain over that, when it was last measured in this stay
    was_measured: Bools  # (copies, K) in the last frame


def settings_of(scenario: CellFreeScenario, stream: int) -> MobilitySettings:
    return MobilitySettings(
        leave_chance=scenario.frame_ms / 1000 / scenario.stay_s if scenario.stay_s else 0.0,
        activity=scenario.activities,
        hour=math.nan if scenario.hour is None else scenario.hour % 24,
        has_homes=not isinstance(scenario.users, int),
        renewal_frames=max(round(RENEWAL_MS / scenario.frame_ms), 1),
        frame_s=scenario.frame_ms / 1000,
        stream=stream,
    )


def track_table(scenario: CellFreeScenario) -> TrackTable:
    if (replayed := scenario.trajectories) is None:
        return TrackTable(np.zeros(1, np.int64), np.zeros(0), np.zeros(0, np.complex128), np.zeros(0, np.int64), 0.0)
    tracks, users = replayed.tracks, scenario.user_count
    slot = replayed.slots(users)[tracks.track]
    order = np.lexsort((tracks.seconds, slot))
    starts = np.asarray(np.searchsorted(slot[order], np.arange(users + 1)))
    span_s = float(tracks.seconds.max() + scenario.frame_ms / 1000)
    position = np.asarray(tracks.metres @ (1, 1j), np.complex128)
    return TrackTable(starts, tracks.seconds[order], position[order], tracks.track[order], span_s)


def walk_of(scenario: CellFreeScenario, layouts: Layouts) -> Walk:
    """It moves the layouts' own positions."""
    users = scenario.user_count
    home = np.zeros(users, np.complex128) if isinstance(scenario.users, int) else np.array(scenario.users) @ (1, 1j)
    stride_m = np.array(scenario.speed_kmh or (0.0,) * users) / 3.6 * scenario.frame_ms / 1000
    extent = complex(scenario.area_m, scenario.area_m)
    return Walk(layouts.users, np.zeros_like(layouts.users), home, stride_m, scenario.square_corner, extent)


def new_crowd(copies: int, users: int) -> Crowd:
    flags = np.zeros((4, copies, users), np.bool_)
    by_user = np.zeros((copies, users)), np.zeros((copies, users), np.int64)
    return Crowd._make(
        [*flags, *by_user, np.zeros(copies), np.zeros(copies), np.full(copies, np.nan), np.zeros(copies)]
    )


def new_measurements(scenario: CellFreeScenario, layouts: Layouts) -> Measurements:
    least, most = 10 ** ((NO_PATH_DB - scenario.noise_dbm) / 10), MOST_PILOT_SNR / scenario.pilot_mw
    return Measurements(
        model=propagation_of(scenario),
        needs_awake=scenario.gains_known == "awake",
        gain_range=np.array([least, most]),
        transmit_mw=scenario.transmit_mw,
        plain_gain=np.ones_like(layouts.gain),
        factor=np.ones_like(layouts.gain),
        was_measured=np.zeros(layouts.stations.shape, np.bool_),
    )


class MobilityState(NamedTuple):
    """All that moving reads and changes."""

    settings: MobilitySettings
    track_table: TrackTable
    walk: Walk
    crowd: Crowd
    layouts: Layouts
    backlog: Floats


@lane_kernel
def move_users(first: int, end: int, key: LaneArray, number: LaneArray, state: MobilityState, moves: Ints) -> None:
    """It follows `draw_layouts`. A copy that stays keeps its users, and nothing of it is renewed."""
    crowd, users = state.crowd, state.crowd.present.shape[1]
    for block in range(first, end):
        frame_key = random_word(random_word(key[block], number[block]), state.settings.stream)
        copies = range(block * WIDTH, min((block + 1) * WIDTH, len(moves)))
        for copy in copies:
            if moves[copy, 0] > Move.STEP.value:
                _start_episode(state, copy, moves[copy, 0], frame_key)
        for user in range(users):
            own_key = random_word(frame_key, user)
            chance = uniform(random_word(own_key, _PRESENCE))
            for copy in copies:
                crowd.is_new[copy, user] = crowd.is_renewed[copy, user] = False
                if moves[copy, 0] == Move.STAY.value:
                    continue
                frame = int(get_lane(number[block], copy % WIDTH)) - state.layouts.start[copy]
                was_present = frame > 0 and crowd.present[copy, user]
                if len(state.track_table.seconds):
                    _follow_track(state, copy, user, frame, was_present)
                else:
                    _come_and_go(state, copy, user, frame, was_present, get_lane(chance, copy % WIDTH), own_key)
                is_due = crowd.moved_m[copy, user] > 0.0 and frame % state.settings.renewal_frames == 0
                if frame == 0 or crowd.is_new[copy, user] or is_due or was_present != crowd.present[copy, user]:
                    _renew(state, copy, user, frame, words(get_lane(own_key, copy % WIDTH)))


@inline
def _start_episode(state: MobilityState, copy: int, move: int, frame_key: WordLanes) -> None:
    crowd, (days, slots) = state.crowd, state.settings.activity.shape
    drawn = get_lane(uniform(random_word(frame_key, crowd.present.shape[1])), copy % WIDTH)
    moment = drawn if math.isnan(crowd.next_moment[copy]) else crowd.next_moment[copy]
    if not math.isnan(state.settings.hour):
        moment = (math.floor(moment * days) + state.settings.hour / 24) / days
    crowd.moment[copy] = moment
    crowd.activity[copy] = state.settings.activity.flat[min(int(moment * days * slots + 1e-9), days * slots - 1)]
    # Tracks play from their beginning after a seed, and otherwise from anywhere.
    crowd.clock_s[copy] = 0.0 if move == Move.HOME.value else moment * state.track_table.span_s


@inline
def _come_and_go(
    state: MobilityState, copy: int, user: int, frame: int, was_present: bool, chance: float, key: WordLanes
) -> None:
    crowd = state.crowd
    walk = state.walk
    leave_chance = state.settings.leave_chance
    activity = state.crowd.activity[copy]
    if was_present:
        crowd.is_leaving[copy, user] |= chance < leave_chance
        crowd.present[copy, user] = not crowd.is_leaving[copy, user] or state.backlog[copy, user] > 0.0
        if crowd.present[copy, user] and walk.stride_m[user] > 0.0:
            take_step(walk, copy, user, random_word(key, _WAYPOINTS), copy % WIDTH)
            crowd.moved_m[copy, user] += walk.stride_m[user]
        # At full activity, a slot is taken again in the frame in which it is left.
        if crowd.present[copy, user] or activity < 1.0:
            return
    if frame == 0:
        comes = leave_chance == 0.0 or chance < activity
    else:  # At this rate, as many come as go when that share of the slots is taken.
        comes = chance * (1.0 - activity) < leave_chance * activity
    crowd.present[copy, user] = crowd.is_new[copy, user] = comes
    crowd.is_leaving[copy, user] = False
    if comes:
        arrival_key = random_word(key, _ARRIVAL)
        walk.waypoint[copy, user] = random_point(walk, arrival_key, 0, copy % WIDTH)
        if frame > 0:
            anywhere = random_point(walk, arrival_key, 1, copy % WIDTH)
            walk.position[copy, user] = walk.home[user] if state.settings.has_homes else anywhere


@inline
def _follow_track(state: MobilityState, copy: int, user: int, frame: int, was_present: bool) -> None:
    crowd, table = state.crowd, state.track_table
    laps, now = divmod(crowd.clock_s[copy] + frame * state.settings.frame_s + _TOLERANCE_S, table.span_s)
    low, high = table.starts[user], table.starts[user + 1]
    while low < high:  # Finds the first point after now.
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table.seconds[middle] <= now else (low, middle)
    track, position = -1, state.walk.position[copy, user]
    if low > table.starts[user]:
        since_s = now - table.seconds[low - 1] - _TOLERANCE_S
        goes_on = low < table.starts[user + 1] and table.track[low] == table.track[low - 1]
        if goes_on or since_s < _TOLERANCE_S:
            track, position = table.track[low - 1] + int(laps) * len(table.track), table.position[low - 1]
        if goes_on:
            position += (table.position[low] - position) * since_s / (table.seconds[low] - table.seconds[low - 1])
    is_another = was_present and track != crowd.track[copy, user]
    crowd.is_leaving[copy, user] = is_another and state.backlog[copy, user] > 0.0
    if crowd.is_leaving[copy, user]:
        return
    crowd.present[copy, user] = track >= 0
    crowd.is_new[copy, user] = track >= 0 and (is_another or not was_present)
    crowd.moved_m[copy, user] += abs(position - state.walk.position[copy, user])
    crowd.track[copy, user], state.walk.position[copy, user] = track, position


@subroutine
def _renew(state: MobilityState, copy: int, user: int, frame: int, key: WordLanes) -> None:
    """Each Gaussian keeps the correlation exp(-metres moved / its distance). The lanes hold eight stations."""
    crowd, shadow = state.crowd, state.layouts.shadow[copy]
    moved_m = math.inf if crowd.is_new[copy, user] else crowd.moved_m[copy, user]
    crowd.is_renewed[copy, user], crowd.moved_m[copy, user] = True, 0.0
    if frame == 0 or not crowd.present[copy, user]:  # The layout has drawn the first ones.
        return
    if crowd.is_new[copy, user]:
        state.layouts.phase[copy, user] = get_lane(uniform(random_word(key, _PHASE)), 0)
    kept, kept_sight = math.exp(-moved_m / SHADOWING_M), math.exp(-moved_m / SIGHT_M)
    new, new_sight = math.sqrt(1.0 - kept * kept), math.sqrt(1.0 - kept_sight * kept_sight)
    for start in range(0, len(shadow), WIDTH):
        stations = words(0)
        for lane in range(WIDTH):
            stations = with_lane(stations, start + lane, lane)
        drawn = gaussian(random_word(random_word(key, _SHADOW), stations), floats(math.sqrt(2.0)))
        for lane in range(min(WIDTH, len(shadow) - start)):
            old = shadow[start + lane, user]
            shadowing = kept * old.real + new * get_lane(drawn.real, lane)
            shadow[start + lane, user] = complex(
                shadowing, kept_sight * old.imag + new_sight * get_lane(drawn.imag, lane)
            )


@lane_kernel
def renew_gains(first: int, end: int, crowd: Crowd, layouts: Layouts, known: Measurements) -> None:
    (copies, stations, users), least, most = layouts.gain.shape, known.gain_range[0], known.gain_range[1]
    for copy in range(first * WIDTH, min(end * WIDTH, copies)):
        for user in range(users):
            if not crowd.is_renewed[copy, user]:
                continue
            for station in range(stations):
                gain = plain = least
                if crowd.present[copy, user]:
                    offset = layouts.stations[copy, station] - layouts.users[copy, user]
                    ground_m = math.sqrt(offset.real**2 + offset.imag**2)
                    gain, plain = mean_gains(known.model, ground_m, layouts.shadow[copy, station, user])
                layouts.gain[copy, station, user] = min(max(gain, least), most)
                known.plain_gain[copy, station, user] = min(max(plain, least), most)


@lane_kernel
def measure_gains(first: int, end: int, crowd: Crowd, layouts: Layouts, mode: Ints, known: Measurements) -> None:
    """Bring `layouts.log_snr` up to date, where a user's gains have changed or a station has left deep sleep."""
    copies, stations, users = layouts.gain.shape
    for copy in range(first * WIDTH, min(end * WIDTH, copies)):
        is_any_renewed = False
        for user in range(users):
            is_any_renewed |= crowd.is_renewed[copy, user]
        for station in range(stations):
            is_measured = mode[copy, station] != Mode.DEEP_SLEEP.value or not known.needs_awake
            has_woken = is_measured and not known.was_measured[copy, station]
            known.was_measured[copy, station] = is_measured
            if not (has_woken or is_any_renewed):
                continue
            for user in range(users):
                if not (has_woken or crowd.is_renewed[copy, user]):
                    continue
                link = copy, station, user
                if is_measured:
                    known.factor[link] = layouts.gain[link] / known.plain_gain[link]
                elif crowd.is_new[copy, user]:
                    known.factor[link] = 1.0
                gain = layouts.gain[link] if is_measured else known.plain_gain[link] * known.factor[link]
                log_snr = min(math.log1p(gain * known.transmit_mw), MOST_LOG_SNR) if crowd.present[copy, user] else 0.0
                layouts.log_snr[copy, station * users + user] = log_snr


@lane_kernel
def silence_the_absent(first: int, end: int, crowd: Crowd, waiting: Floats) -> None:
    """An empty slot and a leaver get no data."""
    for copy in range(first * WIDTH, min(end * WIDTH, len(waiting))):
        for user in range(waiting.shape[1]):
            if crowd.is_leaving[copy, user] or not crowd.present[copy, user]:
                waiting[copy, user, 0] = 0.0


@lane_kernel
def note_presence(first: int, end: int, crowd: Crowd, moves: Ints, present: Bools) -> None:
    """Of the frame that is being served."""
    for copy in range(first * WIDTH, min(end * WIDTH, len(moves))):
        for user in range(present.shape[1]):
            present[copy, user] = crowd.present[copy, user] and moves[copy, 0] == Move.STEP.value
