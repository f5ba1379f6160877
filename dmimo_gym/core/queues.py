"""The users' queues in every copy: what arrives, what is served, and what is late.

Amounts are in frames of the mean load, Q / C. Under constant arrivals, the backlog is then also the age of the oldest
data. Packets arrive at the start of a frame, so data that is left at the end of its own frame has the age 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel, writable
from dmimo_gym.compiled.lanes import LaneArray, WordLanes
from dmimo_gym.compiled.vector_types import WIDTH, get_lane
from dmimo_gym.core.calls import AnyOutcome, Calls, Move, Stream
from dmimo_gym.core.packets import TOLERANCE_FRAMES, PacketSizes, build_sizes, unfinished
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.core.seeding import random_word, uniform

ARRIVED, LATE, DROPPED, SERVED = range(4)
# Data older than this many delay bounds are dropped.
DROP_BOUNDS = 2.0
# The tables of the Poisson law reach this many standard deviations, and this many packets more.
_TAIL = 12


class Queues(NamedTuple):
    backlog: Floats  # (copies, U) in frames of arrivals
    age: Floats  # (copies, U) of the oldest data after the last frame, in frames
    data: Floats  # (4, copies, U) what arrived, passed the bound, was dropped and was served in the last frame
    bound: Floats  # (U,) in frames
    qos_exponent: Floats  # (U,) per frame of backlog
    load_kbps: Floats  # (U,)
    frame_ms: float


@inline
def serve_queue(backlog: float, rate: float, bound: float) -> tuple[float, float]:
    """The backlog after a frame's arrivals and then its service, and what was dropped. `rate` is R / C."""
    backlog = max(backlog + 1.0 - rate, 0.0)
    limit = DROP_BOUNDS * bound
    return min(backlog, limit), backlog - limit if is_late(backlog, limit) else 0.0


@inline
def is_late(age: float, bound: float) -> bool:
    """Idle frames land exactly on the bound, which is no violation. Rounding must not make it one."""
    return age > bound + TOLERANCE_FRAMES


class Packets(NamedTuple):
    waiting: Floats  # (copies, U, ages) by age, where 0 has just arrived; no ages with constant arrivals
    mean: Floats  # (U,) packets a frame
    fewest: Ints  # (U,) the count that the first entry of `cumulative` stands for
    cumulative: Floats  # (U, counts) the Poisson law


def build_packets(mean: Floats, bound: Floats, copies: int, has_ages: bool) -> Packets:
    """`mean` is empty unless the packets are Poisson."""
    ages = math.floor(DROP_BOUNDS * bound.max() + TOLERANCE_FRAMES) + 1 if has_ages else 0
    fewest = np.maximum(mean - _TAIL * np.sqrt(mean), 0).astype(np.int64)
    counts = fewest[:, None] + np.arange(int(np.max(most_packets(mean) - fewest, initial=0)))
    return Packets(np.zeros((copies, len(bound), ages)), mean, fewest, special.pdtr(counts, mean[:, None]))


def most_packets(mean: Floats) -> Floats:
    """A count that a Poisson variable exceeds with a chance far under 1e-13."""
    return np.asarray(np.ceil(mean + _TAIL * (np.sqrt(mean) + 1)))


@inline
def arrivals(packets: Packets, user: int, chance: float) -> float:
    """The frame's data, from a uniform `chance`."""
    low, high = 0, packets.cumulative.shape[1] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if packets.cumulative[user, middle] >= chance else (middle + 1, high)
    return float((packets.fewest[user] + low) / packets.mean[user])


@inline
def serve_packets(waiting: Floats, rate: float, bound: float) -> tuple[float, float, float]:
    """Serve the oldest data first, and age the rest. Returns the greatest age, the backlog and what was dropped."""
    limit = int(DROP_BOUNDS * bound + TOLERANCE_FRAMES)
    oldest, backlog, dropped = 0, 0.0, 0.0
    for age in range(limit, -1, -1):
        left = waiting[age] - rate
        rate = max(-left, 0.0)
        left = left if left > TOLERANCE_FRAMES else 0.0
        oldest = max(oldest, age + 1 if left > 0.0 else 0)
        if age == limit:
            dropped = left
        else:
            waiting[age + 1] = left
            backlog += left
    waiting[0] = 0.0
    return min(oldest, DROP_BOUNDS * bound), backlog, dropped


