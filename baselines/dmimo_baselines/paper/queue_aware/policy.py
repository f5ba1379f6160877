"""QueueAware in the paper's environments."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import CalibrationError, InfeasibleError, format_loads, infeasible
from dmimo_baselines.cache import remembered
from dmimo_baselines.paper.baseline import ChannelState, RankedBaseline, busy_fraction, trial_frames
from dmimo_baselines.paper.modes import BOTH_METHODS, AccessModes
from dmimo_baselines.paper.multipliers import calibrate
from dmimo_baselines.paper.queue_aware.drift_plus_penalty import DriftPlusPenalty, Tuning
from dmimo_baselines.paper.queue_aware.dynamic_programming import BacklogPrices, Grid, solve_one_user
from dmimo_baselines.paper.queue_aware.fitting import MODEL_AIM, all_on_rates, fit_tuning, modelled_tuning
from dmimo_baselines.tuning import MarginSearch, is_trusted, lateness, warn_unless_shown
from dmimo_gym import Report
from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.core.task import Task
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.spaces import top_duties

# Each unit of a user's safety margin doubles its barrier. Above 0 it also takes away some of its delay budget, and the
# highest leaves none.
_LEAST_MARGIN, _MOST_MARGIN = -6.0, 5.0
# From this share of what all stations can carry, the exponential rule is tried too.
_NEAR_CAPACITY = 0.75
# With its whole delay budget, a user has the hybrid scheme's multiplier at this share of its bound.
_PIVOT = 0.5


class RankedQueueAware(RankedBaseline):
    """One user with constant arrivals gets dynamic programming, which is optimal where frames are independent.

    Several users, or packets, get drift-plus-penalty over both access methods. Near capacity, several users
    get the exponential rule where it does better.
    """

    name = "QueueAware"

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        scenario = self._task.scenario_as(Scenario)
        self._bounds = scenario.delay_frames
        self._prices: BacklogPrices | None = None
        self._exponential_rule: ExponentialRule | None = None
        found = remembered(type(self), self._task, self._tune)
        self._budget = found["budget"]
        if "prices" in found:
            self._prices = BacklogPrices(Grid.up_to(float(found["bound"])), found["prices"])
        elif "log_multiplier" in found:
            self._exponential_rule = ExponentialRule(scenario, found["log_multiplier"])
        else:
            self._with(Tuning(**found))

    def _tune(self) -> dict[str, Any]:
        scenario, sample = self._task.scenario_as(Scenario), self._sample()
        self._budget = np.ones(scenario.user_count)
        if scenario.user_count == 1 and not scenario.has_packets:
            self._prices = solve_one_user(self.name, scenario, sample.rate, MODEL_AIM * scenario.violation_prob[0])
            if scenario.has_memory:
                self._require_targets(self._find_margins(), 1.0)
            return {"budget": self._budget, "bound": self._prices.grid.bound, "prices": self._prices.prices}

        all_on, scale = all_on_rates(scenario, sample)
        try:
            modelled = modelled_tuning(scenario, sample, all_on)
        except InfeasibleError as error:
            if scale >= 1:
                raise
            # The lower bound's largest load ignores the delay target, so it is more than this policy can carry.
            raise infeasible(self.name, scenario, scale) from error
        trial = self._find_margins(fit_tuning(self._task, modelled, self._with))
        if not scenario.has_packets and (scale * _NEAR_CAPACITY < 1 or not is_trusted(trial, self._task)):
            trial = self._try_exponential_rule(sample, trial)
        self._require_targets(trial, scale)
        if self._exponential_rule:
            return {"budget": self._budget, "log_multiplier": self._exponential_rule.log_multiplier}
        return self._drift.tuning._asdict()

    def _check_task(self, task: Task) -> None:
        self._require(task, task.multi_user)

    def _with(self, tuning: Tuning) -> Self:
        self._drift = DriftPlusPenalty(self._task.scenario_as(Scenario), tuning)
        return self

    def _find_margins(self, fitted: Tuning | None = None) -> Report:
        """The sample knows nothing of memory, bursts or users who compete, so the policy is tried out.

        Only drift-plus-penalty has `fitted` constants. It is left at the margins found, and their trial is returned.
        """
        lags = np.zeros(len(self._bounds))

        def at(margin: float) -> RankedQueueAware:
            own = np.clip(margin - lags, min(margin, 0.0), _MOST_MARGIN)
            self._budget = 1 - np.maximum(own, 0) / _MOST_MARGIN
            return self._with(fitted._replace(barrier=fitted.barrier * 2**own, budget=self._budget)) if fitted else self

        search = MarginSearch(self._task, at, trial_frames(self._task.scenario))
        used = np.maximum(lateness(search.decide(0.0), self._task), MODEL_AIM)
        lags = np.log2(used.max() / used)  # A user who has room keeps its budget for longer.
        margin, trial = search.cheapest(_LEAST_MARGIN if fitted else 0.0, _MOST_MARGIN + lags.max())
        at(margin)
        return trial

    def _try_exponential_rule(self, sample: ChannelState, to_beat: Report) -> Report:
        """Keep the better rule, first by the targets and then by usage, and return its trial."""
        scenario, budget = self._task.scenario_as(Scenario), self._budget

        def rank(trial: Report) -> tuple[float, float]:
            return 0.0 if is_trusted(trial, self._task) else float(lateness(trial, self._task).max()), trial.usage

        try:
            self._exponential_rule = ExponentialRule(scenario, calibrate(self.name, scenario, BOTH_METHODS, sample))
        except (InfeasibleError, CalibrationError):
            return to_beat
        trial = self._find_margins()
        if rank(trial) < rank(to_beat):
            return trial
        self._exponential_rule, self._budget = None, budget
        return to_beat

    def _require_targets(self, trial: Report, scale: float) -> None:
        scenario, used = self._task.scenario_as(Scenario), lateness(trial, self._task)
        if used.max() > 1 and scale < 1:
            raise infeasible(self.name, scenario, scale)
        if used.max() > 1:
            raise InfeasibleError(
                f"load_kbps={format_loads(scenario.load_kbps)} is more than {self.name} can carry "
                f"at this delay target: at its best, it is late {used.max():.2g} times as often as allowed. "
                "Lower the load, or raise delay_ms, p_ref or kappa."
            )
        warn_unless_shown(self.name, trial, self._task)

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        csi = self._channel_state(observations)
        if self._prices is not None:
            reserve = float((1 - self._budget[0]) * self._bounds[0])
            duty, _ = self._prices.serve(csi.rate, self._waiting(observations)[:, 0], reserve)
            decision = duty, np.zeros(len(duty), np.bool_), np.ones((len(duty), 1))
        elif self._exponential_rule is not None:
            decision = self._exponential_rule.serve(csi, self._waiting(observations), self._budget)
        else:
            decision = self._drift.serve(csi, self._kit.fields(observations))
        return self._kit.action(*decision), None

    def drift_tuning(self) -> Tuning | None:
        """None where it acts by another rule than drift-plus-penalty."""
        is_other = self._prices is not None or self._exponential_rule is not None
        return None if is_other else self._drift.tuning


# The exponential rule, for loads near what all stations can carry.
#
# There, drift-plus-penalty's coarse split of the power and its even barriers can lose more than there is to spare.
# This takes the hybrid scheme's exact allocation, and multiplies each user's multiplier by exp(theta x backlog).


class ExponentialRule:
    """`log_multiplier` is the hybrid scheme's."""

    def __init__(self, scenario: Scenario, log_multiplier: Floats) -> None:
        self.log_multiplier = log_multiplier
        self._modes, self._bounds = AccessModes.of(scenario, BOTH_METHODS), scenario.delay_frames

    def serve(self, csi: ChannelState, waiting: Floats, budget: Floats) -> tuple[Floats, Bools, Floats]:
        """The duties, access methods and shares.

        `waiting` (rows, U) counts this frame's arrival. A `budget` (U,) of 0 is the safest.
        """
        urgency = self._modes.problem.qos_exponent * (waiting - 1 - _PIVOT * budget * self._bounds)
        choice = self._modes.choose(csi, self.log_multiplier + urgency)
        fraction = busy_fraction(waiting, choice.rate)
        return fraction * top_duties(choice.active, csi.rate.shape[1]), choice.diagonalise, choice.share
