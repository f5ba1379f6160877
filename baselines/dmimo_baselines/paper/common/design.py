"""The traffic that a scheme of the paper is designed for: constant arrivals, and one exponent a user."""

import numpy as np

from dmimo_baselines.errors import InfeasibleError, infeasible
from dmimo_gym import Scenario
from dmimo_gym.scenario import derived

_SMALLEST_PROBABILITY = 1e-300


def design_scenario(scenario: Scenario, tightening: float) -> Scenario:
    """The targets raised to the power `tightening`, and packets replaced by their effective bandwidth (Eq. 6)."""
    targets = np.maximum(np.array(scenario.violation_prob) ** tightening, _SMALLEST_PROBABILITY)
    design = scenario.replace(violation_prob=targets, packet_bytes=None)
    if scenario.packet_bytes is None:
        return design
    # For Poisson packets of size s, theta x bandwidth = packets x (exp(theta s) - 1), and Eq. 6 fixes that product.
    ratio = derived.qos_exponents(design) / derived.packets_per_frame(scenario)
    return design.replace(load_kbps=np.array(scenario.load_kbps) * ratio / np.log1p(ratio))


def in_mean_loads(scheme: str, scenario: Scenario, design: Scenario, error: InfeasibleError) -> InfeasibleError:
    """Turn an error about effective bandwidths into one about the loads that the user gave."""
    if scenario.packet_bytes is None or error.max_scale == 0:
        return error
    ratio = derived.qos_exponents(design) / derived.packets_per_frame(scenario)
    with np.errstate(over="ignore"):
        scale = float(np.min(ratio / np.expm1(np.log1p(ratio) / error.max_scale)))
    return infeasible(scheme, scenario, scale, "in such packets at this delay target")
