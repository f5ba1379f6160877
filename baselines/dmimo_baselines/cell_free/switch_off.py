"""Base-station switch-off, as the literature has it: the set of active stations follows the layout, not the queues."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.cover import covers
from dmimo_baselines.cell_free.tuning import Found, TunedBaseline, cheapest_setting
from dmimo_gym.arrays import Floats32
from dmimo_gym.options import number
from dmimo_gym.toolkit.kernels import Mode

_LEVELS_DB = (*range(-10, 0, 2), *(half / 2 for half in range(40)), *range(20, 30), *range(30, 62, 4), 200)


class SwitchOff(TunedBaseline):
    """A cover is always asked to transmit, and the other stations sleep deeply.

    A *cover* is a small set of stations over which every user's signal-to-noise ratio, summed over the antennas,
    reaches `level_db`. Without a level, trial runs find the lowest at which the target is met.

    Raises:
        InfeasibleError: if no level meets it.
    """

    name = "SwitchOff"
    _follows_users = False
    level_db: float
    _trade_off_steps = (-8, -4, 0, 2, 4)

    def __init__(self, env: Any, *, level_db: float | None = None) -> None:
        super().__init__(env)
        self._antennas = np.array(self._task.scenario.station_antennas, np.float64)
        if level_db is None:
            self._tune()
        else:
            self.level_db = level_db
        self.level_db = number("level_db", self.level_db, -100, 200)

    def _search(self) -> Found:
        setting, report = cheapest_setting(self._task, len(_LEVELS_DB), _LEVELS_DB.index(12), self._at)
        return Found(setting, self._task, report, must_beat_nearest=False)

    def _at(self, setting: int) -> Self:
        self.level_db = _LEVELS_DB[min(max(setting, 0), len(_LEVELS_DB) - 1)]
        return self

    def _decide(self, observations: Floats32) -> NDArray[Any]:
        snr = np.expm1(self._kit.fields(observations)["log_snr"], order="C")
        return self._kit.action(mode=Mode.TRANSMIT.value * covers(snr, self._antennas, self.level_db))
