"""The paper's delay constraint, E[exp(-theta R)] <= exp(-theta C) (Eq. 11), and how its multipliers are tracked."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from dmimo_gym.arrays import Floats, Floats32

# The schemes sit on the constraint's boundary, where a small error in the rate moves the violation rate a
# lot. So the sample must satisfy it with this many standard errors to spare.
SAFETY = 2.0
# exp() of this can still be squared.
LARGEST_EXPONENT = 300.0
_WIDEST_BRACKET = 2.0**20
# The state is an array of shape (copies, 3, users), with these along its second axis.
LOG_MULTIPLIER, _GRADIENT, _FRAMES = range(3)

_FILTER_MEMORY = 0.8
# The step starts large to find the multiplier, and stays above zero to follow a changing channel.
_FIRST_STEP, _LAST_STEP, _HALVING_FRAMES = 0.2, 0.005, 50.0
# Beyond this all stations are always on. Climbing further would only delay the way back.
_HIGHEST_ABOVE_START = 15.0


def excess_terms(rates: Floats | Floats32, qos_exponent: Floats | float) -> Floats:
    """exp(-theta (R - C)) - 1 for each frame. The constraint holds where their mean is not positive."""
    return np.asarray(np.expm1(np.minimum(qos_exponent * (1.0 - rates.astype(np.float64)), LARGEST_EXPONENT)))


def safe_excess(rates: Floats | Floats32, qos_exponent: float) -> float:
    """For one user's rates over the load: at most zero if the constraint safely holds."""
    terms = excess_terms(rates, qos_exponent)
    # The arcsinh keeps the sign, and spares a root finder the exponential growth.
    return math.asinh(terms.mean() + SAFETY * terms.std() / math.sqrt(len(terms)))


def log_margins(terms: Floats, frames: int, safety: float) -> Floats:
    """How far under its bound each user's log E[exp(-theta R)] must lie, for a sample of `frames`."""
    spread = terms.std(axis=0) / np.maximum(1 + terms.mean(axis=0), 1e-9)
    return np.asarray(np.log1p(safety * spread / math.sqrt(frames)))


def lowest_safe(excess: Callable[[float], float], start: float = 0.0, tolerance: float = 1e-9) -> float:
    """The lowest x, to `tolerance`, at which a falling function is at most zero. Infinity if there is none."""
    seen: dict[float, float] = {}

    def remembered(x: float) -> float:
        if x not in seen:
            seen[x] = excess(x)
        return seen[x]

    direction = 1.0 if remembered(start) > 0 else -1.0
    near, step = start, 1.0
    while (remembered(start + direction * step) > 0) == (direction > 0):
        near, step = start + direction * step, 2 * step
        if step > _WIDEST_BRACKET:
            return direction * math.inf
    optimize.brentq(remembered, near, start + direction * step, xtol=tolerance, maxiter=200)
    # The function may jump at its root, and Brent's answer may lie on either side.
    return min(x for x, value in seen.items() if value <= 0)


def largest_scale(rates: Floats32, qos_exponent: float) -> float:
    """The multiple of one user's load that these rates safely carry."""
    if not rates.any():
        return 0.0
    boost = lowest_safe(lambda x: safe_excess(rates * np.exp(min(x, LARGEST_EXPONENT)), qos_exponent))
    return math.exp(-boost) * (1 - 1e-6)  # Rates are rounded to single precision.


def start_tracking(copies: int, qos_exponents: Floats) -> Floats:
    """Each constraint starts out worth one station, which takes no knowledge of the channel."""
    state = np.zeros((copies, 3, len(qos_exponents)))
    state[:, LOG_MULTIPLIER] = qos_exponents
    return state


def track(state: Floats, rates: Floats, qos_exponents: Floats) -> Floats:
    """The next state: a step along the low-pass filtered gradient of the dual, in the multiplier's logarithm."""
    log_multiplier, gradient, frames = state[:, LOG_MULTIPLIER], state[:, _GRADIENT], state[:, _FRAMES]
    step = np.maximum(_FIRST_STEP / (1 + frames / _HALVING_FRAMES), _LAST_STEP)
    # At a tight target one bad frame gives a gradient of thousands, which must not throw the multiplier far.
    latest = np.minimum(excess_terms(rates, qos_exponents), 2 / step)
    gradient = _FILTER_MEMORY * gradient + (1 - _FILTER_MEMORY) * latest
    log_multiplier = np.minimum(log_multiplier + step * gradient, qos_exponents + _HIGHEST_ABOVE_START)
    return np.stack([log_multiplier, gradient, frames + 1], axis=1)
