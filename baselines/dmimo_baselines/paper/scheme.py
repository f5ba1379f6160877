"""The bases of the paper's schemes, and the traffic that they are designed for."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from dmimo_baselines.baseline import CalibrationError, InfeasibleError, infeasible
from dmimo_baselines.cache import remembered
from dmimo_baselines.paper.baseline import ChannelState, RankedBaseline, trial_frames
from dmimo_baselines.paper.constraint import LOG_MULTIPLIER, start_tracking, track
from dmimo_baselines.tuning import is_clear_miss, lateness, trial_run
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.checks import number
from dmimo_gym.core.scenario import window_sums
from dmimo_gym.core.task import task_of
from dmimo_gym.paper.scenario import Scenario

_SMALLEST_PROBABILITY = 1e-300
# Steps of a quarter, up to 44.
_TIGHTENINGS = tuple(1.25**step for step in range(18))
# A trial run must stay under this share of the target, so that an evaluation can tell that it is met.
_ACCEPTED = 0.4
# A trial can miss a rare, long run of violations. So these further steps are taken where they cost next to nothing.
_SPARE_STEPS, _NEXT_TO_NOTHING = 2, 1.002


def design_scenario(scenario: Scenario, tightening: float) -> Scenario:
    """The targets raised to the power `tightening`, and packets replaced by their effective bandwidth (Eq. 6)."""
    targets = np.maximum(np.array(scenario.violation_prob) ** tightening, _SMALLEST_PROBABILITY)
    design = scenario.replace(violation_prob=targets, packet_bytes=None, arrivals=None)
    if scenario.arrivals is not None:
        rows = zip(scenario.trace_rows, design.delay_frames, design.qos_exponents, strict=True)
        return design.replace(load_kbps=np.array(scenario.load_kbps) * [_effective_bandwidth(*each) for each in rows])
    if scenario.packet_bytes is None:
        return design
    # For Poisson packets of size s, theta x bandwidth = packets x (exp(theta s) - 1), and Eq. 6 fixes that product.
    ratio = design.qos_exponents / scenario.packets_per_frame
    return design.replace(load_kbps=np.array(scenario.load_kbps) * ratio / np.log1p(ratio))


def _effective_bandwidth(row: Floats, bound: float, qos_exponent: float) -> float:
    """Of a trace, over its mean. Sums over the delay bound carry the correlation that matters to the queue."""
    frames = math.ceil(bound)
    sums, counts = np.unique(window_sums(row, frames).round(3), return_counts=True)

    def excess(theta: float) -> float:
        return float(special.logsumexp(theta * sums, b=counts / counts.sum())) / frames - qos_exponent

    return qos_exponent / float(optimize.brentq(excess, 0.0, 1.01 * qos_exponent))


def in_mean_loads(scheme: str, scenario: Scenario, design: Scenario, error: InfeasibleError) -> InfeasibleError:
    """Turn an error about effective bandwidths into one about the loads that the user gave."""
    if not scenario.has_packets or error.max_scale == 0:
        return error
    if scenario.arrivals is not None:  # Rescaling a trace scales its effective bandwidth alike.
        return infeasible(scheme, scenario, error.max_scale, "in such bursts at this delay target")
    ratio = design.qos_exponents / scenario.packets_per_frame
    with np.errstate(over="ignore"):
        scale = float(np.min(ratio / np.expm1(np.log1p(ratio) / error.max_scale)))
    return infeasible(scheme, scenario, scale, "in such packets at this delay target")


class PaperScheme(RankedBaseline):
    """A scheme that ignores the queue, and meets the paper's constraint on its rates (Eq. 11)."""

    def __init__(self, env: Any, *, tightening: float = 1.0) -> None:
        super().__init__(env)
        self.tightening = number("tightening", tightening, 1.0, 100.0)
        if self.tightening > 1:
            self.name += " (tightened)"
        scenario = self._task.scenario_as(Scenario)
        self._design = design_scenario(scenario, self.tightening)
        self._qos_exponents = self._design.qos_exponents
        self._to_design_load = np.array(scenario.load_kbps) / self._design.load_kbps
        try:
            self._prepare()
        except InfeasibleError as error:
            raise in_mean_loads(self.name, scenario, self._design, error) from None

    @abstractmethod
    def _prepare(self) -> None: ...

    def _calibrated(self, calibrate: Callable[[ChannelState], Any]) -> NDArray[Any]:
        """What `calibrate` makes of the sample."""
        found = remembered(type(self), self._task, lambda: {"value": calibrate(self._sample())}, self.tightening)
        return found["value"]

    def _channel_state(self, observations: Floats32) -> ChannelState:
        return self._for_design(super()._channel_state(observations))

    def _sample(self) -> ChannelState:
        return self._for_design(super()._sample())

    def _for_design(self, csi: ChannelState) -> ChannelState:
        return csi.scaled(self._to_design_load) if self._task.scenario_as(Scenario).has_packets else csi


