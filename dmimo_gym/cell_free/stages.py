"""The cell-free model in plain NumPy, with one function a stage. Read it, copy from it, and replace parts of it.

    at a reset      placement → path_loss → pilots, clusters
    in each frame   traffic → observation → action → fading → estimates → precoder → power_control → SINR → link
                    → queues → power_model → reward, metrics

Each function here is the built-in of that name, and takes `net`, a view of n copies of the network. There are K
stations with A antennas in all, U users and S sub-bands. Each returns the array that its docstring gives.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.cell_free.network import Network
from dmimo_gym.cell_free.scenario import MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE
from dmimo_gym.core.scenario import VIDEO_CUT, VIDEO_HZ, VIDEO_SPREAD

# A singular value this far under the largest is rounding, as between users who share a pilot.
_RANK_TOLERANCE = 1e-12
# TS 38.214's table 5.1.3.1-1, as Sionna 2.2 has it: for the bits of a symbol, the code rates times 1024.
_CODE_RATES = {
    2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
    4: (340, 378, 434, 490, 553, 616, 658),
    6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
}
# In bit/s/Hz, after a 0 for no transmission. The table itself does not rise everywhere.
EFFICIENCIES = np.sort([0.0, *(bits * rate / 1024 for bits, rates in _CODE_RATES.items() for rate in rates)])
# At about this distance from Shannon's limit one block in ten fails, and is sent again.
GAP_DB, GOODPUT = 2.4, 0.9


def uniform(net: Network) -> tuple[Floats, Floats]:
    """The stations (n, K, 2) and the users (n, U, 2): anywhere in the square, unless the scenario gives positions."""
    corner = net.scenario.square_corner

    def place(sites: int | tuple[tuple[float, ...], ...]) -> Floats:
        if isinstance(sites, int):
            return np.asarray([corner.real, corner.imag] + net.scenario.area_m * net.uniform(sites, 2))
        return np.tile(sites, (net.copies, 1, 1))

    return place(net.scenario.stations), place(net.scenario.users)


def microcell(
    net: Network, at_1_m_db: float = -MICROCELL_AT_1_M_DB, db_per_decade: float = MICROCELL_DB_PER_DECADE
) -> Floats:
    """The loss `at_1_m_db` + `db_per_decade` x lg d in dB, at the direct distance d. Shape (n, U, K)."""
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


def poisson(net: Network) -> Floats:
    """The bytes of a Poisson number of packets of `packet_bytes`, at the mean load. Shape (n, U)."""
    mean = net.scenario.packets_per_frame
    packets = np.ceil(special.pdtrik(net.uniform(len(mean)), mean))  # The inverse of the distribution function.
    return np.asarray(packets * net.scenario.packet_bytes)


def video(net: Network, rate_hz: float = VIDEO_HZ, spread: float = VIDEO_SPREAD, cut: float = VIDEO_CUT) -> Floats:
    """TR 38.838's video, in bytes: a packet every 1/60 s, of a Gaussian size that is cut off. Shape (n, U)."""
    per_frame, mean_bytes = rate_hz * net.scenario.frame_ms / 1000, 125 * np.array(net.scenario.load_kbps) / rate_hz
    frame, most = net.frame[:, None], math.ceil(per_frame)
    packets = np.floor((frame + 1) * per_frame + net.phase) - np.floor(frame * per_frame + net.phase)
    sizes = 1 + np.clip(spread * net.normal(len(mean_bytes), most), -cut, cut)
    return np.asarray(mean_bytes * np.sum(sizes * (np.arange(most) < packets[:, :, None]), axis=2))


# A frame's channel, and what the stations learn of it from the pilots.
#
# With b a link's gain, E a user's pilot energy, z unit noise, and sums over the users v on the pilot of user u:
#
#     psi = E sum(b_v) + 1      estimate_u = sqrt(E) b_u / psi x (sqrt(E) sum(h_v) + z)      c_u = b_u - E b_u^2 / psi


def rayleigh(net: Network) -> Complexes:
    """Independent circular Gaussians of unit mean power. Shape (n, U, A)."""
    return _circular(net, net.gain.shape[1], len(net.station_of))


def estimates(net: Network, channel: Complexes) -> Complexes:
    """The MMSE estimate of every entry of the channel. Shape (n, U, A)."""
    pilots, energy = pilot_counts(net).max(), _pilot_energy(net)
    sent = (net.pilot[:, None, :] == np.arange(pilots)[:, None]).astype(np.complex128)  # (n, pilots, U)
    received = np.sqrt(energy) * sent @ channel + _circular(net, pilots, channel.shape[2])
    weight = np.sqrt(energy) * net.gain / (energy * (net.gain + _contamination(net)) + 1)
    return np.asarray(weight[:, :, net.station_of] * received[np.arange(net.copies)[:, None], net.pilot])


def error_variances(net: Network) -> Floats:
    """c, in a form in which nothing cancels. Shape (n, U, K)."""
    disturbance = _pilot_energy(net) * _contamination(net) + 1
    return np.asarray(net.gain * disturbance / (_pilot_energy(net) * net.gain + disturbance))


