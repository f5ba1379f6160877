"""Counting whole packets in queues that hold amounts of data.

A queue keeps what is left of each frame's arrivals, and serves a frame's packets in their order. So that amount says
how many of them are unfinished, and no queue needs a list of its packets.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import lane_kernel, subroutine
from dmimo_gym.core.scenario import BaseScenario

# Less data than this, in frames of the load, is rounding. So is this share of any amount.
TOLERANCE_FRAMES, _ROUNDING = 1e-9, 1e-12
NO_ROW = -1


class PacketSizes(NamedTuple):
    """How each user's arrivals split into packets: in equal ones, by a table, or else as one packet a frame."""

    equal: Floats  # (U,) the packets in a frame of the load, where they are all of one size; otherwise 0
    # The table has rows of `frames` frames each, which wrap round. A trace is one, and so is a video's recent past.
    row: Ints  # (copies, U), or `NO_ROW`
    position: Ints  # (copies, U) the frame of the row that arrived last
    frames: int
    starts: NDArray[np.int32]  # (rows x frames + 1,) where each frame's packets begin in `behind`
    behind: Floats  # For each packet, the data of its frame that is served after it. Infinite for no packet.


def table_entries(scenario: BaseScenario) -> int:
    """The packets that a video's table holds for each frame. With at most one a frame, it needs no table."""
    most = int(np.ceil(scenario.video_packets_per_frame))
    return most if most > 1 and scenario.users_with("video").any() else 0


def build_sizes(scenario: BaseScenario, copies: int, ages: int) -> PacketSizes:
    """A trace keeps its own table, which `Traffic.sizes` fills in."""
    users, entries = scenario.user_count, table_entries(scenario)
    row, rows = np.full((copies, users), NO_ROW), 0
    if entries:
        has_video = scenario.users_with("video")
        rows = copies * int(has_video.sum())
        row[:, has_video] = np.arange(rows).reshape(copies, -1)
    elif scenario.arrivals is not None and scenario.arrivals.lists_packets:
        row[:] = np.arange(users) % scenario.arrivals.users
    equal = np.zeros(users)
    if scenario.packet_bytes is not None:
        equal = np.where(scenario.users_with("poisson"), scenario.packets_per_frame, 0.0)
    starts = np.arange(rows * ages + 1, dtype=np.int32) * np.int32(entries)
    return PacketSizes(equal, row, np.zeros_like(row), ages, starts, np.full(starts[-1], np.inf))


@subroutine
def unfinished(sizes: PacketSizes, copy: int, user: int, age: int, data: float) -> int:
    """The packets in `data`, which is more than 0: what is left of the arrivals of `age` frames ago."""
    surely = data * (1.0 - _ROUNDING) - TOLERANCE_FRAMES
    if sizes.row[copy, user] == NO_ROW:
        return max(int(np.ceil(surely * sizes.equal[user])), 1)
    frame = sizes.row[copy, user] * sizes.frames + (sizes.position[copy, user] - age) % sizes.frames
    low, end = int(sizes.starts[frame]), int(sizes.starts[frame + 1])
    high = end
    while low < high:  # Finds the first packet that has not been sent whole.
        middle = (low + high) >> 1
        low, high = (low, middle) if sizes.behind[middle] < surely else (middle + 1, high)
    return max(end - low, 1)


@lane_kernel
def count_queued(waiting: Floats, sizes: PacketSizes, counts: Ints) -> None:
    """The unfinished packets of each age. Both arrays have the shape (copies, U, ages)."""
    copies, users, ages = waiting.shape
    for copy in range(copies):
        for user in range(users):
            for age in range(ages):
                data = waiting[copy, user, age]
                counts[copy, user, age] = unfinished(sizes, copy, user, age, data) if data > 0.0 else 0
