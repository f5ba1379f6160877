"""What the single-user schemes share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.errors import CalibrationError, infeasible
from dmimo_baselines.paper.common.constraint import largest_scale, lowest_safe, safe_excess
from dmimo_baselines.paper.common.scheme import PaperScheme
from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.scenario import SINGLE_USER, Task
from dmimo_gym.scenario.derived import qos_exponents, ranking_of


def require_feasible(scheme: str, scenario: Scenario, rates: Floats32) -> None:
    all_on, (exponent,) = rates[:, -1, 0], qos_exponents(scenario)
    if safe_excess(all_on, exponent) > 0:
        raise infeasible(scheme, scenario, largest_scale(all_on, exponent))


def calibrate_one_user(
    scheme: str, scenario: Scenario, rates: Floats32, served_at: Callable[[Floats], Floats]
) -> Floats:
    """The lowest multiplier that meets the constraint. `served_at` takes its logarithm, with shape (1, 1)."""
    require_feasible(scheme, scenario, rates)
    (exponent,) = qos_exponents(scenario)
    log_multiplier = lowest_safe(lambda x: safe_excess(served_at(np.full((1, 1), x)), exponent), start=exponent)
    if not np.isfinite(log_multiplier):
        raise CalibrationError(f"{scheme} found no multiplier that meets the target. Try a slightly lower load.")
    return np.array([log_multiplier])


class OrderedGain(PaperScheme):
    """A scheme that turns on the stations of highest gain, whatever the environment's ranking."""

    @classmethod
    def _own_ranking(cls, scenario: Scenario) -> str | None:
        return scenario.ranking

    def _rate_field_of(self, task: Task) -> str:
        return "gain_rate"

    def _check_task(self, task: Task) -> None:
        self._require(task, multi_user=False, discrete=True)
        if task.discrete and ranking_of(task.paper) not in ("gain", "priority"):
            raise ValueError(
                f"{self.name} picks stations by gain, and {task.env_id} can only take the top of its ranking. "
                f"Make it with ranking='gain', or use {SINGLE_USER}."
            )

    def _strongest(self, observations: Floats32, count: Ints) -> NDArray[Any]:
        """The actions that turn on `count` (rows,) stations."""
        if self._task.discrete:
            return count
        order = np.argsort(-self._kit.fields(observations)["log_gain"], axis=1, kind="stable")
        duty = np.empty(order.shape)
        np.put_along_axis(duty, order, np.arange(self._stations) < count[:, None], axis=1)
        return self._kit.action(duty)
