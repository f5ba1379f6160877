"""The rates of any given subsets of the stations, for the bounds that search beyond the ranking."""

from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats32, Ints
from dmimo_gym.compiled.jit import lane_kernel_variants
from dmimo_gym.compiled.lanes import complexes, fill, floats, write_column
from dmimo_gym.radio.block_diagonalisation import stream_gains
from dmimo_gym.simulator.paper.channel_state import solo_nats
from dmimo_gym.simulator.paper.simulator import PaperSimulator
from dmimo_gym.simulator.paper.state import Frames, Network, Scratch, switch_on


class Subsets(NamedTuple):
    members: Bools  # (subsets, K) by place in the ranking
    size: Ints  # (subsets,) the number of stations whose power the subset has


def tabulate_subsets(simulator: PaperSimulator, subsets: Subsets) -> tuple[Floats32, Floats32]:
    """For each copy's frame: the users' rates alone (copies, subsets, U), and the stream gains (copies, subsets, N).

    N is zero where block diagonalisation is not available.
    """
    network, copies, count = simulator.network, simulator.copies, len(subsets.size)
    users, rows = len(network.priority), len(network.amplitude) if network.multi_user else 0
    rate, gain = np.empty((copies, count * users), np.float32), np.empty((copies, count * rows), np.float32)
    _tabulate(simulator.variant)(network, simulator.frames, simulator.scratches[0], subsets, rate, gain)
    return rate.reshape(copies, count, users), gain.reshape(copies, count, rows)


@lane_kernel_variants
def _tabulate(
    network: Network, frames: Frames, scratch: Scratch, subsets: Subsets, rate: Floats32, gain: Floats32
) -> None:
    users, rows = len(scratch.rate), len(scratch.stream_gain)
    for block in range(len(frames.key)):
        for subset in range(len(subsets.size)):
            fill(scratch.total, complexes(0.0, 0.0))
            antennas = floats(0.0)
            for place in range(subsets.members.shape[1]):
                if subsets.members[subset, place]:
                    antennas += switch_on(network, frames.gram[block], frames.order[block, place], scratch.total)
            for user in range(users):
                nats = solo_nats(network, scratch.total, user, subsets.size[subset], antennas, scratch.algebra)
                write_column(rate, block, subset * users + user, nats * network.loads_per_nat[user])
            if network.multi_user:
                stream_gains(scratch.total, network.user_rows, antennas, scratch.algebra, scratch.stream_gain)
                for row in range(rows):
                    write_column(gain, block, subset * rows + row, scratch.stream_gain[row])
