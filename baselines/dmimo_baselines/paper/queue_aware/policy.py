"""QueueAware in the paper's environments."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import CalibrationError, InfeasibleError, format_loads, infeasible
from dmimo_baselines.paper.baseline import ChannelState, RankedBaseline, busy_fraction
from dmimo_baselines.paper.modes import BOTH_METHODS, AccessModes
from dmimo_baselines.paper.multipliers import calibrate
from dmimo_baselines.paper.queue_aware.drift_plus_penalty import (
    DriftPlusPenalty,
    Tuning,
    all_on_rates,
    reserves,
    tune_costs,
)
from dmimo_baselines.paper.queue_aware.dynamic_programming import INSIDE_THE_BOUND, BacklogPrices, Grid, solve_one_user
from dmimo_baselines.paper.queue_aware.search import OffRankSubsets
from dmimo_baselines.tuning import lateness, remembered, trial_run, warn_unless_shown
from dmimo_gym import Report
from dmimo_gym.arrays import Bools, Floats, Floats32
from dmimo_gym.core.task import Task
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.spaces import top_duties

# It aims at this share of the target, so that an evaluation can tell that the target is met.
_AIM = 0.1
# A trial run must stay under this share of the target.
_ACCEPTED = 0.25
# Late packets are so few that rounding can decide a trial. So a step that costs this many times the stations is taken
# back if the budget before it stays under the second share, and is shown to meet the target.
_DEAR_STEP, _TOLERATED = 1.05, 0.5
# Each trial that fails leaves a user this share of its delay budget. The last leaves none.
_BUDGETS = (1.0, 0.85, 0.7, 0.5, 0.25, 0.0)
# From this share of what all stations can carry, the exponential rule is tried too.
_NEAR_CAPACITY = 0.75
# With packets, later frames are trusted to serve the rate that all stations give in all but this share of frames.
_RARE_FRAMES = 1e-3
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
            self._drift = DriftPlusPenalty(scenario, Tuning(**found))

    def _tune(self) -> dict[str, Any]:
        scenario, sample = self._task.scenario_as(Scenario), self._sample()
        aims, self._budget = _AIM * np.array(scenario.violation_prob), np.ones(len(self._bounds))
        if len(aims) == 1 and not scenario.has_packets:
            self._prices = solve_one_user(self.name, scenario, sample.rate, aims[0])
            if scenario.has_memory:
                self._require_targets(self._tighten_by_trials(), 1.0)
            return {"budget": self._budget, "bound": self._prices.grid.bound, "prices": self._prices.prices}
        all_on, scale = all_on_rates(scenario, sample)
        limits = INSIDE_THE_BOUND * (self._bounds - reserves(scenario, all_on, aims))
        off_rank = OffRankSubsets.fit(scenario)
        try:
            costs = tune_costs(scenario, AccessModes.of(scenario, ()).problem, sample, off_rank, limits)
        except InfeasibleError as error:
            if scale >= 1:
                raise
            # The lower bound's largest load ignores the delay target, so it is more than this policy can carry.
            raise infeasible(self.name, scenario, scale) from error
        safe_rate = np.quantile(all_on, _RARE_FRAMES, axis=0)
        tuning = Tuning(*costs, limits, safe_rate, self._budget, off_rank.coefficients, off_rank.shortfall)
        self._drift = DriftPlusPenalty(scenario, tuning)
        trial = self._tighten_by_trials()
        if not scenario.has_packets and (scale * _NEAR_CAPACITY < 1 or self._failing(trial).any()):
            trial = self._try_exponential_rule(sample, trial)
        self._require_targets(trial, scale)
        if self._exponential_rule:
            return {"budget": self._budget, "log_multiplier": self._exponential_rule.log_multiplier}
        return tuning._replace(budget=self._budget)._asdict()

    def _check_task(self, task: Task) -> None:
        self._require(task, task.multi_user)

    def _failing(self, trial: Report) -> Bools:
        return np.asarray(lateness(trial, self._task) > _ACCEPTED)

    def _tighten_by_trials(self) -> Report:
        """The sample knows nothing of memory, bursts or users who compete, so the policy is tried out.

        Returns the last trial.
        """
        levels, dear_usage = np.zeros(len(self._bounds), np.int64), np.inf
        while True:
            looser, self._budget = self._budget, np.array(_BUDGETS)[levels]
            trial = trial_run(self, self._task, _ACCEPTED)
            if trial.usage > dear_usage:
                tighter, self._budget = self._budget, looser
                if (longer := trial_run(self, self._task, _TOLERATED)).verdict == "meets":
                    return longer
                self._budget = tighter
            is_tolerable = (
                self._task.scenario_as(Scenario).has_packets and lateness(trial, self._task).max() <= _TOLERATED
            )
            dear_usage = _DEAR_STEP * trial.usage if is_tolerable else np.inf
            failing = self._failing(trial)
            if not failing.any() or np.all(levels[failing] == len(_BUDGETS) - 1):
                return trial
            levels = np.minimum(levels + failing * (1 + (lateness(trial, self._task) > 30)), len(_BUDGETS) - 1)

    def _try_exponential_rule(self, sample: ChannelState, to_beat: Report) -> Report:
        """Keep the better rule, first by the targets and then by usage, and return its trial."""
        scenario, budget = self._task.scenario_as(Scenario), self._budget

        def rank(trial: Report) -> tuple[float, float]:
            return max(float(np.max(lateness(trial, self._task))), _ACCEPTED), trial.usage

        try:
            self._exponential_rule = ExponentialRule(scenario, calibrate(self.name, scenario, BOTH_METHODS, sample))
        except (InfeasibleError, CalibrationError):
            return to_beat
        trial = self._tighten_by_trials()
        if rank(trial) < rank(to_beat):
            return trial
        self._exponential_rule, self._budget = None, budget
        return to_beat

    def _require_targets(self, trial: Report, scale: float) -> None:
        scenario, rates = self._task.scenario_as(Scenario), np.maximum(trial.violation_rate, trial.late_share)
        targets = np.array(scenario.violation_prob)
        if np.any(rates > targets) and scale < 1:
            raise infeasible(self.name, scenario, scale)
        if np.any(rates > targets):
            raise InfeasibleError(
                f"load_kbps={format_loads(scenario.load_kbps)} is more than {self.name} can carry "
                "at this delay target: serving "
                f"all it can, it is late in {rates.max():.1e} of the frames or the data. "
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
            self._drift.tuning = self._drift.tuning._replace(budget=self._budget)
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
