"""The paper's schemes for one user: IBS-TS (Theorem 1), OGBS-PT (Theorem 2) and fixed cardinality (Eq. 53)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import CalibrationError, infeasible
from dmimo_baselines.paper.baseline import ChannelState
from dmimo_baselines.paper.constraint import largest_scale, lowest_safe, safe_excess
from dmimo_baselines.paper.scheme import MultiplierScheme, PaperScheme
from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import inline, kernel
from dmimo_gym.core.task import Task
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import SINGLE_USER


def require_feasible(scheme: str, scenario: Scenario, rates: Floats32) -> None:
    all_on, (exponent,) = rates[:, -1, 0], scenario.qos_exponents
    if safe_excess(all_on, exponent) > 0:
        raise infeasible(scheme, scenario, largest_scale(all_on, exponent))


def calibrate_one_user(
    scheme: str, scenario: Scenario, rates: Floats32, served_at: Callable[[Floats], Floats]
) -> Floats:
    """The lowest multiplier that meets the constraint. `served_at` takes its logarithm, with shape (1, 1)."""
    require_feasible(scheme, scenario, rates)
    (exponent,) = scenario.qos_exponents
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
        if task.discrete and task.scenario_as(Scenario).resolved_ranking not in ("gain", "priority"):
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


class IBSTS(MultiplierScheme):
    """IBS-TS: incremental selection with time sharing. It shares a frame between two numbers of top stations.

    Args:
        env: `DMIMO-SingleUser-v0`, or another environment with its spaces.
        tracking: learn the multipliers while acting (Appendix B), in place of calibrating them first.
        tightening: design for the target raised to this power. `tightened` finds a power that suffices.
    """

    name = "IBS-TS"

    def _calibrate(self, sample: ChannelState) -> Floats:
        exponent = self._qos_exponents[0]
        return calibrate_one_user(
            self.name, self._design, sample.rate, lambda x: share_time(sample.rate, exponent, x)[1]
        )

    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        duty, rates = share_time(self._channel_state(observations).rate, self._qos_exponents[0], log_multipliers)
        return self._kit.action(duty), rates


def share_time(rate: Floats32, qos_exponent: float, log_multipliers: Floats) -> tuple[Floats, Floats]:
    """The duties (rows, K) of Eq. 21 and 23, and the rates (rows, 1) that they give."""
    duty, served = np.zeros(rate.shape[:2]), np.zeros((len(rate), 1))
    _share_time(rate, qos_exponent, log_multipliers, duty, served)
    return duty, served


@inline
def next_vertex(rates: Floats32, vertex: int, reached: float) -> tuple[int, float]:
    """The concave envelope's vertex after (`vertex`, `reached`), and the slope to it (Eq. 20).

    `rates` has shape (K, 1). The slope is zero where more stations give nothing.
    """
    following, slope = vertex, 0.0
    for active in range(vertex + 1, len(rates) + 1):
        candidate = (rates[active - 1, 0] - reached) / (active - vertex)
        if candidate > slope:
            following, slope = active, candidate
    return following, slope


@kernel
def _share_time(rate: Floats32, qos_exponent: float, log_multipliers: Floats, duty: Floats, served: Floats) -> None:
    for row in range(len(rate)):
        log_multiplier = log_multipliers[min(row, len(log_multipliers) - 1), 0]
        vertex, reached, fraction = 0, 0.0, 1.0
        while fraction == 1.0:
            following, slope = next_vertex(rate[row], vertex, reached)
            if slope == 0.0:
                break
            # The rate at which one more station is just worth its cost along this segment.
            worthwhile = (log_multiplier + math.log(qos_exponent * slope)) / qos_exponent
            rise = rate[row, following - 1, 0] - reached
            fraction = min(max((worthwhile - reached) / rise, 0.0), 1.0)
            for rank in range(vertex, following):
                duty[row, rank] = fraction
            vertex, reached = following, reached + fraction * rise
        served[row, 0] = reached


class OGBSPT(OrderedGain, MultiplierScheme):
    """OGBS-PT: ordered-gain selection with probabilistic transmission. The L strongest stations are on (Eq. 27).

    Args:
        env: `DMIMO-SingleUser-v0`, or another environment with its spaces.
        tracking: learn the multipliers while acting (Appendix B), in place of calibrating them first.
        tightening: design for the target raised to this power. `tightened` finds a power that suffices.
    """

    name = "OGBS-PT"

    def _calibrate(self, sample: ChannelState) -> Floats:
        return calibrate_one_user(self.name, self._design, sample.rate, lambda x: self._count(sample, x)[1])

    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        count, rates = self._count(self._channel_state(observations), log_multipliers)
        return self._strongest(observations, count), rates

    def _count(self, csi: ChannelState, log_multipliers: Floats) -> tuple[Ints, Floats]:
        count, served = np.zeros(len(csi.rate), np.int64), np.zeros((len(csi.rate), 1))
        _cheapest_count(csi.rate, csi.station_price, self._qos_exponents[0], log_multipliers, count, served)
        return count, served


@kernel
def _cheapest_count(
    rate: Floats32,
    station_price: Floats32,
    qos_exponent: float,
    log_multipliers: Floats,
    count: Ints,
    served: Floats,
) -> None:
    for row in range(len(rate)):
        log_multiplier = log_multipliers[min(row, len(log_multipliers) - 1), 0]
        lowest = math.exp(log_multiplier)
        for active in range(1, rate.shape[1] + 1):
            cost = active * station_price[row]
            if cost >= lowest:
                break
            cost += math.exp(log_multiplier - qos_exponent * rate[row, active - 1, 0])
            if cost < lowest or lowest == math.inf:
                lowest, count[row], served[row, 0] = cost, active, rate[row, active - 1, 0]


class FixedCardinality(OrderedGain):
    """Turn on the same number of strongest stations in every frame: the fewest that meet the constraint.

    Args:
        env: `DMIMO-SingleUser-v0`, or another environment with its spaces.
        tightening: design for the target raised to this power. `tightened` finds a power that suffices.
    """

    name = "Fixed cardinality"
    cardinality: int

    def _prepare(self) -> None:
        self.cardinality = int(self._calibrated(self._fewest))

    def _fewest(self, sample: ChannelState) -> int:
        require_feasible(self.name, self._design, sample.rate)
        excesses = (safe_excess(sample.rate[:, index, 0], self._qos_exponents[0]) for index in range(self._stations))
        return next(count for count, excess in enumerate(excesses, start=1) if excess <= 0)

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        return self._strongest(observations, np.full(len(observations), self.cardinality)), None
