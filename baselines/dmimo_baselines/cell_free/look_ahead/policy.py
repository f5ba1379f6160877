"""LookAhead, which sets itself up."""

from typing import Any, Self

from numpy.typing import NDArray

from dmimo_baselines.cell_free.look_ahead.constants import fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.rule import Rule
from dmimo_baselines.cell_free.tuning import Found, TunedBaseline, cheapest_care, parts_of_the_day
from dmimo_baselines.trial import lateness
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import native_copies

# The quiet hours have so few users that an evaluation's interval is wide. It must still lie under the target.
_LEAST_CARE_OVER_A_DAY = 1.0


class LookAhead(TunedBaseline):
    """The best rule without a neural network that we have for the cell-free family.

    A cover sleeps lightly. For this frame and the next, it starts from all of the cover's usable stations, and drops
    them while the watts that this saves outweigh the price of the data that is left. With the power action it also
    drops users and lowers powers, and with micro sleep it counts only the airtime. Trial runs set how careful it is.

    Raises:
        InfeasibleError: if it finds no setting that meets the target.
    """

    name = "LookAhead"
    _trade_off_steps = (-1.5, -0.75, 0, 0.75, 1.5)

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._warn_of_assumptions()
        self._tune()

    def _search(self) -> Found:
        parts, trials = parts_of_the_day(self._task), []
        care = _LEAST_CARE_OVER_A_DAY if len(parts) > 1 else None
        for _, period in parts:
            care, report = cheapest_care(period, self._at, least=care)
            trials.append((period, report))
        period, report = max(trials, key=lambda trial: (lateness(trial[1], trial[0]).max() > 1, trial[1].power_w))
        return Found(care or 0.0, period, report, must_beat_nearest=True)

    def _at(self, setting: float) -> Self:
        self._rule = Rule(native_copies(self._task, 1), fitted(variant_of(self._task.cell_free)).careful(setting))
        return self

    def _decide(self, observations: Floats32) -> NDArray[Any]:
        return self._rule._act(observations, None)[0]
