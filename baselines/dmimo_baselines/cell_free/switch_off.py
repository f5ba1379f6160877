"""Base-station switch-off, as the literature has it: the set of active stations follows the layout, not the queues."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.tuning import Found, TunedBaseline, margin_search
from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.checks import number
from dmimo_gym.compiled.jit import inline, kernel

_MARGINS, _LEVELS_DB = (-10, 0, 9, 11, 12), (-10, 12, 30, 60, 200)
# A user who cannot reach the level is given this share of all that it could get, not every last station.
_OUT_OF_REACH = 0.85


class SwitchOff(TunedBaseline):
    """Base-station switch-off: a fixed active set is always asked to transmit, and the other stations sleep deeply.

    Args:
        env: a cell-free environment whose users stay.
        level_db: the signal-to-noise ratio, summed over the antennas, that the active set must give every user. By
            default, trial runs find the lowest at which the target is met.

    Raises:
        InfeasibleError: if no level meets it.
    """

    name = "SwitchOff"
    _follows_users = False
    level_db: float

    def __init__(self, env: Any, *, level_db: float | None = None) -> None:
        super().__init__(env)
        self._antennas = np.array(self._task.scenario.station_antennas, np.float64)
        if level_db is None:
            self._tune()
        else:
            self.level_db = level_db
        self.level_db = number("level_db", self.level_db, -100, 200)

    def _search(self) -> Found:
        setting, report = margin_search(self._task, self._at).cheapest(_MARGINS[0], _MARGINS[-1])
        return Found(setting, self._task, report, must_beat_nearest=False)

    def _at(self, setting: float) -> Self:
        self.level_db = float(np.interp(setting, _MARGINS, _LEVELS_DB))
        return self

    def _decide(self, observations: Floats32) -> NDArray[Any]:
        snr = np.expm1(self._kit.fields(observations)["log_snr"], order="C")
        return self._kit.action(mode=Mode.TRANSMIT.value * greedy_active_sets(snr, self._antennas, self.level_db))


def greedy_active_sets(snr: Floats32, antennas: Floats, level_db: float) -> Bools:
    """Shape (rows, K), from the links' ratios (rows, K, U). It is built greedily, and then pruned."""
    members, (_, stations, users) = np.zeros(snr.shape[:2], np.bool_), snr.shape
    _grow_and_prune(snr, antennas, 10 ** (level_db / 10), np.empty(users), np.empty(stations, np.int64), members)
    return members


@kernel
def _grow_and_prune(snr: Floats32, antennas: Floats, level: float, lack: Floats, order: Ints, members: Bools) -> None:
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
    """Of two stations that both complete the active set, the one with the stronger links wins, whatever their order."""
    balance = 0.0
    for user in range(snr.shape[1]):
        balance += math.log((1.0 + snr[station, user]) / (1.0 + snr[other, user]))
    return balance > 0.0
