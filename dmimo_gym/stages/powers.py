"""Each user's transmit power in mW, of shape (n, U), and the signals that follow from it."""

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.stages.network import Network


def fractional(net: Network, exponent: float = -0.5) -> Floats:
    """In proportion to s^exponent, where s is the user's summed gain from the stations that serve it.

    The busiest station is at its limit.
    """
    strength, has_beam = np.sum(net.gain * net.serving, axis=2), net.beam_length > 0
    shares = np.where(has_beam, strength, 1.0) ** exponent * has_beam
    return _scaled(net, shares, np.full(net.copies, net.scenario.transmit_mw))


def equal(net: Network) -> Floats:
    """The same for every served user. The busiest station is at its limit."""
    return fractional(net, exponent=0.0)


def as_transmitted(net: Network, power_mw: Floats, action: Floats) -> Floats:
    """The powers within the stations' limit, and then with the policy's power `action` (n, U)."""
    busiest_mw = np.minimum(radiated_mw(net, power_mw).max(axis=1), net.scenario.transmit_mw)
    return _scaled(net, power_mw * action, busiest_mw * np.max(action * net.served, axis=1))


def radiated_mw(net: Network, power_mw: Floats) -> Floats:
    """By each station. Shape (n, K)."""
    by_antenna = ((net.beams.real**2 + net.beams.imag**2) @ power_mw[:, :, None])[:, :, 0]
    return np.add.reduceat(by_antenna, np.cumsum((0, *net.scenario.station_antennas[:-1])), axis=1)


def sinr(net: Network, power_mw: Floats) -> Floats:
    """q_u |h_u w_u|^2 over 1 plus the same sum for the other users' beams. Shape (n, U)."""
    heard = np.abs(net.channel @ net.beams) ** 2 * power_mw[:, None, :]  # (n, user, beam)
    is_own = np.eye(heard.shape[1], dtype=np.bool_)
    return np.asarray(heard[:, is_own] / (1 + np.sum(heard * ~is_own, axis=2)))


def _scaled(net: Network, shares: Floats, busiest_mw: Floats) -> Floats:
    """By one factor for each copy, so that its busiest station radiates `busiest_mw`."""
    most = radiated_mw(net, shares).max(axis=1)
    return np.asarray(shares * np.divide(busiest_mw, most, out=np.zeros_like(most), where=most > 0)[:, None])
