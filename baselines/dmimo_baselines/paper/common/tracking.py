"""Online tracking of the multipliers (Appendix B)."""

import numpy as np

from dmimo_baselines.paper.common.constraint import excess_terms
from dmimo_gym.arrays import Floats

# The state is an array of shape (copies, 3, users), with these along its second axis.
LOG_MULTIPLIER, _GRADIENT, _FRAMES = range(3)

_FILTER_MEMORY = 0.8
# The step starts large to find the multiplier, and stays above zero to follow a changing channel.
_FIRST_STEP, _LAST_STEP, _HALVING_FRAMES = 0.2, 0.005, 50.0
# Beyond this all stations are always on. Climbing further would only delay the way back.
_HIGHEST_ABOVE_START = 15.0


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
