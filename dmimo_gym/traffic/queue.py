"""A user's queue under constant arrivals.

The backlog is counted in frames of arrivals, Q / C. That is also the age of the oldest queued data.
"""

import math

from dmimo_gym.compiled.jit import inline

# Data older than this many delay bounds are dropped.
DROP_BOUNDS = 2.0
# Idle frames land exactly on the bound, which is no violation. Rounding must not make it one.
TOLERANCE_FRAMES = 1e-9


@inline
def serve_queue(backlog: float, rate: float, bound: float) -> tuple[float, float]:
    """The backlog after a frame's arrivals and then its service, and what was dropped. `rate` is R / C."""
    backlog = max(backlog + 1.0 - rate, 0.0)
    limit = DROP_BOUNDS * bound
    return min(backlog, limit), backlog - limit if is_late(backlog, limit) else 0.0


@inline
def is_late(age: float, bound: float) -> bool:
    return age > bound + TOLERANCE_FRAMES


@inline
def risk(age: float, bound: float, qos_exponent: float) -> float:
    """xi^(1 - age / bound), the chance of going on to violate (Eq. 7), and then linear past the bound."""
    return math.exp(qos_exponent * (age - bound)) if age <= bound else 1.0 + age - bound
