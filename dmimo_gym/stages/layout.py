"""At a reset: where stations and users are, what their links lose, and who shares a pilot or a station."""

import numpy as np
from scipy import special

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.radio.path_loss import MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE
from dmimo_gym.scenario.derived import square_corner
from dmimo_gym.stages.network import Network


def uniform(net: Network) -> tuple[Floats, Floats]:
    """The stations (n, K, 2) and the users (n, U, 2): anywhere in the square, unless the scenario gives positions."""
    corner = square_corner(net.scenario)

    def place(sites: int | tuple[tuple[float, ...], ...]) -> Floats:
        if isinstance(sites, int):
            return np.asarray([corner.real, corner.imag] + net.scenario.area_m * net.uniform(sites, 2))
        return np.tile(sites, (net.copies, 1, 1))

    return place(net.scenario.stations), place(net.scenario.users)


def microcell(
    net: Network, at_1_m_db: float = -MICROCELL_AT_1_M_DB, db_per_decade: float = MICROCELL_DB_PER_DECADE
) -> Floats:
    """The loss 30.5 + 36.7 lg d in dB, at the direct distance d. Shape (n, U, K)."""
    return np.asarray(at_1_m_db + db_per_decade * np.log10(np.hypot(net.distance_m, net.scenario.height_m)))


def umi(net: Network, los_shadowing_db: float = 4.0, nlos_shadowing_db: float = 7.82) -> Floats:
    """TR 38.901's urban microcell outdoors, with its line of sight and its shadowing, in dB. Shape (n, U, K).

    Inside a stage of your own, set `shadowing_db=0`, or the environment adds more shadowing to it.
    """
    ground, height, carrier = net.distance_m, net.scenario.height_m, net.scenario.carrier_ghz
    lg_direct, lg_carrier = np.log10(np.hypot(ground, height)), np.log10(carrier)
    breakpoint_m = 4 * (1.5 + height - 1) * (1.5 - 1) * carrier / 0.3  # Users are 1.5 m high.
    near = 32.4 + 21 * lg_direct + 20 * lg_carrier
    far = 32.4 + 40 * lg_direct + 20 * lg_carrier - 9.5 * np.log10(breakpoint_m**2 + height**2)
    los = np.where(ground < breakpoint_m, near, far)
    nlos = np.maximum(los, 22.4 + 35.3 * lg_direct + 21.3 * lg_carrier)
    close = 18 / np.maximum(ground, 18)
    has_sight = special.ndtr(net.sight) < close + np.exp(-ground / 36) * (1 - close)
    shadowing = np.where(has_sight, los_shadowing_db, nlos_shadowing_db) * net.shadowing
    return np.asarray(np.where(has_sight, los, nlos) - shadowing)


def assign_pilots(gain: Floats, pilots: int) -> Ints:
    """Each user's pilot, (n, U). The first users get one each.

    Each further one takes the pilot whose users so far have the least summed gain at its own strongest station.
    """
    copies, users, _ = gain.shape
    pilot = np.tile(np.arange(users), (copies, 1))
    for user in range(pilots, users):
        heard = gain[np.arange(copies), :user, gain[:, user].argmax(axis=1)]
        contamination = (heard[:, :, None] * (pilot[:, :user, None] == np.arange(pilots))).sum(axis=1)
        pilot[:, user] = contamination.argmin(axis=1)
    return pilot


def strongest_stations(gain: Floats, count: int) -> Bools:
    """Clusters (n, U, K) of each user's `count` strongest stations."""
    return np.asarray(np.argsort(np.argsort(-gain, axis=2, kind="stable"), axis=2) < count)


def clusters_per_pilot(gain: Floats, pilot: Ints) -> Bools:
    """Each station serves its strongest user on each pilot, and each user also has its own strongest station."""
    cluster, users = strongest_stations(gain, 1), np.arange(gain.shape[1])[:, None]
    for index in np.unique(pilot):
        on_pilot = (pilot == index)[:, :, None]
        cluster |= on_pilot & (users == np.where(on_pilot, gain, -1).argmax(axis=1, keepdims=True))
    return cluster
