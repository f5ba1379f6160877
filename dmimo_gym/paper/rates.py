"""From an action to each user's rate. The duties cut the frame into slots, in which nested subsets are on."""

from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Complexes, Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel, lane_kernel_variants
from dmimo_gym.compiled.lanes import Lanes, Mask, fill, maximum, negate, pick, read_column, write_column
from dmimo_gym.compiled.vector_types import WIDTH, any_lane, complexes, floats, get_lane, where, words
from dmimo_gym.core.calls import Move
from dmimo_gym.core.queues import Packets, Queues, settle_queue
from dmimo_gym.paper.capacity import capacity, fill_gram, stream_gains
from dmimo_gym.paper.channels import load_block
from dmimo_gym.paper.ranking import solo_nats, take_best
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.state import (
    Control,
    Frames,
    Network,
    PaperOutcome,
    Scratch,
    build_frames,
    build_network,
    build_scratch,
    switch_on,
)


@lane_kernel_variants
def serve_frames(
    first: int,
    end: int,
    network: Network,
    frames: Frames,
    scratch: Scratch,
    control: Control,
    queues: Queues,
    packets: Packets,
    moves: Ints,
    outcome: PaperOutcome,
) -> None:
    """Serve the frame of each copy that takes a step, in the blocks `first` to `end`."""
    for block in range(first, end):
        frame_rates(network, frames, scratch, control, block, True)
        for lane in range(min(WIDTH, len(moves) - block * WIDTH)):
            copy = block * WIDTH + lane
            if moves[copy, 0] == Move.STEP.value:
                outcome.usage[copy] = outcome.cost[copy] = 0.0
                for rank in range(len(scratch.score)):
                    outcome.duty[copy, get_lane(frames.order[block, rank], lane)] = control.duty[copy, rank]
                    outcome.usage[copy] += control.duty[copy, rank]
                for user in range(len(scratch.rate)):
                    settle_queue(queues, packets, copy, user, get_lane(scratch.rate[user], lane), outcome)


class _Slot(NamedTuple):
    """A part of the frame in which the same stations are on. Their Gram matrix is in `scratch.total`."""

    block: int
    active: int  # The number of stations.
    antennas: Lanes
    tabulated: Mask  # Whether they are the top of the ranking, whose rates `frames` already holds.
    frames: Frames


@inline
def frame_rates(
    network: Network, frames: Frames, scratch: Scratch, control: Control, block: int, has_tables: bool
) -> None:
    """Fill `scratch.rate` with each user's R / C, summed over the slots.

    Without `has_tables`, `frames` need hold only the Gram matrices and the order.
    """
    duties = scratch.score
    for index in range(len(duties)):
        duties[index] = read_column(control.duty, block, index)
    diagonalise = read_column(control.diagonalise, block, 0) > 0.0
    fill(scratch.rate, floats(0.0))
    fill(scratch.remaining, floats(1.0))
    fill(scratch.total, complexes(0.0, 0.0))
    antennas, deepest = floats(0.0), words(0)
    rank, duty = take_best(duties, scratch.remaining)
    for index in range(len(duties)):
        if not any_lane(duty > 0.0):
            break
        antennas += switch_on(network, frames.gram[block], pick(frames.order[block], rank), scratch.total)
        deepest = maximum(deepest, rank)
        rank, next_duty = take_best(duties, scratch.remaining)
        length, duty = duty - maximum(next_duty, 0.0), next_duty
        slot = _Slot(block, index + 1, antennas, (deepest == index) & has_tables, frames)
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


class RateCalculator:
    """Holds the workspace of one block. So a copy of it starts anew, and each thread needs its own."""

    def __init__(self, scenario: Scenario) -> None:
        self._network, self._load_kbps = build_network(scenario, multi_user=True), np.array(scenario.load_kbps)
        self._frames, self._scratch = build_frames(scenario, 1), build_scratch(scenario)
        self._frames.order["lanes"] = np.arange(scenario.station_count)[:, None]

    def rates_kbps(self, channel: Complexes, control: Control) -> Floats:
        """Shape (rows, U). The control's duties are in the order of the channel's stations."""
        rates = np.empty(control.share.shape)
        _rates(self._network, self._frames, self._scratch, channel, control, rates)
        return np.asarray(rates * self._load_kbps)


@lane_kernel
def _rates(
    network: Network, frames: Frames, scratch: Scratch, channel: Complexes, control: Control, rates: Floats
) -> None:
    columns = network.station_columns
    for block in range((len(rates) + WIDTH - 1) // WIDTH):
        load_block(channel, block, frames.channel[0])
        for station in range(len(columns) - 1):
            fill_gram(frames.channel[0], columns[station], columns[station + 1], frames.gram[0, station])
        first, end = block * WIDTH, (block + 1) * WIDTH
        own = Control(control.duty[first:end], control.diagonalise[first:end], control.share[first:end])
        frame_rates(network, frames, scratch, own, 0, False)
        for user in range(len(scratch.rate)):
            write_column(rates, block, user, scratch.rate[user])
