"""What every simulator has. Queues and outcomes are ordinary arrays, with one row a copy."""

from enum import IntEnum
from typing import NamedTuple

from dmimo_gym.arrays import Floats


class Move(IntEnum):
    """How a copy gets to its next frame."""

    STAY = 0  # It keeps the frame that it has.
    STEP = 1
    RESTART = 2  # New fading, and a new layout where there is one; walkers go on.
    HOME = 3  # New fading; walkers start from the scenario's positions.
    SCATTER = 4  # New fading; walkers are placed as after a long walk.


class Stream(IntEnum):
    """A frame's random numbers besides its channel. The values are part of every seeded result."""

    SHUFFLE = 0
    PACKETS = 1
    WALK = 2
    LAYOUT = 3
    STAGES = 4
    SUBBANDS = 5
    VIDEO = 6
    CROWD = 7


ARRIVED, LATE, DROPPED = range(3)


class Queues(NamedTuple):
    backlog: Floats  # (copies, U) in frames of arrivals
    data: Floats  # (3, copies, U) what arrived, passed the bound and was dropped in the last frame
    bound: Floats  # (U,) in frames
    qos_exponent: Floats  # (U,) per frame of backlog
    load_kbps: Floats  # (U,)
    frame_ms: float
    delay_weight: float
