"""The users' queues in every copy: what arrives, what is served, and what is late."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.compiled.jit import Call, bind, inline, lane_kernel, writable
from dmimo_gym.compiled.lanes import WIDTH, LaneArray, WordLanes, get_lane
from dmimo_gym.radio.fading import random_word, uniform
from dmimo_gym.scenario import demand
from dmimo_gym.simulator.state import ARRIVED, DROPPED, LATE, Move, Queues, Stream
from dmimo_gym.traffic.packets import Packets, arrivals, build_packets, serve_packets
from dmimo_gym.traffic.queue import TOLERANCE_FRAMES, is_late, serve_queue


class Traffic:
    def __init__(self, scenario: demand.Demand, copies: int, delay_weight: float, channel_words: int) -> None:
        """A frame's first `channel_words` random words are those of its channel."""
        users, bounds = len(scenario.load_kbps), demand.delay_frames(scenario)
        self.queues = Queues(
            backlog=np.zeros((copies, users)),
            data=np.ones((3, copies, users)),
            bound=bounds,
            qos_exponent=demand.qos_exponents(scenario),
            load_kbps=np.array(scenario.load_kbps),
            frame_ms=scenario.frame_ms,
            delay_weight=delay_weight,
        )
        self.has_packets, self.trace = demand.has_packets(scenario), scenario.arrivals
        self.packets = build_packets(demand.packets_per_frame(scenario), bounds, copies, self.has_packets)
        self.trace_position = np.zeros((copies, users), np.int64)
        self._stream = channel_words + Stream.PACKETS.value

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))

    def empty(self, chosen: Bools) -> None:
        self.queues.backlog[chosen] = self.packets.waiting[chosen] = 0.0

    def arrival_calls(self, first: int, end: int, key: LaneArray, number: LaneArray, moves: Ints) -> Iterator[Call]:
        """These bring the new frame's packets, which a policy sees before it acts."""
        if self.trace is not None:
            shares = self.trace.shares(self.queues.frame_ms)
            yield bind(
                _replay_trace,
                first,
                end,
                key,
                number,
                self._stream,
                shares,
                self.trace_position,
                self.packets.waiting,
                moves,
            )
        elif self.has_packets:
            yield bind(_draw_packets, first, end, key, number, self._stream, self.packets, moves)

    def waiting(self) -> Floats:
        """The data that the next action can serve, arrivals included. Shape (copies, U), in frames of the load."""
        return self.queues.backlog + (self.packets.waiting[:, :, 0] if self.has_packets else 1.0)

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
def settle_queue(queues: Queues, packets: Packets, copy: int, user: int, rate: float, outcome: Any) -> float:
    """Serve one user at `rate`, a multiple of its load. Fills its entries of `outcome`, and returns its data's age."""
    bound, load_kbps = queues.bound[user], queues.load_kbps[user]
    if packets.waiting.shape[2]:
        queues.data[ARRIVED, copy, user] = packets.waiting[copy, user, 0]
        age, backlog, dropped = serve_packets(packets.waiting[copy, user], rate, bound)
        queues.data[LATE, copy, user] = packets.waiting[copy, user, int(bound + TOLERANCE_FRAMES) + 1]
    else:
        backlog, dropped = serve_queue(queues.backlog[copy, user], rate, bound)
        age = backlog
        queues.data[LATE, copy, user] = min(backlog - bound, 1.0) if is_late(age, bound) else 0.0
    queues.backlog[copy, user], queues.data[DROPPED, copy, user] = backlog, dropped
    outcome.rate_kbps[copy, user] = rate * load_kbps
    outcome.delay_ms[copy, user] = age * queues.frame_ms
    outcome.dropped_bits[copy, user] = dropped * load_kbps * queues.frame_ms
    outcome.violation[copy, user] = is_late(age, bound)
    outcome.cost[copy] += is_late(age, bound)
    return age
