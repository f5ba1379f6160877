"""A frame's channel, and what the stations learn of it from the pilots.

With b a link's gain, E a user's pilot energy, z unit noise, and sums over the users v on the pilot of user u:

    psi = E sum(b_v) + 1        estimate_u = sqrt(E) b_u / psi x (sqrt(E) sum(h_v) + z)        c_u = b_u - E b_u^2 / psi
"""

import numpy as np

from dmimo_gym.arrays import Complexes, Floats
from dmimo_gym.scenario.derived import pilot_count
from dmimo_gym.stages.network import Network


def rayleigh(net: Network) -> Complexes:
    """Independent circular Gaussians of unit mean power. Shape (n, U, A)."""
    return _circular(net, net.gain.shape[1], len(net.station_of))


def estimates(net: Network, channel: Complexes) -> Complexes:
    """The MMSE estimate of every entry of the channel. Shape (n, U, A)."""
    pilots, energy = pilot_count(net.scenario), _pilot_energy(net)
    sent = (net.pilot[:, None, :] == np.arange(pilots)[:, None]).astype(np.complex128)  # (n, pilots, U)
    received = np.sqrt(energy) * sent @ channel + _circular(net, pilots, channel.shape[2])
    weight = np.sqrt(energy) * net.gain / (energy * (net.gain + _contamination(net)) + 1)
    return np.asarray(weight[:, :, net.station_of] * received[np.arange(net.copies)[:, None], net.pilot])


def error_variances(net: Network) -> Floats:
    """c, in a form in which nothing cancels. Shape (n, U, K)."""
    disturbance = _pilot_energy(net) * _contamination(net) + 1
    return np.asarray(net.gain * disturbance / (_pilot_energy(net) * net.gain + disturbance))


def _pilot_energy(net: Network) -> float:
    return net.scenario.pilot_mw * pilot_count(net.scenario)


def _contamination(net: Network) -> Floats:
    """The summed gains of the other users on each user's pilot. Shape (n, U, K)."""
    others = (net.pilot[:, :, None] == net.pilot[:, None, :]) & ~np.eye(net.pilot.shape[1], dtype=np.bool_)
    return np.asarray(others.astype(np.float64) @ net.gain)


def _circular(net: Network, *shape: int) -> Complexes:
    return np.asarray(net.normal(*shape, 2).view(np.complex128)[..., 0] * np.sqrt(0.5))
