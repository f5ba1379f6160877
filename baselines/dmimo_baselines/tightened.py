"""The paper's schemes, made to meet the target where the paper's assumptions do not hold."""

import math
from typing import Any, TypeVar

import numpy as np

from dmimo_baselines.baseline import PaperScheme
from dmimo_baselines.errors import CalibrationError, InfeasibleError
from dmimo_baselines.trial import trial_run
from dmimo_gym.envs.task import task_of

S = TypeVar("S", bound=PaperScheme)

# Steps of a quarter, up to 44.
_TIGHTENINGS = tuple(1.25**step for step in range(18))
# A trial run must stay under this share of the target, so that an evaluation can tell that it is met.
_ACCEPTED = 0.4
# A scheme ignores its queue, so with a strict target its violations come in a few very long runs, which one trial
# can miss. With one user, frames are cheap enough for a longer trial too.
_STRICT_TARGET, _LONGER = 1e-3, 5.0


def tightened(scheme: type[S], env: Any) -> S:
    """`scheme` with the least `tightening` at which it meets `env`'s target in trial runs.

    Raises `InfeasibleError` if the scheme runs out of capacity, or of tightenings, before it gets there.
    """
    task = task_of(env)
    targets, best = np.array(task.scenario.violation_prob), None
    lengths = (1.0, _LONGER) if len(targets) == 1 and targets[0] < _STRICT_TARGET else (1.0,)
    low, high, step = -1, len(_TIGHTENINGS), 0
    while high - low > 1:
        try:
            policy = scheme(env, tightening=_TIGHTENINGS[step])
        except (InfeasibleError, CalibrationError):
            if step == 0:
                raise
            high = step
        else:
            if all(np.all(trial_run(policy, task, each).violation_rate <= _ACCEPTED * targets) for each in lengths):
                high, best = step, policy
            else:
                low = step
        step = math.ceil((low + high) / 2)
    if best is None:
        raise InfeasibleError(
            f"{scheme.name} misses the target at every tightening that it can carry (up to {_TIGHTENINGS[low]:.3g}). "
            "Lower the load, or raise delay_ms, p_ref or kappa."
        )
    return best
