"""The downlink of the cell-free book, with its power rules as stages of one's own.

Run it as `python cell_free_book.py cell_free_book.csv`. That table holds what the code of Demir, Björnson and
Sanguinetti's *Foundations of User-Centric Cell-Free Massive MIMO* gives for one layout: each user's gains over the
noise in dB, its cluster, its pilot, and its bit/s/Hz with partial MMSE and with MR.
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np

from dmimo_gym.stages import Network

STATION_MW, NOISE_DBM, BANDWIDTH_KHZ = 200, -174 + 10 * np.log10(20e6) + 7, 20_000


def partial_mmse_power(net: Network) -> Any:
    """The book holds each station's limit on average. All copies have the same layout, so they give the averages."""
    cluster, squared_length = net.cluster[0], net.beam_length**2
    scale = squared_length / squared_length.mean(axis=0)  # A beam then has a mean squared length of 1.
    by_antenna = np.mean(np.abs(net.beams) ** 2 * scale[:, None, :], axis=0)
    by_station = by_antenna.T @ (net.station_of[:, None] == np.arange(cluster.shape[1]))
    largest_share = by_station.max(axis=1)
    weight = (np.sum(net.gain[0] * cluster, axis=1) * largest_share) ** -0.5
    station_load = (weight * largest_share) @ cluster
    return STATION_MW * weight / np.max(station_load * cluster, axis=1) * scale


def distributed_mr(net: Network) -> Any:
    """Each station splits its power by the roots of its users' gains, and scales its part of each beam on average."""
    shares = np.sqrt(net.gain) * net.cluster
    power_mw = STATION_MW * shares / shares.sum(axis=1, keepdims=True)
    mean_squared_length = np.array(net.scenario.station_antennas) * (net.gain - net.error_variance)
    return (net.estimate.conj() * np.sqrt(power_mw / mean_squared_length)[:, :, net.station_of]).swapaxes(1, 2)


def as_the_beams_are(net: Network) -> Any:
    return net.beam_length**2


SCHEMES = {
    "p_mmse": {"precoder": "mmse", "power_control": partial_mmse_power},
    "mr": {"precoder": distributed_mr, "power_control": as_the_beams_are},
}


def spectral_efficiencies(gain_over_noise_db: Any, pilots: int, draws: int = 4000, **stages: Any) -> Any:
    """Each user's mean bit/s/Hz, from one frame of `draws` copies."""
    envs = gym.make_vec(
        "DMIMO-CellFree-v0",
        draws,
        gain_db=gain_over_noise_db + NOISE_DBM,
        pilots=pilots,
        clusters="per-pilot",
        transmit_mw=1e6,  # Our own limit, which holds in every frame, must never bind.
        packet_bytes=100,  # Every user always has data.
        **stages,
    )
    envs.reset(seed=0)
    everyone_transmits = np.full(envs.action_space.shape, 3)
    return envs.step(everyone_transmits)[4]["rate_kbps"].mean(axis=0) / BANDWIDTH_KHZ


if __name__ == "__main__":
    table = np.genfromtxt(sys.argv[1], delimiter=",", names=True)
    gains = np.column_stack([table[name] for name in table.dtype.names or () if name.startswith("gain")])
    for scheme, own_stages in SCHEMES.items():
        ours = spectral_efficiencies(gains, int(table["pilot"].max()), **own_stages)
        print(scheme, ours.round(2), f"at most {np.max(np.abs(ours / table[scheme] - 1)):.1%} from the book")
