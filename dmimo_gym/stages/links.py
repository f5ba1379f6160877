"""From the SINR to bit/s/Hz, of shape (n, U), before the pilots' share is taken off."""

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.radio.nr import EFFICIENCIES, GAP_DB, GOODPUT
from dmimo_gym.stages.network import Network


def shannon(net: Network, gap_db: float = 0.0) -> Floats:
    """The mean of log2(1 + SINR / gap) over the sub-bands."""
    return np.asarray(np.log1p(net.sinr / 10 ** (gap_db / 10)).mean(axis=2) / np.log(2))


def nr(net: Network, gap_db: float = GAP_DB, goodput: float = GOODPUT) -> Floats:
    """`goodput` times the highest efficiency of 5G NR's 64QAM table that does not pass `shannon` with this gap."""
    return np.asarray(goodput * EFFICIENCIES[np.searchsorted(EFFICIENCIES, shannon(net, gap_db), side="right") - 1])
