"""The rest of a frame: from the control to rates, queues and the reward."""

from dmimo_gym.arrays import Ints
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.lanes import (
    WIDTH,
    get_lane,
)
from dmimo_gym.radio.fading import random_word, uniform
from dmimo_gym.simulator.rates import frame_rates
from dmimo_gym.simulator.state import (
    ARRIVED,
    DROPPED,
    LATE,
    Control,
    Frames,
    Move,
    Network,
    Outcome,
    Queues,
    Scratch,
    Stream,
    side_stream,
)
from dmimo_gym.traffic.packets import Packets, arrivals, serve_packets
from dmimo_gym.traffic.queue import TOLERANCE_FRAMES, is_late, risk, serve_queue


@lane_kernel
def receive_packets(first: int, end: int, network: Network, frames: Frames, packets: Packets, moves: Ints) -> None:
    """The new frame's arrivals, which a policy sees before it acts."""
    for block in range(first, end):
        key = side_stream(network, random_word(frames.key[block], frames.number[block]), Stream.PACKETS.value)
        for user in range(len(packets.mean)):
            chance = uniform(random_word(key, user))
            for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
                if moves[block * WIDTH + lane, 0] != Move.STAY.value:
                    packets.waiting[block * WIDTH + lane, user, 0] = arrivals(packets, user, get_lane(chance, lane))


@lane_kernel
def serve_frames(
    first: int,
    end: int,
    network: Network,
    frames: Frames,
    queues: Queues,
    packets: Packets,
    scratch: Scratch,
    control: Control,
    moves: Ints,
    outcome: Outcome,
) -> None:
    """Serve the frame of each copy that takes a step, in the blocks `first` to `end`. `outcome` starts as zeros."""
    for block in range(first, end):
        frame_rates(network, frames, scratch, control, block, True)
        for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
            copy = block * WIDTH + lane
            if moves[copy, 0] == Move.STEP.value:
                for place in range(len(scratch.score)):
                    outcome.duty[copy, get_lane(frames.order[block, place], lane)] = control.duty[copy, place]
                    outcome.usage[copy] += control.duty[copy, place]
                _settle_queues(queues, packets, scratch, copy, lane, outcome)


@inline
def _settle_queues(queues: Queues, packets: Packets, scratch: Scratch, copy: int, lane: int, outcome: Outcome) -> None:
    total_risk = 0.0
    for user in range(len(scratch.rate)):
        rate, bound, load_kbps = (
            get_lane(scratch.rate[user], lane),
            queues.bound[user],
            queues.load_kbps[user],
        )
        if len(packets.mean):
            queues.data[ARRIVED, copy, user] = packets.waiting[copy, user, 0]
            age, backlog, dropped = serve_packets(packets.waiting[copy, user], rate, bound)
            queues.data[LATE, copy, user] = packets.waiting[copy, user, int(bound + TOLERANCE_FRAMES) + 1]
        else:
            backlog, dropped = serve_queue(queues.backlog[copy, user], rate, bound)
            age = backlog
            queues.data[LATE, copy, user] = min(backlog - bound, 1.0) if is_late(age, bound) else 0.0
        queues.backlog[copy, user], queues.data[DROPPED, copy, user] = backlog, dropped
        total_risk += risk(age, bound, queues.qos_exponent[user])
        outcome.rate_kbps[copy, user] = rate * load_kbps
        outcome.delay_ms[copy, user] = age * queues.frame_ms
        outcome.dropped_bits[copy, user] = dropped * load_kbps * queues.frame_ms
        outcome.violation[copy, user] = is_late(age, bound)
        outcome.cost[copy] += is_late(age, bound)
    outcome.reward[copy] = -(outcome.usage[copy] + queues.delay_weight * total_risk)
