"""The traffic that a scheme of the paper is designed for: constant arrivals, and one exponent a user."""

import math

import numpy as np
from scipy import optimize, special

from dmimo_baselines.errors import InfeasibleError, infeasible
from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats
from dmimo_gym.scenario import derived

_SMALLEST_PROBABILITY = 1e-300


def design_scenario(scenario: Scenario, tightening: float) -> Scenario:
    """The targets raised to the power `tightening`, and packets replaced by their effective bandwidth (Eq. 6)."""
    targets = np.maximum(np.array(scenario.violation_prob) ** tightening, _SMALLEST_PROBABILITY)
    design = scenario.replace(violation_prob=targets, packet_bytes=None, arrivals=None)
    if scenario.arrivals is not None:
        rows = zip(
            derived.trace_rows(scenario), derived.delay_frames(design), derived.qos_exponents(design), strict=True
        )
        return design.replace(load_kbps=np.array(scenario.load_kbps) * [_effective_bandwidth(*each) for each in rows])
    if scenario.packet_bytes is None:
        return design
    # For Poisson packets of size s, theta x bandwidth = packets x (exp(theta s) - 1), and Eq. 6 fixes that product.
    ratio = derived.qos_exponents(design) / derived.packets_per_frame(scenario)
    return design.replace(load_kbps=np.array(scenario.load_kbps) * ratio / np.log1p(ratio))


def _effective_bandwidth(row: Floats, bound: float, qos_exponent: float) -> float:
    """Of a trace, over its mean. Sums over the delay bound carry the correlation that matters to the queue."""
    frames = math.ceil(bound)
    sums, counts = np.unique(derived.window_sums(row, frames).round(3), return_counts=True)

    def excess(theta: float) -> float:
        return float(special.logsumexp(theta * sums, b=counts / counts.sum())) / frames - qos_exponent

    return qos_exponent / float(optimize.brentq(excess, 0.0, 1.01 * qos_exponent))


def in_mean_loads(scheme: str, scenario: Scenario, design: Scenario, error: InfeasibleError) -> InfeasibleError:
    """Turn an error about effective bandwidths into one about the loads that the user gave."""
    if not derived.has_packets(scenario) or error.max_scale == 0:
        return error
    if scenario.arrivals is not None:  # Rescaling a trace scales its effective bandwidth alike.
        return infeasible(scheme, scenario, error.max_scale, "in such bursts at this delay target")
    ratio = derived.qos_exponents(design) / derived.packets_per_frame(scenario)
    with np.errstate(over="ignore"):
        scale = float(np.min(ratio / np.expm1(np.log1p(ratio) / error.max_scale)))
    return infeasible(scheme, scenario, scale, "in such packets at this delay target")
