"""Who is present in the next frame, where, and with what shadowing."""

import math
from typing import NamedTuple

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel, subroutine
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, WordLanes, floats, get_lane, with_lane, words
from dmimo_gym.radio.fading import gaussian, random_word, uniform
from dmimo_gym.radio.mobility import Walk, random_point, take_step
from dmimo_gym.scenario.crowd import SHADOWING_M, SIGHT_M
from dmimo_gym.simulator.cell_free.crowd.state import Crowd, Habits, Timetable
from dmimo_gym.simulator.cell_free.state import Layouts
from dmimo_gym.simulator.state import Move

# A user's random numbers in a frame.
_PRESENCE, _ARRIVAL, _WAYPOINTS, _SHADOW, _PHASE = range(5)
# A time stamp on a frame's start belongs to that frame, whatever its rounding.
_TOLERANCE_S = 1e-7


class Town(NamedTuple):
    """All that moving reads and changes."""

    habits: Habits
    timetable: Timetable
    walk: Walk
    crowd: Crowd
    layouts: Layouts
    backlog: Floats


@lane_kernel
def move_users(first: int, end: int, key: LaneArray, number: LaneArray, town: Town, moves: Ints) -> None:
    """It follows `draw_layouts`. A copy that stays keeps its users, and nothing of it is renewed."""
    crowd, users = town.crowd, town.crowd.present.shape[1]
    for block in range(first, end):
        frame_key = random_word(random_word(key[block], number[block]), town.habits.stream)
        copies = range(block * WIDTH, min((block + 1) * WIDTH, len(moves)))
        for copy in copies:
            if moves[copy, 0] > Move.STEP.value:
                _start_episode(town, copy, moves[copy, 0], frame_key)
        for user in range(users):
            own_key = random_word(frame_key, user)
            chance = uniform(random_word(own_key, _PRESENCE))
            for copy in copies:
                crowd.is_new[copy, user] = crowd.is_renewed[copy, user] = False
                if moves[copy, 0] == Move.STAY.value:
                    continue
                frame = int(get_lane(number[block], copy % WIDTH)) - town.layouts.start[copy]
                was_present = frame > 0 and crowd.present[copy, user]
                if len(town.timetable.seconds):
                    _follow_track(town, copy, user, frame, was_present)
                else:
                    _come_and_go(town, copy, user, frame, was_present, get_lane(chance, copy % WIDTH), own_key)
                is_due = crowd.moved_m[copy, user] > 0.0 and frame % town.habits.renewal_frames == 0
                if frame == 0 or crowd.is_new[copy, user] or is_due or was_present != crowd.present[copy, user]:
                    _renew(town, copy, user, frame, words(get_lane(own_key, copy % WIDTH)))


@inline
def _start_episode(town: Town, copy: int, move: int, frame_key: WordLanes) -> None:
    crowd, (days, slots) = town.crowd, town.habits.activity.shape
    drawn = get_lane(uniform(random_word(frame_key, crowd.present.shape[1])), copy % WIDTH)
    moment = drawn if math.isnan(crowd.next_moment[copy]) else crowd.next_moment[copy]
    if not math.isnan(town.habits.hour):
        moment = (math.floor(moment * days) + town.habits.hour / 24) / days
    crowd.moment[copy] = moment
    crowd.activity[copy] = town.habits.activity.flat[min(int(moment * days * slots + 1e-9), days * slots - 1)]
    # Tracks play from their beginning after a seed, and otherwise from anywhere.
    crowd.clock_s[copy] = 0.0 if move == Move.HOME.value else moment * town.timetable.span_s


@inline
def _come_and_go(
    town: Town, copy: int, user: int, frame: int, was_present: bool, chance: float, key: WordLanes
) -> None:
    crowd, walk, leave_chance, activity = town.crowd, town.walk, town.habits.leave_chance, town.crowd.activity[copy]
    if was_present:
        crowd.is_leaving[copy, user] |= chance < leave_chance
        crowd.present[copy, user] = not crowd.is_leaving[copy, user] or town.backlog[copy, user] > 0.0
        if crowd.present[copy, user] and walk.stride_m[user] > 0.0:
            take_step(walk, copy, user, random_word(key, _WAYPOINTS), copy % WIDTH)
            crowd.moved_m[copy, user] += walk.stride_m[user]
        # At full activity, a place is taken again in the frame in which it is left.
        if crowd.present[copy, user] or activity < 1.0:
            return
    if frame == 0:
        comes = leave_chance == 0.0 or chance < activity
    else:  # At this rate, as many come as go when that share of the places is taken.
        comes = chance * (1.0 - activity) < leave_chance * activity
    crowd.present[copy, user] = crowd.is_new[copy, user] = comes
    crowd.is_leaving[copy, user] = False
    if comes:
        arrival_key = random_word(key, _ARRIVAL)
        walk.waypoint[copy, user] = random_point(walk, arrival_key, 0, copy % WIDTH)
        if frame > 0:
            anywhere = random_point(walk, arrival_key, 1, copy % WIDTH)
            walk.position[copy, user] = walk.home[user] if town.habits.has_homes else anywhere


@inline
def _follow_track(town: Town, copy: int, user: int, frame: int, was_present: bool) -> None:
    crowd, table = town.crowd, town.timetable
    laps, now = divmod(crowd.clock_s[copy] + frame * town.habits.frame_s + _TOLERANCE_S, table.span_s)
    low, high = table.starts[user], table.starts[user + 1]
    while low < high:  # Finds the first point after now.
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table.seconds[middle] <= now else (low, middle)
    track, position = -1, town.walk.position[copy, user]
    if low > table.starts[user]:
        since_s = now - table.seconds[low - 1] - _TOLERANCE_S
        goes_on = low < table.starts[user + 1] and table.track[low] == table.track[low - 1]
        if goes_on or since_s < _TOLERANCE_S:
            track, position = table.track[low - 1] + int(laps) * len(table.track), table.position[low - 1]
        if goes_on:
            position += (table.position[low] - position) * since_s / (table.seconds[low] - table.seconds[low - 1])
    is_another = was_present and track != crowd.track[copy, user]
    crowd.is_leaving[copy, user] = is_another and town.backlog[copy, user] > 0.0
    if crowd.is_leaving[copy, user]:
        return
    crowd.present[copy, user] = track >= 0
    crowd.is_new[copy, user] = track >= 0 and (is_another or not was_present)
    crowd.moved_m[copy, user] += abs(position - town.walk.position[copy, user])
    crowd.track[copy, user], town.walk.position[copy, user] = track, position


@subroutine
def _renew(town: Town, copy: int, user: int, frame: int, key: WordLanes) -> None:
    """Each Gaussian keeps the correlation exp(-metres moved / its distance). The lanes hold eight stations."""
    crowd, shadow = town.crowd, town.layouts.shadow[copy]
    moved_m = math.inf if crowd.is_new[copy, user] else crowd.moved_m[copy, user]
    crowd.is_renewed[copy, user], crowd.moved_m[copy, user] = True, 0.0
    if frame == 0 or not crowd.present[copy, user]:  # The layout has drawn the first ones.
        return
    if crowd.is_new[copy, user]:
        town.layouts.phase[copy, user] = get_lane(uniform(random_word(key, _PHASE)), 0)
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
