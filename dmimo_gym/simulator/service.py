"""The rest of a frame: from the control to rates, queues and the reward."""

from typing import NamedTuple

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.lanes import (
    WIDTH,
    Lanes,
    Mask,
    any_lane,
    complexes,
    fill,
    floats,
    get_lane,
    maximum,
    negate,
    pick,
    read_column,
    where,
    words,
)
from dmimo_gym.radio.block_diagonalisation import stream_gains
from dmimo_gym.radio.capacity import capacity
from dmimo_gym.radio.fading import random_word, uniform
from dmimo_gym.radio.ranking import take_best
from dmimo_gym.simulator.channel_state import solo_nats
from dmimo_gym.simulator.state import (
    Control,
    Frames,
    Move,
    Network,
    Outcome,
    Queues,
    Scratch,
    Stream,
    side_stream,
    switch_on,
)
from dmimo_gym.traffic.packets import Packets, arrivals, serve_packets
from dmimo_gym.traffic.queue import is_late, risk, serve_queue


class _Slot(NamedTuple):
    """A part of the frame in which the same stations are on. Their Gram matrix is in `scratch.total`."""

    block: int
    active: int  # The number of stations.
    antennas: Lanes
    tabulated: Mask  # Whether they are the top of the ranking, whose rates `frames` already holds.
    frames: Frames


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
        _frame_rates(network, frames, scratch, control, block)
        for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
            copy = block * WIDTH + lane
            if moves[copy, 0] == Move.STEP.value:
                for place in range(len(scratch.score)):
                    outcome.duty[copy, get_lane(frames.order[block, place], lane)] = control.duty[copy, place]
                    outcome.usage[copy] += control.duty[copy, place]
                _settle_queues(queues, packets, scratch, copy, lane, outcome)


@inline
def _frame_rates(network: Network, frames: Frames, scratch: Scratch, control: Control, block: int) -> None:
    """Fill `scratch.rate` with each user's R / C, summed over the frame's slots of nested subsets."""
    duties = scratch.score
    for index in range(len(duties)):
        duties[index] = read_column(control.duty, block, index)
    diagonalise = read_column(control.diagonalise, block, 0) > 0.0
    fill(scratch.rate, floats(0.0))
    fill(scratch.remaining, floats(1.0))
    fill(scratch.total, complexes(0.0, 0.0))
    antennas, deepest = floats(0.0), words(0)
    place, duty = take_best(duties, scratch.remaining)
    for index in range(len(duties)):
        if not any_lane(duty > 0.0):
            break
        antennas += switch_on(network, frames.gram[block], pick(frames.order[block], place), scratch.total)
        deepest = maximum(deepest, place)
        place, next_duty = take_best(duties, scratch.remaining)
        length, duty = duty - maximum(next_duty, 0.0), next_duty
        slot = _Slot(block, index + 1, antennas, deepest == index, frames)
        _add_tdma(network, slot, where(diagonalise, 0.0, length), control.share, scratch)
        _add_diagonalised(network, slot, where(diagonalise, length, 0.0), control.share, scratch)


@inline
def _add_tdma(network: Network, slot: _Slot, length: Lanes, share: Floats, scratch: Scratch) -> None:
    for user in range(len(scratch.rate)):
        rate = slot.frames.solo_rate[slot.block, slot.active - 1, user]
        if any_lane((length > 0.0) & negate(slot.tabulated)):
            nats = solo_nats(network, scratch.total, user, slot.active, slot.antennas, scratch.algebra)
            rate = where(slot.tabulated, rate, nats * network.loads_per_nat[user])
        scratch.rate[user] += length * read_column(share, slot.block, user) * rate


@inline
def _add_diagonalised(network: Network, slot: _Slot, length: Lanes, share: Floats, scratch: Scratch) -> None:
    if not any_lane(length > 0.0):
        return
    gains = slot.frames.stream_gain[slot.block, slot.active - 1]
    if any_lane((length > 0.0) & negate(slot.tabulated)):
        stream_gains(scratch.total, network.user_rows, slot.antennas, scratch.algebra, scratch.stream_gain)
        for row in range(len(gains)):
            scratch.stream_gain[row] = where(slot.tabulated, gains[row], scratch.stream_gain[row])
        gains = scratch.stream_gain
    for user in range(len(scratch.rate)):
        power = read_column(share, slot.block, user) * network.power[slot.active]
        nats = capacity(gains, network.user_rows[user], network.user_rows[user + 1], power)
        scratch.rate[user] += length * network.loads_per_nat[user] * nats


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
            age, backlog, dropped = serve_packets(packets.waiting[copy, user], rate, bound)
        else:
            backlog, dropped = serve_queue(queues.backlog[copy, user], rate, bound)
            age = backlog
        queues.backlog[copy, user] = backlog
        total_risk += risk(age, bound, queues.qos_exponent[user])
        outcome.rate_kbps[copy, user] = rate * load_kbps
        outcome.delay_ms[copy, user] = age * queues.frame_ms
        outcome.dropped_bits[copy, user] = dropped * load_kbps * queues.frame_ms
        outcome.violation[copy, user] = is_late(age, bound)
        outcome.cost[copy] += is_late(age, bound)
    outcome.reward[copy] = -(outcome.usage[copy] + queues.delay_weight * total_risk)
