"""The active set: the stations that are worth keeping out of deep sleep, where users stand still.

Each costs 1. A user costs its weight over the square of the rate that those stations could give it, since a slow user
keeps stations transmitting for long. A local search lowers the sum: it adds, removes or swaps one station at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.compiled.jit import inline, kernel

# A user's weight at the default's load, in nats/s/Hz, and how it grows with the load. They were found by a search.
_WEIGHT, _DEFAULT_DEMAND, _DEMAND_EXPONENT = 10.0, 0.578, 1.3
# Added to every user's signal-to-noise ratio, so that one who hears nothing does not wake every station.
_LEAST_SNR = 0.3
_ROUNDING = 1e-9


# The stations that are worth keeping out of deep sleep.
#
# Each costs 1. A user costs its weight over the square of the rate that those stations could give it, since a slow user
# keeps stations transmitting for long. A local search lowers the sum: it adds, removes or swaps one station at a time.


class ActiveSet(NamedTuple):
    members: Bools  # (rows, K)
    worth: Floats32  # (rows, K) how much higher the cost is without each station than with it


def margins_for_bursts(scenario: CellFreeScenario) -> Floats:
    """However light a user's load is, its active set must still carry one burst within the bound. Shape (U,)."""
    needed_loads = (scenario.burst_frames - 1) / (scenario.delay_frames + 1)
    return np.asarray(np.maximum(needed_loads, 1.0) ** _DEMAND_EXPONENT)


class CheapestActiveSets:
    """It remembers the last batch's, since a layout lasts for many frames. `margin` multiplies the users' weights."""

    def __init__(self, scenario: CellFreeScenario, margin: float | Floats) -> None:
        self._weights = margin * _WEIGHT * (scenario.loads_per_nat * _DEFAULT_DEMAND) ** -_DEMAND_EXPONENT
        self._antennas = np.array(scenario.station_antennas, np.float64)
        self._last: tuple[Floats32, ActiveSet] | None = None

    def __call__(self, snr: Floats32) -> ActiveSet:
        """From the links' ratios, shape (rows, K, U). Neither they nor the result may be changed afterwards."""
        last = self._last
        if last is not None and last[0].shape == snr.shape:
            is_new, active_set = (last[0] != snr).reshape(len(snr), -1).any(axis=1), last[1]
        else:
            is_new = np.ones(len(snr), np.bool_)
            active_set = ActiveSet(np.zeros(snr.shape[:2], np.bool_), np.zeros(snr.shape[:2], np.float32))
        if is_new.any():
            active_set = ActiveSet(active_set.members.copy(), active_set.worth.copy())
            _search(
                snr[is_new] * self._antennas[:, None],
                np.flatnonzero(is_new),
                self._weights,
                np.empty(snr.shape[2]),
                active_set,
            )
            self._last = snr, active_set
        return active_set


@kernel
def _search(signals: Floats, rows: Ints, weights: Floats, total: Floats, active_set: ActiveSet) -> None:
    for index, row in enumerate(rows):
        signal, members = signals[index], active_set.members[row]
        members[:] = False
        for _ in range(4 * len(members)):  # A limit, in case rounding makes two moves undo each other.
            for user in range(len(total)):
                total[user] = _LEAST_SNR
                for station in range(len(members)):
                    total[user] += members[station] * signal[station, user]
            if not (
                _toggle(signal, weights, total, members, active_set.worth[row])
                or _swap(signal, weights, total, members)
            ):
                break


@inline
def _toggle(signal: Floats, weights: Floats, total: Floats, members: Bools, worth: Floats32) -> bool:
    """Add or remove the station that saves most, if any does."""
    now, choice, best = _users_cost(signal, weights, total, -1, -1), -1, _ROUNDING
    for station in range(len(members)):
        if members[station]:
            saving = now + 1 - _users_cost(signal, weights, total, station, -1)
        else:
            saving = now - 1 - _users_cost(signal, weights, total, -1, station)
        worth[station] = -saving if members[station] else saving
        if saving > best:
            choice, best = station, saving
    if choice >= 0:
        members[choice] = not members[choice]
    return choice >= 0


@inline
def _swap(signal: Floats, weights: Floats, total: Floats, members: Bools) -> bool:
    leaving, joining, lowest = -1, -1, _users_cost(signal, weights, total, -1, -1) * (1 - _ROUNDING)
    for member in range(len(members)):
        if not members[member]:
            continue
        for other in range(len(members)):
            cost = np.inf if members[other] else _users_cost(signal, weights, total, member, other)
            if cost < lowest:
                leaving, joining, lowest = member, other, cost
    if leaving >= 0:
        members[leaving], members[joining] = False, True
    return leaving >= 0


@inline
def _users_cost(signal: Floats, weights: Floats, total: Floats, leaving: int, joining: int) -> float:
    """With one station taken out and one added, where -1 is none."""
    cost = 0.0
    for user in range(len(total)):
        snr = max(total[user] - (signal[leaving, user] if leaving >= 0 else 0.0), _LEAST_SNR)
        if joining >= 0:
            snr += signal[joining, user]
        cost += weights[user] / math.log(1.0 + snr) ** 2
    return cost
