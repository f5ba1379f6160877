"""The simulator's rates, for channels and controls that a policy brings."""

import numpy as np

from dmimo_gym.arrays import Complexes, Floats
from dmimo_gym.compiled.jit import lane_kernel
from dmimo_gym.compiled.lanes import WIDTH, write_column
from dmimo_gym.radio.capacity import fill_gram
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.simulator.paper.build import build_frames, build_network, build_scratch
from dmimo_gym.simulator.paper.channels.replay import load_block
from dmimo_gym.simulator.paper.rates import frame_rates
from dmimo_gym.simulator.paper.state import Control, Frames, Network, Scratch


class RateCalculator:
    """Holds the workspace of one block. So a copy of it starts anew, and each thread needs its own."""

    def __init__(self, scenario: Scenario) -> None:
        self._network, self._load_kbps = build_network(scenario, multi_user=True), np.array(scenario.load_kbps)
        self._frames, self._scratch = build_frames(scenario, 1), build_scratch(scenario)
        self._frames.order["lanes"] = np.arange(len(scenario.stations))[:, None]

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
