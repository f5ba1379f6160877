"""The mean gain of a link (Section VI)."""

import numpy as np

from dmimo_gym.arrays import Floats

REFERENCE_DISTANCE_M = 1.0


def path_gain(distance_m: Floats, exponent: float, unit_gain_distance_m: float) -> Floats:
    """(unit_gain_distance / d)^exponent beyond 1 m, and rising as in free space within it."""
    far = np.maximum(distance_m, REFERENCE_DISTANCE_M)
    near = np.minimum(distance_m, REFERENCE_DISTANCE_M)
    return np.asarray((unit_gain_distance_m / far) ** exponent * (REFERENCE_DISTANCE_M / near) ** 2)


def reach_m(power: Floats, exponent: float, unit_gain_distance_m: float) -> Floats:
    """The distance at which power x mean gain falls to 1."""
    at_reference = power * (unit_gain_distance_m / REFERENCE_DISTANCE_M) ** exponent
    return np.asarray(REFERENCE_DISTANCE_M * at_reference ** np.where(at_reference > 1, 1 / exponent, 1 / 2))


# The cell-free environment's urban microcell: the mean gain is -30.5 - 36.7 log10(d) dB at d metres.
MICROCELL_AT_1_M_DB, MICROCELL_DB_PER_DECADE = -30.5, 36.7