class MultiplierScheme(PaperScheme):
    """Each frame, it minimises usage + the sum over the users of multiplier x exp(-theta R)."""

    log_multipliers: Floats | None
    """The logarithm of each user's multiplier, or None when they are tracked."""

    def __init__(self, env: Any, *, tracking: bool = False, tightening: float = 1.0) -> None:
        self._tracking = tracking
        super().__init__(env, tightening=tightening)

    def _prepare(self) -> None:
        self.log_multipliers = None if self._tracking else self._calibrated(self._calibrate)

    @abstractmethod
    def _calibrate(self, sample: ChannelState) -> Floats: ...

    @abstractmethod
    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        """The actions, and the rates (rows, U) that they give. `log_multipliers` has one row, or one for each."""

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        if self.log_multipliers is not None:
            return self._decide(observations, self.log_multipliers[None])[0], None
        # The state outlives an episode, as the channel's statistics do.
        fresh = start_tracking(len(observations), self._qos_exponents)
        memory = fresh if state is None else np.asarray(state[0], np.float64)
        if memory.shape != fresh.shape:
            raise ValueError(
                f"state has shape {memory.shape}, and this batch needs {fresh.shape}. Pass None to start anew."
            )
        actions, rates = self._decide(observations, memory[:, LOG_MULTIPLIER].copy())
        return actions, (track(memory, rates, self._qos_exponents),)


S = TypeVar("S", bound=PaperScheme)


def tightened(scheme: type[S], env: Any) -> S:
    """Make one of the paper's schemes meet its target where the paper's assumptions do not hold.

    Args:
        scheme: its class, such as `IBSTS`.
        env: the environment, whose target is tried in trial runs.

    Returns:
        The scheme, with about the least `tightening` that meets the target.

    Raises:
        InfeasibleError: if the scheme runs out of capacity, or of tightenings, before it gets there.
    """
    found = remembered(scheme, task_of(env), lambda: {"tightening": _least_tightening(scheme, env)}, "tightened")
    return scheme(env, tightening=float(found["tightening"]))


def _least_tightening(scheme: type[PaperScheme], env: Any) -> float:
    task = task_of(env)
    frames = trial_frames(task.scenario)

    def attempt(step: int) -> tuple[float, float] | None:
        """The tightening and its usage, if it passes."""
        policy = scheme(env, tightening=_TIGHTENINGS[step])
        if not is_clear_miss(report := trial_run(policy, task, frames.glance), task):
            report = trial_run(policy, task, max(frames.usual, frames.glance))
        return (policy.tightening, report.usage) if np.all(lateness(report, task) <= _ACCEPTED) else None

    if best := attempt(0):
        return best[0]
    low, high = 0, len(_TIGHTENINGS)
    while high - low > 1:
        step = math.ceil((low + high) / 2)
        try:
            passed = attempt(step)
        except (InfeasibleError, CalibrationError):
            high = step
        else:
            low, high, best = (low, step, passed) if passed else (step, high, best)
    if best is None:
        raise InfeasibleError(
            f"{scheme.name} misses the target at every tightening that it can carry (up to {_TIGHTENINGS[low]:.3g}). "
            "Lower the load, or raise delay_ms, p_ref or kappa."
        )
    with contextlib.suppress(InfeasibleError, CalibrationError):
        safer = attempt(min(high + _SPARE_STEPS, len(_TIGHTENINGS) - 1))
        if safer and safer[1] <= _NEXT_TO_NOTHING * best[1]:
            return safer[0]
    return best[0]
