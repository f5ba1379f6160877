"""Users who walk in straight lines between random waypoints, inside a rectangle. Points are complex numbers."""

import math
from typing import NamedTuple

from dmimo_gym.arrays import Complexes, Floats
from dmimo_gym.compiled.jit import inline
from dmimo_gym.compiled.lanes import WordLanes
from dmimo_gym.compiled.vector_types import get_lane
from dmimo_gym.core.seeding import random_word, uniform


class Walk(NamedTuple):
    position: Complexes  # (copies, U); no copies where nobody moves
    waypoint: Complexes  # (copies, U)
    home: Complexes  # (U,) the scenario's positions
    stride_m: Floats  # (U,) per frame
    corner: complex
    extent: complex


@inline
def random_point(walk: Walk, key: WordLanes, draw: int, lane: int) -> complex:
    east = get_lane(uniform(random_word(key, 2 * draw)), lane)
    north = get_lane(uniform(random_word(key, 2 * draw + 1)), lane)
    return walk.corner + complex(east * walk.extent.real, north * walk.extent.imag)


@inline
def _length(offset: complex) -> float:
    return math.sqrt(offset.real**2 + offset.imag**2)


@inline
def start_at_home(walk: Walk, copy: int, user: int, key: WordLanes, lane: int) -> None:
    walk.position[copy, user], walk.waypoint[copy, user] = walk.home[user], random_point(walk, key, 0, lane)


@inline
def start_in_steady_state(walk: Walk, copy: int, user: int, key: WordLanes, lane: int) -> None:
    """Where a long walk would be found: anywhere on a leg, with legs picked in proportion to their length."""
    draw = 0
    while True:
        origin, waypoint = random_point(walk, key, draw, lane), random_point(walk, key, draw + 1, lane)
        acceptance = get_lane(uniform(random_word(key, 2 * draw + 4)), lane)
        progress = get_lane(uniform(random_word(key, 2 * draw + 5)), lane)
        if acceptance * _length(walk.extent) < _length(waypoint - origin):
            break
        draw += 3
    walk.position[copy, user], walk.waypoint[copy, user] = origin + progress * (waypoint - origin), waypoint


@inline
def take_step(walk: Walk, copy: int, user: int, key: WordLanes, lane: int) -> None:
    position = walk.position[copy, user]
    waypoint = walk.waypoint[copy, user]
    left = walk.stride_m[user]
    draw = 0
    while _length(waypoint - position) <= left:
        left -= _length(waypoint - position)
        position, waypoint, draw = waypoint, random_point(walk, key, draw, lane), draw + 1
    walk.position[copy, user] = position + (waypoint - position) * (left / _length(waypoint - position))
    walk.waypoint[copy, user] = waypoint
