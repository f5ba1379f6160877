"""A cover: few stations that together give every user a wanted signal-to-noise ratio."""

import math

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.toolkit.kernels import inline, kernel

# A user who cannot reach the level is given this share of all that it could get, not every last station.
_OUT_OF_REACH = 0.85


def covers(snr: Floats32, antennas: Floats, level_db: float) -> Bools:
    """Shape (rows, K), from the links' ratios (rows, K, U). It is built greedily, and then pruned."""
    members, (_, stations, users) = np.zeros(snr.shape[:2], np.bool_), snr.shape
    _cover(snr, antennas, 10 ** (level_db / 10), np.empty(users), np.empty(stations, np.int64), members)
    return members


@kernel
def _cover(snr: Floats32, antennas: Floats, level: float, lack: Floats, order: Ints, members: Bools) -> None:
    rows, stations, users = snr.shape
    for row in range(rows):
        for user in range(users):
            total = 0.0
            for station in range(stations):
                total += snr[row, station, user] * antennas[station]
            lack[user] = min(level, _OUT_OF_REACH * total)
        for count in range(stations + 1):
            best, most = -1, 0.0
            for station in range(stations):
                gain = 0.0
                for user in range(users):
                    gain += min(max(lack[user], 0.0), snr[row, station, user] * antennas[station])
                if gain > most and not members[row, station]:
                    best, most = station, gain
                elif gain == most > 0.0 and not members[row, station] and _is_stronger(snr[row], station, best):
                    best = station
            if best < 0:
                break
            members[row, best], order[count] = True, best
            for user in range(users):
                lack[user] -= snr[row, best, user] * antennas[best]
        for station in order[:count]:
            is_spare = True
            for user in range(users):
                is_spare &= lack[user] + snr[row, station, user] * antennas[station] <= 0.0
            if is_spare:
                members[row, station] = False
                for user in range(users):
                    lack[user] += snr[row, station, user] * antennas[station]


@inline
def _is_stronger(snr: Floats32, station: int, other: int) -> bool:
    """Of two stations that both complete the cover, the one with the stronger links wins, whatever their order."""
    balance = 0.0
    for user in range(snr.shape[1]):
        balance += math.log((1.0 + snr[station, user]) / (1.0 + snr[other, user]))
    return balance > 0.0
