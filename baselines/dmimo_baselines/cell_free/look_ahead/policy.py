"""LookAhead: the rule with given constants, and the baseline that tunes them."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.active_set import ActiveSet, CheapestActiveSets, margins_for_bursts
from dmimo_baselines.cell_free.look_ahead.constants import LEAST_NIGHT_MARGIN, Constants, Steering, fitted, variant_of
from dmimo_baselines.cell_free.look_ahead.costs import CostModel
from dmimo_baselines.cell_free.look_ahead.following import FollowingActiveSets
from dmimo_baselines.cell_free.look_ahead.search import Seen, decide
from dmimo_baselines.cell_free.simple import CellFreeBaseline
from dmimo_baselines.cell_free.tuning import Found, TunedBaseline, margin_search, most_quiet_activity, parts_of_the_day
from dmimo_baselines.tuning import lateness
from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.evaluation.copies import native_copies

_LEAST_MARGIN, _MOST_MARGIN = -4.0, 10.0


class ActiveSets:
    """The cheapest active set where users stay, and otherwise the one that follows them."""

    def __init__(self, scenario: CellFreeScenario, constants: Constants) -> None:
        self._search = (
            FollowingActiveSets(scenario, constants)
            if scenario.is_mobile
            else CheapestActiveSets(scenario, constants.active_set_margin * margins_for_bursts(scenario))
        )

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], steering: Steering) -> ActiveSet:
        if isinstance(self._search, CheapestActiveSets):
            return self._search(snr)
        return ActiveSet(self._search(snr, fields, steering), np.zeros(snr.shape[:2], np.float32))


class Night(NamedTuple):
    """The quiet hours of a day have constants of their own, and are never steered."""

    most_activity: float
    constants: Constants


class Rule(CellFreeBaseline):
    name = "LookAhead"

    def __init__(self, env: Any, constants: Constants, night: Night | None = None) -> None:
        super().__init__(env)
        self._costs = CostModel.of(scenario := self._task.scenario_as(CellFreeScenario), constants)
        self._active_sets = ActiveSets(scenario, constants)
        self._night = night and (np.float32(night.most_activity), Rule(env, night.constants))

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        return self.steered(snr, fields, Steering.none(*snr.shape)), None

    def steered(self, snr: Floats32, fields: dict[str, Floats32], steering: Steering) -> NDArray[Any]:
        if not self._night or "activity" not in fields:
            return self._decide(snr, fields, steering)
        most_activity, at_night = self._night
        is_quiet = fields["activity"][:, 0] <= most_activity
        actions = np.empty((len(snr), *(self.action_space.shape or ())), self.action_space.dtype)
        for rule, rows, how in ((self, ~is_quiet, steering), (at_night, is_quiet, Steering.none(*snr.shape))):
            if rows.any():
                own = {name: each[rows] for name, each in fields.items()}
                actions[rows] = rule._decide(snr[rows], own, Steering._make(each[rows] for each in how))
        return actions

    def _decide(self, snr: Floats32, fields: dict[str, Floats32], steering: Steering) -> NDArray[Any]:
        mode, due = (np.array(fields[name], order="C") for name in ("mode", "due"))
        active_set = self._active_sets(snr, fields, steering).members
        decision = decide(self._costs, Seen(snr, active_set, mode, due), steering)
        return self._kit.action(mode=decision.mode, power=decision.power if self._costs.sets_powers else None)


class LookAhead(TunedBaseline):
    """The best rule without a neural network that we have for the cell-free family.

    The active set sleeps lightly. For this frame and the next, the rule starts from all of its usable stations, and
    drops them while the watts that this saves outweigh the price of the data that is left. With the power action it
    also drops users and lowers powers, and with micro sleep it counts only the airtime.

    Args:
        env: a cell-free environment. Trial runs on it set the rule's safety margin.

    Raises:
        InfeasibleError: if it finds no setting that meets the target.
    """

    name = "LookAhead"

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._warn_of_assumptions()
        self._fitted = fitted(variant_of(self._task.scenario_as(CellFreeScenario)))
        self._tune()

    def _search(self) -> Found:
        """Over a day, the setting is the safety margin of the busy hours and that of the night, which is no lower."""
        *quiet, (_, period) = parts_of_the_day(self._task)
        margin, report = margin_search(period, self._at).cheapest(_LEAST_MARGIN, _MOST_MARGIN)
        margins, trials = [margin], [(period, report)]
        for _, period in quiet:
            search = margin_search(period, lambda margin: self._rule_with(self._fitted.at_night(margin)))
            least = max(margin, LEAST_NIGHT_MARGIN)
            margin, report = search.cheapest(least, _MOST_MARGIN, start=least)
            margins.append(margin)
            trials.append((period, report))
        period, report = max(trials, key=lambda trial: (lateness(trial[1], trial[0]).max() > 1, trial[1].power_w))
        return Found(np.squeeze(margins), period, report, must_beat_nearest=True)

    def _at(self, setting: Any) -> Self:
        margin, *at_night = np.ravel(setting).tolist()
        night = Night(most_quiet_activity(self._task), self._fitted.at_night(*at_night)) if at_night else None
        self._rule = self._rule_with(self._fitted.with_safety_margin(margin), night)
        return self

    def _rule_with(self, constants: Constants, night: Night | None = None) -> Rule:
        return Rule(native_copies(self._task, 1), constants, night)

    def _decide(self, observations: Floats32) -> NDArray[Any]:
        return self._rule._act(observations, None)[0]