class Traffic:
    def __init__(self, scenario: BaseScenario, copies: int, channel_words: int) -> None:
        """A frame's first `channel_words` random words are those of its channel."""
        users, bounds = scenario.user_count, scenario.delay_frames
        self.queues = Queues(
            backlog=np.zeros((copies, users)),
            age=np.zeros((copies, users)),
            data=np.full((SERVED + 1, copies, users), 1.0 if scenario.has_target else 0.0),
            bound=bounds,
            qos_exponent=scenario.qos_exponents,
            load_kbps=np.array(scenario.load_kbps),
            frame_ms=scenario.frame_ms,
        )
        self.has_packets, self.trace = scenario.has_packets, scenario.arrivals
        self.has_full_buffers = not scenario.has_target
        self.packets = build_packets(scenario.packets_per_frame, bounds, copies, self.has_packets)
        self._sizes = build_sizes(scenario, copies, self.packets.waiting.shape[2])
        self._stream = channel_words + Stream.PACKETS.value

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))

    @property
    def sizes(self) -> PacketSizes:
        """A trace's table is not kept here, so that a copy of the environment does not copy it."""
        if self.trace is None or not self.trace.lists_packets:
            return self._sizes
        starts, behind = self.trace.packet_table(self.queues.frame_ms)
        return self._sizes._replace(frames=(len(starts) - 1) // self.trace.users, starts=starts, behind=behind)

    @property
    def trace_position(self) -> Ints:
        return self._sizes.position

    def empty(self, chosen: Bools) -> None:
        self.queues.backlog[chosen] = self.packets.waiting[chosen] = 0.0

    def bring_data(self, calls: Calls, key: LaneArray, number: LaneArray) -> None:
        """Add the call that brings the new frame's packets, which a policy sees before it acts."""
        if self.has_full_buffers:
            calls.kernel(_fill_buffers, self.packets.waiting)
        elif self.trace is not None:
            shares, waiting = self.trace.shares(self.queues.frame_ms), self.packets.waiting
            calls.kernel(_replay_trace, key, number, self._stream, shares, self.trace_position, waiting, calls.moves)
        elif self.has_packets:
            calls.kernel(_draw_packets, key, number, self._stream, self.packets, calls.moves)

    def count_packets(self, calls: Calls, outcome: AnyOutcome) -> None:
        """Add the call that counts the packets that arrived in the frame just served, and those that became late."""
        if self.has_packets and not self.has_full_buffers:
            calls.kernel(_count_packets, self.queues, self.sizes, calls.moves, outcome.packets, outcome.late_packets)

    def waiting(self) -> Floats:
        """The data that the next action can serve, arrivals included. Shape (copies, U), in frames of the load."""
        return self.queues.backlog + (self.packets.waiting[:, :, 0] if self.has_packets else 1.0)

    def delivered_kbps(self) -> Floats:
        """In the last frame. Shape (copies, U)."""
        return np.asarray(self.queues.data[SERVED] * self.queues.load_kbps)

    def set_backlogs(self, copies: Ints, shares: Floats) -> None:
        """For constant arrivals, where the backlog is all that there is to a queue."""
        assert not self.has_packets
        self.queues.backlog[copies] = shares * self.queues.bound


@inline
def _packet_key(key: LaneArray, number: LaneArray, block: int, stream: int) -> WordLanes:
    return random_word(random_word(key[block], number[block]), stream)


@lane_kernel
def _draw_packets(
    first: int, end: int, key: LaneArray, number: LaneArray, stream: int, packets: Packets, moves: Ints
) -> None:
    for block in range(first, end):
        own_key = _packet_key(key, number, block, stream)
        for user in range(len(packets.mean)):
            chance = uniform(random_word(own_key, user))
            for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
                if moves[block * WIDTH + lane, 0] != Move.STAY.value:
                    packets.waiting[block * WIDTH + lane, user, 0] = arrivals(packets, user, get_lane(chance, lane))


@lane_kernel
def _fill_buffers(first: int, end: int, waiting: Floats) -> None:
    """A full buffer is never served. It shows as one frame of the load that has just arrived."""
    for copy in range(first * WIDTH, min(end * WIDTH, len(waiting))):
        for user in range(waiting.shape[1]):
            waiting[copy, user, 0] = 1.0


@lane_kernel
def _replay_trace(
    first: int,
    end: int,
    key: LaneArray,
    number: LaneArray,
    stream: int,
    shares: Floats,
    position: Ints,
    waiting: Floats,
    moves: Ints,
) -> None:
    """Users who have rows of their own start together, and so keep their timing among themselves."""
    rows, length = shares.shape
    for block in range(first, end):
        for user in range(position.shape[1]):
            chance = uniform(random_word(_packet_key(key, number, block, stream), user if rows == 1 else 0))
            for copy in range(block * WIDTH, min((block + 1) * WIDTH, len(moves))):
                if moves[copy, 0] == Move.STEP.value:
                    position[copy, user] = (position[copy, user] + 1) % length
                elif moves[copy, 0] != Move.STAY.value:
                    position[copy, user] = int(length * get_lane(chance, copy - block * WIDTH))
                waiting[copy, user, 0] = shares[min(user, rows - 1), position[copy, user]]


@inline
def settle_queue(queues: Queues, packets: Packets, copy: int, user: int, rate: float, outcome: Any) -> None:
    """Serve one user at `rate`, a multiple of its load. Fills its entries of `outcome`."""
    bound, load_kbps = queues.bound[user], queues.load_kbps[user]
    if packets.waiting.shape[2]:
        queues.data[ARRIVED, copy, user] = packets.waiting[copy, user, 0]
        queues.data[SERVED, copy, user] = min(rate, queues.backlog[copy, user] + packets.waiting[copy, user, 0])
        age, backlog, dropped = serve_packets(packets.waiting[copy, user], rate, bound)
        queues.data[LATE, copy, user] = packets.waiting[copy, user, int(bound + TOLERANCE_FRAMES) + 1]
    else:
        queues.data[SERVED, copy, user] = min(rate, queues.backlog[copy, user] + 1.0)
        backlog, dropped = serve_queue(queues.backlog[copy, user], rate, bound)
        age = backlog
        queues.data[LATE, copy, user] = min(backlog - bound, 1.0) if is_late(age, bound) else 0.0
    queues.backlog[copy, user], queues.age[copy, user], queues.data[DROPPED, copy, user] = backlog, age, dropped
    outcome.rate_kbps[copy, user] = rate * load_kbps
    outcome.delay_ms[copy, user] = age * queues.frame_ms
    outcome.dropped_bits[copy, user] = dropped * load_kbps * queues.frame_ms
    outcome.violation[copy, user] = is_late(age, bound)
    outcome.cost[copy] += is_late(age, bound)


@lane_kernel
def _count_packets(
    first: int, end: int, queues: Queues, sizes: PacketSizes, moves: Ints, arrived: Ints, late: Ints
) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(moves))):
        if moves[copy, 0] != Move.STEP.value:
            continue
        for user in range(len(queues.bound)):
            new, passed = queues.data[ARRIVED, copy, user], queues.data[LATE, copy, user]
            last_age = int(queues.bound[user] + TOLERANCE_FRAMES)
            arrived[copy, user] = unfinished(sizes, copy, user, 0, new) if new > 0.0 else 0
            late[copy, user] = unfinished(sizes, copy, user, last_age, passed) if passed > 0.0 else 0