def pilot_counts(net: Network) -> Ints:
    """Shape (n,). With a function of the user's, they are the pilots up to the highest that it has given out."""
    if net.scenario.has_own_pilots:
        return np.asarray(net.pilot.max(axis=1) + 1)
    return np.full(net.copies, net.scenario.pilot_count)


def _pilot_energy(net: Network) -> Floats:
    return np.asarray(net.scenario.pilot_mw * pilot_counts(net)[:, None, None], np.float64)


def _contamination(net: Network) -> Floats:
    """The summed gains of the other users on each user's pilot. Shape (n, U, K)."""
    others = (net.pilot[:, :, None] == net.pilot[:, None, :]) & ~np.eye(net.pilot.shape[1], dtype=np.bool_)
    return np.asarray(others.astype(np.float64) @ net.gain)


def _circular(net: Network, *shape: int) -> Complexes:
    return np.asarray(net.normal(*shape, 2).view(np.complex128)[..., 0] * np.sqrt(0.5))


# The beams, of shape (n, A, U) and of any length. The environment zeroes what lies outside a user's cluster.
#
# G holds the estimates, served users by antennas. D is diagonal, with 1 / `pilot_mw` plus those users' error variances.


def mmse(net: Network) -> Complexes:
    """The centralised MMSE beams (G* G + D)^-1 G*, shape (n, A, U).

    With clusters it is partial MMSE: each user has a G of its own.
    """
    return _on_clusters(net, _regularised_inverse)


def zf(net: Network) -> Complexes:
    """The zero-forcing beams, shape (n, A, U): the pseudo-inverse of G. With clusters, each user has a G of its own."""
    return _on_clusters(net, lambda estimate, noise: np.asarray(np.linalg.pinv(estimate, _RANK_TOLERANCE)))


def mr(net: Network) -> Complexes:
    """The maximum-ratio beams, shape (n, A, U): each is the conjugate of its user's estimate."""
    return _adjoint(net.estimate)


def local_mmse(net: Network) -> Complexes:
    """The beams (n, A, U) that each station forms alone by MMSE, on its own antennas and the users that it serves."""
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
    if not scenario.has_clusters:
        noise = 1 / scenario.pilot_mw + np.sum(net.error_variance * serving, axis=1)
        return invert(net.estimate, noise[:, net.station_of])
    shares_a_station = serving @ serving.swapaxes(1, 2) > 0  # (n, U, U)
    noise = 1 / scenario.pilot_mw + shares_a_station.astype(np.float64) @ net.error_variance  # (n, U, K)
    most_stations = scenario.clusters if isinstance(scenario.clusters, int) else scenario.station_count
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


def fractional(net: Network, exponent: float = -0.5) -> Floats:
    """Each user's mW, shape (n, U), in proportion to its summed gain from the serving stations to the `exponent`.

    The busiest station is at its limit.
    """
    strength, has_beam = np.sum(net.gain * net.serving, axis=2), net.beam_length > 0
    shares = np.where(has_beam, strength, 1.0) ** exponent * has_beam
    return _scaled(net, shares, np.full(net.copies, net.scenario.transmit_mw))


def equal(net: Network) -> Floats:
    """The same mW for every served user, shape (n, U). The busiest station is at its limit."""
    return fractional(net, exponent=0.0)


def as_transmitted(net: Network, power_mw: Floats, action: Floats) -> Floats:
    """The powers within the stations' limit, and then with the policy's power `action` (n, U)."""
    busiest_mw = np.minimum(radiated_mw(net, power_mw).max(axis=1), net.scenario.transmit_mw)
    return _scaled(net, power_mw * action, busiest_mw * np.max(action * net.served, axis=1))


def with_link_powers(net: Network, beams: Complexes, action: Floats) -> Complexes:
    """The beams as they are radiated. `action` (n, U, K) holds each link's share of its station's limit."""
    shares = (action * net.serving).swapaxes(1, 2)
    link_mw = net.scenario.transmit_mw * shares / np.maximum(shares.sum(axis=2, keepdims=True), 1)
    lengths = _by_station(net, beams.real**2 + beams.imag**2)
    factors = np.sqrt(np.divide(link_mw, lengths, out=np.zeros_like(lengths), where=lengths > 0))
    return np.asarray(beams * factors[:, net.station_of])


def radiated_mw(net: Network, power_mw: Floats) -> Floats:
    """By each station. Shape (n, K)."""
    return _by_station(net, (net.beams.real**2 + net.beams.imag**2) @ power_mw[:, :, None])[:, :, 0]


def _by_station(net: Network, by_antenna: Floats) -> Floats:
    """Sums over axis 1."""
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


def shannon(net: Network, gap_db: float = 0.0) -> Floats:
    """Each user's bit/s/Hz, shape (n, U): the mean of log2(1 + SINR / gap) over the sub-bands, with `gap_db` in dB."""
    return np.asarray(np.log1p(net.sinr / 10 ** (gap_db / 10)).mean(axis=2) / np.log(2))


def nr(net: Network, gap_db: float = GAP_DB, goodput: float = GOODPUT) -> Floats:
    """Each user's bit/s/Hz, (n, U): `goodput` times the highest entry of 5G NR's 64QAM table under `shannon`."""
    return np.asarray(goodput * EFFICIENCIES[np.searchsorted(EFFICIENCIES, shannon(net, gap_db), side="right") - 1])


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
