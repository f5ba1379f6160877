"""The beams, of shape (n, A, U) and of any length. The environment zeroes what lies outside a user's cluster.

G holds the estimates, served users by antennas. D is diagonal, with 1 / `pilot_mw` plus those users' error variances.
"""

from collections.abc import Callable

import numpy as np

from dmimo_gym.arrays import Complexes, Floats
from dmimo_gym.scenario.derived import has_clusters
from dmimo_gym.stages.network import Network

# A singular value this far under the largest is rounding, as between users who share a pilot.
_RANK_TOLERANCE = 1e-12


def mmse(net: Network) -> Complexes:
    """(G* G + D)^-1 G*. With clusters it is partial MMSE: each user has a G of its own."""
    return _on_clusters(net, _regularised_inverse)


def zf(net: Network) -> Complexes:
    """Zero forcing: the pseudo-inverse of G. With clusters, each user has a G of its own."""
    return _on_clusters(net, lambda estimate, noise: np.asarray(np.linalg.pinv(estimate, _RANK_TOLERANCE)))


def mr(net: Network) -> Complexes:
    """Maximum ratio: each beam is the conjugate of its user's estimate."""
    return _adjoint(net.estimate)


def local_mmse(net: Network) -> Complexes:
    """(G* G + D)^-1 G* at each station alone, on its own antennas and the users that it serves."""
    noise, parts = 1 / net.scenario.pilot_mw + np.sum(net.error_variance * net.serving, axis=1), []
    for station, antennas in enumerate(net.scenario.station_antennas):
        estimate = net.estimate[:, :, net.station_of == station] * net.serving[:, :, station, None]
        covariance = _adjoint(estimate) @ estimate + noise[:, station, None, None] * np.eye(antennas)
        parts.append(np.linalg.solve(covariance, _adjoint(estimate)))
    return np.concatenate(parts, axis=1)


def _regularised_inverse(estimate: Complexes, noise: Floats) -> Complexes:
    """(G* G + D)^-1 G*, as D^-1 G* (I + G D^-1 G*)^-1, which needs only a matrix of the users' size."""
    weighted = _adjoint(estimate) * (1 / noise)[:, :, None]
    return np.asarray(weighted @ np.linalg.inv(np.eye(estimate.shape[1]) + estimate @ weighted))


def _on_clusters(net: Network, invert: Callable[[Complexes, Floats], Complexes]) -> Complexes:
    """`invert` takes G and the diagonal of D.

    A user's own G has the antennas of its cluster, and the served users whose clusters share a station with it.
    """
    scenario, serving = net.scenario, net.serving.astype(np.float64)
    if not has_clusters(scenario):
        noise = 1 / scenario.pilot_mw + np.sum(net.error_variance * serving, axis=1)
        return invert(net.estimate, noise[:, net.station_of])
    shares_a_station = serving @ serving.swapaxes(1, 2) > 0  # (n, U, U)
    noise = 1 / scenario.pilot_mw + shares_a_station.astype(np.float64) @ net.error_variance  # (n, U, K)
    most_stations = scenario.clusters if isinstance(scenario.clusters, int) else len(scenario.station_antennas)
    most_antennas = sum(sorted(scenario.station_antennas)[-most_stations:])
    beams = np.zeros_like(_adjoint(net.estimate))
    for user in range(serving.shape[1]):
        copies = np.flatnonzero(net.served[:, user])[:, None]
        is_own = net.serving[copies, user, net.station_of]
        antennas = np.argsort(~is_own, axis=1, kind="stable")[:, :most_antennas]  # The cluster's come first.
        estimate = net.estimate[copies, :, antennas] * np.take_along_axis(is_own, antennas, axis=1)[:, :, None]
        estimate = (estimate * shares_a_station[copies, user]).swapaxes(1, 2)
        beams[copies, antennas, user] = invert(estimate, noise[copies, user, net.station_of[antennas]])[:, :, user]
    return beams


def _adjoint(matrices: Complexes) -> Complexes:
    return np.asarray(matrices.conj().swapaxes(1, 2))
