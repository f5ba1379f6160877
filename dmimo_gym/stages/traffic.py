"""What arrives in a frame."""

import math

import numpy as np
from scipy import special

from dmimo_gym.arrays import Floats
from dmimo_gym.scenario.demand import VIDEO_CUT, VIDEO_HZ, VIDEO_SPREAD, packets_per_frame
from dmimo_gym.stages.network import Network


def poisson(net: Network) -> Floats:
    """The bytes of a Poisson number of packets of `packet_bytes`, at the mean load. Shape (n, U)."""
    mean = packets_per_frame(net.scenario)
    packets = np.ceil(special.pdtrik(net.uniform(len(mean)), mean))  # The inverse of the distribution function.
    return np.asarray(packets * net.scenario.packet_bytes)


def video(net: Network, rate_hz: float = VIDEO_HZ, spread: float = VIDEO_SPREAD, cut: float = VIDEO_CUT) -> Floats:
    """TR 38.838's video, in bytes: a packet every 1/60 s, of a Gaussian size that is cut off. Shape (n, U)."""
    per_frame, mean_bytes = rate_hz * net.scenario.frame_ms / 1000, 125 * np.array(net.scenario.load_kbps) / rate_hz
    frame, most = net.frame[:, None], math.ceil(per_frame)
    packets = np.floor((frame + 1) * per_frame + net.phase) - np.floor(frame * per_frame + net.phase)
    sizes = 1 + np.clip(spread * net.normal(len(mean_bytes), most), -cut, cut)
    return np.asarray(mean_bytes * np.sum(sizes * (np.arange(most) < packets[:, :, None]), axis=2))
