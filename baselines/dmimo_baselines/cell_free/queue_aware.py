"""QueueAware in the cell-free environment."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers
from dmimo_baselines.cell_free.planning import plan_two_frames, prices_for
from dmimo_baselines.cell_free.simple import CellFreeBaseline
from dmimo_baselines.cell_free.tuning import cheapest_setting
from dmimo_gym.arrays import Floats32
from dmimo_gym.toolkit.kernels import rate_model

# Each setting keeps more stations awake, and gives late data a higher price.
_SETTINGS, _USUAL_SETTING, _MARGIN_STEP, _URGENCY_STEP = 28, 8, 1.15, 1.12
_SAFEST_MARGIN = 1e4


class CellFreeQueueAware(CellFreeBaseline):
    """A cover sleeps lightly, and its stations wake and transmit when the data that they would serve pays for it."""

    name = "QueueAware"

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._warn_of_assumptions()
        self._model = rate_model(self._task.cell_free)
        self._at(cheapest_setting(self.name, self._task, _SETTINGS, _USUAL_SETTING, self._at))

    def _at(self, setting: int) -> Self:
        margin = _SAFEST_MARGIN if setting == _SETTINGS - 1 else _MARGIN_STEP ** (setting - _USUAL_SETTING)
        self._covers = CheapestCovers(self._task.cell_free, margin)
        self._prices = prices_for(self._task.cell_free, _URGENCY_STEP ** (setting - _USUAL_SETTING))
        return self

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        cover = self._covers(snr).members
        decision = plan_two_frames(self._model, self._prices, snr, fields["mode"], fields["due"], cover)
        return self._kit.action(mode=decision.actions), None
