"""QueueAware in the cell-free environment."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers
from dmimo_baselines.cell_free.planning import plan_two_frames, prices_for
from dmimo_baselines.cell_free.tuning import Found, TunedBaseline, cheapest_setting
from dmimo_baselines.trial import lateness
from dmimo_gym.arrays import Floats32
from dmimo_gym.toolkit.kernels import rate_model

# Each setting keeps more stations awake, and gives late data a higher price.
_SETTINGS, _USUAL_SETTING, _MARGIN_STEP, _URGENCY_STEP = 28, 8, 1.15, 1.12
_SAFEST_MARGIN = 1e4
# With few antennas, none of those may do. The settings after them also count on less of the expected rates.
_DOUBTS, _STEPS_PER_DOUBT, _TRUST_STEP = 12, 2, 0.85


class CellFreeQueueAware(TunedBaseline):
    """A cover sleeps lightly, and its stations wake and transmit when the data that they would serve pays for it."""

    name = "QueueAware"
    _follows_users = False
    _trade_off_steps = (-6, -3, 0, 3, 6)

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._warn_of_assumptions()
        self._model = rate_model(self._task.cell_free)
        self._tune()

    def _search(self) -> Found:
        setting, report = cheapest_setting(self._task, _SETTINGS, _USUAL_SETTING, self._at)
        is_late = lateness(report, self._task).max() > 1
        if is_late:
            doubt, report = cheapest_setting(self._task, _DOUBTS, 2, lambda doubt: self._at(_SETTINGS + doubt))
            setting = _SETTINGS + doubt
        return Found(setting, self._task, report, must_beat_nearest=is_late)

    def _at(self, setting: int) -> Self:
        doubt = max(setting + 1 - _SETTINGS, 0)
        steps = _STEPS_PER_DOUBT * doubt if doubt else setting - _USUAL_SETTING
        margin = _SAFEST_MARGIN if setting == _SETTINGS - 1 else _MARGIN_STEP**steps
        self._covers = CheapestCovers(self._task.cell_free, margin)
        self._prices = prices_for(self._task.cell_free, _URGENCY_STEP**steps, _TRUST_STEP**doubt)
        return self

    def _decide(self, observations: Floats32) -> NDArray[Any]:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        cover = self._covers(snr).members
        decision = plan_two_frames(self._model, self._prices, snr, fields["mode"], fields["due"], cover)
        return self._kit.action(mode=decision.actions)
