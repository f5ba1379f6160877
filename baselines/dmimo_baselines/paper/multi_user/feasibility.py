"""The boundary of the capacity region: the largest common scaling of the loads that all stations together can carry."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.paper.common.constraint import SAFETY, excess_terms, largest_scale, log_margins, lowest_safe
from dmimo_baselines.paper.multi_user.modes import AccessModes
from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats
from dmimo_gym.scenario.derived import qos_exponents

# The multipliers are unbounded on the boundary itself, so the largest load is quoted just inside it.
_INSIDE = 0.997
_PERCENT = 0.01
# The search for weights starts again while a user lags the rest by this share of its load.
_SHORTFALL, _RESTARTS = 0.01, 4


class Boundary(NamedTuple):
    scale: float
    rates: Floats  # (frames, U) of the sample on the boundary, as multiples of the scenario's own loads


def find_boundary(scenario: Scenario, methods: tuple[bool, ...], sample: ChannelState) -> Boundary:
    """A scaling is infeasible if, under some weighting of the users, their best mean constraint fails."""
    exponents, rough = qos_exponents(scenario), sample.rough()
    nothing = Boundary(0.0, np.zeros((len(sample.rate), len(exponents))))
    alone = min(largest_scale(rough.rate[:, -1, user], exponent) for user, exponent in enumerate(exponents))
    if alone == 0:
        return nothing
    log_weights, barrier = np.zeros(len(exponents)), 1e-5 * min(exponents.min(), 1.0)

    def rates(csi: ChannelState, log_scale: float, log_shares: Floats) -> Floats:
        modes = AccessModes.of(scenario, methods, math.exp(log_scale), fewest=len(scenario.stations))
        return modes.choose(csi, (log_shares + exponents)[None]).rate

    def weighted_excess(csi: ChannelState, log_scale: float, point: Floats) -> Floats:
        """For each user, the logarithm of its weight times E[exp(-theta (R - C))], with the safety margin."""
        log_shares = special.log_softmax(point)
        terms = excess_terms(rates(csi, log_scale, log_shares) / math.exp(log_scale), exponents)
        return np.asarray(
            log_shares
            + np.log(np.maximum(1 + terms.mean(axis=0), 1e-16))
            + log_margins(terms, len(sample.rate), SAFETY)
        )

    def worst_excess(log_scale: float) -> float:
        nonlocal log_weights

        def loss(point: Floats) -> tuple[float, Floats]:
            weighted, shares = weighted_excess(rough, log_scale, point), special.softmax(point)
            slope = special.softmax(weighted) - shares + barrier * (1 - len(point) * shares)
            return -special.logsumexp(weighted) - barrier * np.log(shares).sum(), -slope

        limits, options = [(-30.0, 30.0)] * len(exponents), {"maxfun": 40, "ftol": barrier, "gtol": barrier}
        point, worst = log_weights, -math.inf
        for _ in range(_RESTARTS):
            point = optimize.minimize(loss, point, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
            weighted = weighted_excess(rough, log_scale, point)
            excess = float(special.logsumexp(weighted))
            if excess > worst:
                worst, log_weights = excess, point
            # A weight near zero has no slope to rise by, so the search can stop while its user goes short.
            short = weighted - special.log_softmax(point) > excess + _SHORTFALL * exponents
            if not short.any():
                break
            point = np.where(short, point.max(), point)
        return worst

    shrink = lowest_safe(lambda x: worst_excess(-np.clip(x, -100, 100)), -math.log(alone), tolerance=1e-3)
    if not math.isfinite(shrink):
        return nothing
    worst_excess(-shrink)
    # The best weighting hardly depends on the sample, so the large one only corrects the scale, in percent.
    percent = lowest_safe(
        lambda x: special.logsumexp(weighted_excess(sample, -shrink - _PERCENT * np.clip(x, -1e4, 1e4), log_weights)),
        0.0,
        1e-2,
    )
    if not math.isfinite(percent):
        return nothing
    log_scale = -shrink - _PERCENT * percent
    return Boundary(_INSIDE * math.exp(log_scale), rates(sample, log_scale, special.log_softmax(log_weights)))
