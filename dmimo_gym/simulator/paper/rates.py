"""The rates that a control gives: the duties cut the frame into slots of nested subsets."""

from typing import NamedTuple

from dmimo_gym.arrays import Floats
from dmimo_gym.compiled.jit import inline
from dmimo_gym.compiled.lanes import (
    Lanes,
    Mask,
    any_lane,
    complexes,
    fill,
    floats,
    maximum,
    negate,
    pick,
    read_column,
    where,
    words,
)
from dmimo_gym.radio.block_diagonalisation import stream_gains
from dmimo_gym.radio.capacity import capacity
from dmimo_gym.radio.ranking import take_best
from dmimo_gym.simulator.paper.channel_state import solo_nats
from dmimo_gym.simulator.paper.state import Control, Frames, Network, Scratch, switch_on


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
    place, duty = take_best(duties, scratch.remaining)
    for index in range(len(duties)):
        if not any_lane(duty > 0.0):
            break
        antennas += switch_on(network, frames.gram[block], pick(frames.order[block], place), scratch.total)
        deepest = maximum(deepest, place)
        place, next_duty = take_best(duties, scratch.remaining)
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
