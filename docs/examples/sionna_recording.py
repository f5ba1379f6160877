"""Record a walker's channel with Sionna's 3GPP TR 38.901 TDL-C model.

It needs Sionna 2 (`pip install sionna-no-rt`), and not dmimo-gym. docs/own-network.md compares policies on the result.
"""

import numpy as np
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL

FRAMES, FRAME_S, STRETCH_FRAMES = 400_000, 0.01, 1000
DISTANCES_M = np.array([35.0, 27.0, 24.0, 39.0, 38.0])  # To each of five stations.
ANTENNAS = 2

config.seed = 0
model = TDL(
    "C",
    delay_spread=100e-9,
    carrier_frequency=2e9,
    min_speed=3 / 3.6,
    max_speed=3 / 3.6,
    num_rx_ant=ANTENNAS,
    num_tx_ant=ANTENNAS,
)
stretches = []
# The model is a finite sum of sinusoids, so each stretch draws new ones. A batch entry is one station's link.
for _ in range(FRAMES // STRETCH_FRAMES):
    paths, _ = model(len(DISTANCES_M), STRETCH_FRAMES, 1 / FRAME_S)
    # Over 100 kHz the channel is flat, so its paths simply add. Shape (stations, user antennas, antennas, frames).
    links = paths.sum(dim=-2)[:, 0, :, 0].cpu().numpy()
    stretches.append(links.transpose(3, 1, 0, 2)[:, None])

path_gain = 10 ** (-(38.5 + 30 * np.log10(DISTANCES_M)) / 10)
channels = (np.concatenate(stretches) * np.sqrt(path_gain)[:, None]).astype(np.complex64)
np.save("tdl_c.npy", channels)  # (frames, users, user antennas, stations, station antennas)
print(f"Saved tdl_c.npy with shape {channels.shape}.")
