"""Effective capacity (Section III), with rates given as multiples of the load."""

import numpy as np

from dmimo_gym.arrays import Floats


def effective_capacity(rates: Floats, qos_exponent: float) -> float:
    """-log E[exp(-theta R)] / theta over a sample of rates (Eq. 10). The target is met from 1 upwards."""
    lowest = rates.min()  # Factored out, since exp(-theta R) underflows at low load.
    return float(lowest - np.log1p(np.expm1(-qos_exponent * (rates - lowest)).mean()) / qos_exponent)
