"""Clarke's fading as an autoregression, whose correlation is J0(2 pi x Doppler x lag) over its whole order."""

import numpy as np
from scipy import special

from dmimo_gym.arrays import Floats

ORDER = 25
# A band-limited process can be predicted exactly, which makes the fit singular. This much white noise prevents that.
_NOISE = 1e-7


def predictors(cycles_per_frame: float) -> Floats:
    """Row n predicts a frame from the n before it, latest first. Its last column is the innovation's amplitude.

    A process that starts with row 0 and goes down the rows is stationary from its first frame. This is the
    Levinson-Durbin recursion, which gives all the rows at once.
    """
    correlation = special.j0(2 * np.pi * cycles_per_frame * np.arange(1, ORDER + 1)) / (1 + _NOISE)
    table, variance = np.zeros((ORDER + 1, ORDER + 1)), 1.0
    table[0, -1] = 1.0
    for order in range(ORDER):
        known = table[order, :order]
        reflection = (correlation[order] - known @ correlation[:order][::-1]) / variance
        variance *= 1 - reflection**2
        table[order + 1, :order], table[order + 1, order] = known - reflection * known[::-1], reflection
        table[order + 1, -1] = np.sqrt(variance)
    return table
