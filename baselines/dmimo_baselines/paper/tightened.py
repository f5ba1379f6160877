"""The paper's schemes, made to meet the target where the paper's assumptions do not hold."""

import contextlib
import math
from typing import Any, TypeVar

import numpy as np

from dmimo_baselines.cache import remembered
from dmimo_baselines.errors import CalibrationError, InfeasibleError
from dmimo_baselines.paper.common.scheme import PaperScheme
from dmimo_baselines.trial import lateness, trial_run
from dmimo_gym.scenario import task_of

S = TypeVar("S", bound=PaperScheme)

# Steps of a quarter, up to 44.
_TIGHTENINGS = tuple(1.25**step for step in range(18))
# A trial run must stay under this share of the target, so that an evaluation can tell that it is met.
_ACCEPTED = 0.4
# A trial can miss a rare, long run of violations. So these further steps are taken where they cost next to nothing.
_SPARE_STEPS, _NEXT_TO_NOTHING = 2, 1.002


def tightened(scheme: type[S], env: Any) -> S:
    """`scheme` with about the least `tightening` at which it meets `env`'s target in trial runs.

    Raises `InfeasibleError` if the scheme runs out of capacity, or of tightenings, before it gets there.
    """
    found = remembered(scheme, task_of(env), lambda: {"tightening": _least_tightening(scheme, env)}, "tightened")
    return scheme(env, tightening=float(found["tightening"]))


def _least_tightening(scheme: type[PaperScheme], env: Any) -> float:
    task = task_of(env)

    def attempt(step: int) -> tuple[float, float] | None:
        """The tightening and its usage, if it passes."""
        policy = scheme(env, tightening=_TIGHTENINGS[step])
        report = trial_run(policy, task, _ACCEPTED, extend=False)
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
