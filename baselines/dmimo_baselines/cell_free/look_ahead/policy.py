"""LookAhead, which sets itself up."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.look_ahead.constants import LEAST_NIGHT_CARE, Constants, fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.rule import Night, Rule
from dmimo_baselines.cell_free.tuning import Found, TunedBaseline, cheapest_care, most_quiet_activity, parts_of_the_day
from dmimo_baselines.trial import lateness
from dmimo_gym.arrays import Floats32
from dmimo_gym.envs import native_copies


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
        self._fitted = fitted(variant_of(self._task.cell_free))
        self._tune()

    def _search(self) -> Found:
        """Over a day, the setting is the care of the busy hours and that of the night, which is no lower."""
        *quiet, (_, period) = parts_of_the_day(self._task)
        care, report = cheapest_care(period, self._at)
        cares, trials = [care], [(period, report)]
        for _, period in quiet:
            care, report = cheapest_care(
                period, lambda care: self._rule_with(self._fitted.at_night(care)), max(care, LEAST_NIGHT_CARE)
            )
            cares.append(care)
            trials.append((period, report))
        period, report = max(trials, key=lambda trial: (lateness(trial[1], trial[0]).max() > 1, trial[1].power_w))
        return Found(np.squeeze(cares), period, report, must_beat_nearest=True)

    def _at(self, setting: Any) -> Self:
        care, *at_night = np.ravel(setting).tolist()
        night = Night(most_quiet_activity(self._task), self._fitted.at_night(*at_night)) if at_night else None
        self._rule = self._rule_with(self._fitted.careful(care), night)
        return self

    def _rule_with(self, constants: Constants, night: Night | None = None) -> Rule:
        return Rule(native_copies(self._task, 1), constants, night)

    def _decide(self, observations: Floats32) -> NDArray[Any]:
        return self._rule._act(observations, None)[0]
