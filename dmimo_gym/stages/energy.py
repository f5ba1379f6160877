"""What the stations draw."""

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.stages.network import Network


def tr38864(net: Network) -> Floats:
    """Each station's watts, without the energy of waking. Shape (n, K).

    It draws its mode's power. On air it adds `load_power_w` in proportion to what it radiates, and for the rest of a
    frame in which it transmits, it is ready.
    """
    scenario, airtime = net.scenario, net.airtime[:, None]
    _, _, ready_w, transmit_w = scenario.mode_power_w
    on_air_w = transmit_w + scenario.load_power_w * net.radiated_mw / scenario.transmit_mw
    transmitting_w = airtime * on_air_w + (1 - airtime) * ready_w
    return np.where(net.transmitting, transmitting_w, np.array(scenario.mode_power_w)[net.mode])
