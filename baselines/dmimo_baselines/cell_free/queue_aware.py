"""QueueAware in the cell-free environment."""

import functools
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.cover import covers
from dmimo_baselines.cell_free.planning import look_ahead, prices_for
from dmimo_baselines.cell_free.rates import Array
from dmimo_baselines.cell_free.simple import CellFreeBaseline
from dmimo_baselines.cell_free.tuning import climb, short_trial
from dmimo_baselines.trial import lateness
from dmimo_gym.arrays import Floats32

_FIRST_LEVEL_DB, _LEVEL_STEP_DB, _LEVEL_RANGE_DB = 14.5, 1.5, (-10.0, 60.0)
# In the search for a level, being late as often as allowed counts as this share of the power.
_LATENESS_WEIGHT = 0.08
# The ladder: each rung multiplies the urgency, and from `_RAISING_FROM` on it also raises the cover's level.
_RUNGS, _LOWEST_URGENCY, _URGENCY_STEP, _RAISING_FROM, _RAISE_DB = 24, 0.4, 1.25, 5, 0.5


class CellFreeQueueAware(CellFreeBaseline):
    """A cover sleeps lightly, and its stations wake and transmit when the data that they would serve pays for it."""

    name = "QueueAware"

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._array = Array.of(self._task.cell_free)
        self._cheapest_level_db = self._find_level()
        self._at(climb(self.name, self._task, _RUNGS, self._at))

    def _set(self, level_db: float, urgency: float) -> Self:
        self._level_db, self._prices = level_db, prices_for(self._task.cell_free, urgency)
        return self

    def _at(self, rung: int) -> Self:
        extra_db = 200.0 if rung == _RUNGS - 1 else _RAISE_DB * max(rung - _RAISING_FROM, 0)
        return self._set(self._cheapest_level_db + extra_db, _LOWEST_URGENCY * _URGENCY_STEP**rung)

    def _find_level(self) -> float:
        """A wider cover draws more while it sleeps, but has a better station for each user."""

        @functools.cache
        def cost(level_db: float) -> float:
            report = short_trial(self._set(level_db, 1.0), self._task)
            return report.mean_power * (1 + _LATENESS_WEIGHT * float(lateness(report, self._task).max()))

        level, (low, high) = _FIRST_LEVEL_DB, _LEVEL_RANGE_DB
        for step in (3 * _LEVEL_STEP_DB, -3 * _LEVEL_STEP_DB, _LEVEL_STEP_DB, -_LEVEL_STEP_DB):
            while low <= level + step <= high and cost(level + step) < cost(level):
                level += step
        return level

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        cover = covers(snr, self._array.antennas, self._level_db)
        return look_ahead(self._array, self._prices, snr, fields["mode"], fields["due"], cover).actions, None
