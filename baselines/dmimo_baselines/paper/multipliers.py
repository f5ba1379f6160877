"""Find one multiplier a user, by maximising the concave dual.

Two things would stop a plain search. At low load the dual has kinks, so the choice of mode is softened,
and sharpened in stages. A slack user's multiplier heads for zero, so a logarithmic barrier holds it just
inside its constraint. The result is checked with the exact rule before it is returned.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dmimo_baselines.baseline import CalibrationError, InfeasibleError, infeasible
from dmimo_baselines.paper.baseline import ChannelState
from dmimo_baselines.paper.constraint import SAFETY, excess_terms, largest_scale, log_margins, lowest_safe
from dmimo_baselines.paper.modes import AccessModes, Smoothed
from dmimo_gym.arrays import Floats
from dmimo_gym.paper.scenario import Scenario

# Temperatures of the soft minimum, in stations. The rough stages use a small part of the sample.
_ROUGH_STAGES = (1e-1, 2e-2, 4e-3, 8e-4, 2e-4, 4e-5)
_FINE_STAGES = (4e-5, 1e-5, 2e-6)
# The barrier costs this much usage in all, at the last stage.
_BARRIER_STATIONS = 3e-4
# What the exact rule must show: standard errors to spare, and usage above the dual's lower bound.
_ACCEPTED_SAFETY, _ACCEPTED_GAP = 0.75 * SAFETY, 0.005
# The multipliers are unbounded on the boundary itself, so the largest load is quoted just inside it.
_INSIDE = 0.997
_PERCENT = 0.01
# The search for weights starts again while a user lags the rest by this share of its load.
_SHORTFALL, _RESTARTS = 0.01, 4


def calibrate(scheme: str, scenario: Scenario, methods: tuple[bool, ...], sample: ChannelState) -> Floats:
    """The log multipliers. Raises `InfeasibleError` or `CalibrationError` where there are none."""
    _require_null_spaces(scheme, scenario, methods)
    found = _Search(scenario, methods, sample).run(sample.rough())
    if found is not None:
        return found
    scale = find_boundary(scenario, methods, sample).scale
    if scale < 1:
        raise infeasible(scheme, scenario, scale)
    found = _Search(scenario, methods, sample).run(sample)  # So near the boundary, the small sample misleads.
    if found is None:
        raise CalibrationError(
            f"The calibration of {scheme} did not converge, although the load is only {1 / scale:.1%} of what it "
            "can carry. Try a slightly different load, or a looser delay_ms or violation_prob."
        )
    return found


def _require_null_spaces(scheme: str, scenario: Scenario, methods: tuple[bool, ...]) -> None:
    antennas = sum(scenario.station_antennas)
    others = sum(scenario.user_antennas) - min(scenario.user_antennas)
    if all(methods) and antennas <= others:
        raise InfeasibleError(
            f"{scheme} can carry no load (0 times the loads): block diagonalisation needs more than {others} "
            f"station antennas to reach every user, and there are {antennas}. Raise station_antennas, or use TDMA.",
            0.0,
            (0.0,) * scenario.user_count,
        )


class _Search:
    def __init__(self, scenario: Scenario, methods: tuple[bool, ...], sample: ChannelState) -> None:
        self._modes, self._sample = AccessModes.of(scenario, methods), sample
        self._exponents = scenario.qos_exponents
        self._log_multiplier = self._exponents.copy()
        self._log_targets = -self._exponents
        # No feasible policy costs more, so a dual above this proves that there is none.
        self._ceiling = scenario.station_count * float(sample.station_price.max())

    def run(self, rough: ChannelState) -> Floats | None:
        for temperature in _ROUGH_STAGES:
            if self._maximise_dual(rough, temperature) > self._ceiling:
                return None
            self._set_margins(self._exact_rule(rough)[1])
        for temperature in _FINE_STAGES:
            bound = self._maximise_dual(self._sample, temperature)
            if bound > self._ceiling:
                return None
            # A single frame can tip a tight constraint, and slightly higher multipliers tip it back.
            for lift in (0.0, temperature, 1e-3, 3e-2):
                cost, terms = self._exact_rule(self._sample, lift)
                if cost > bound + _ACCEPTED_GAP * max(cost, 0.2):
                    break
                if np.all((1 + terms.mean(axis=0)) * np.exp(log_margins(terms, len(terms), _ACCEPTED_SAFETY)) <= 1):
                    return np.asarray(self._log_multiplier + lift)
            self._set_margins(self._exact_rule(self._sample)[1])
        return None

    def _exact_rule(self, csi: ChannelState, lift: float = 0.0) -> tuple[float, Floats]:
        choice = self._modes.choose(csi, self._log_multiplier[None] + lift)
        return float(np.mean(choice.active * csi.station_price)), excess_terms(choice.rate, self._exponents)

    def _set_margins(self, terms: Floats) -> None:
        self._log_targets = -self._exponents - log_margins(terms, len(self._sample.rate), SAFETY)

    def _maximise_dual(self, csi: ChannelState, temperature: float) -> float:
        """Move the multipliers to the maximum, and return the dual there: a lower bound on the usage."""
        barrier = max(temperature, _BARRIER_STATIONS) / len(self._exponents)

        @functools.lru_cache(maxsize=4)
        def at(point: tuple[float, ...]) -> tuple[float, Floats, Smoothed]:
            x = np.array(point)
            smoothed, allowance = self._modes.smooth(csi, x, temperature), np.exp(x + self._log_targets)
            return smoothed.cost - allowance.sum(), smoothed.gradient - allowance, smoothed

        def loss(x: Floats) -> tuple[float, Floats]:
            dual, slope, _ = at(tuple(x))
            return -dual - barrier * x.sum(), -slope - barrier

        def curvature(x: Floats) -> Floats:
            _, slope, smoothed = at(tuple(x))
            # Exact at the maximum, and convex elsewhere.
            return np.asarray(smoothed.curvature + np.diag(np.abs(slope)))

        def stop_if_unbounded(x: Floats) -> None:
            if at(tuple(x))[0] > self._ceiling:
                raise StopIteration

        options = {
            "gtol": barrier / 2,
            "maxiter": 100,
            "max_trust_radius": 4.0,
            "initial_trust_radius": min(1.0, 100 * temperature),
        }
        self._log_multiplier = optimize.minimize(
            loss,
            self._log_multiplier,
            jac=True,
            hess=curvature,
            method="trust-exact",
            callback=stop_if_unbounded,
            options=options,
        ).x
        return at(tuple(self._log_multiplier))[0]


class Boundary(NamedTuple):
    scale: float
    rates: Floats  # (frames, U) of the sample on the boundary, as multiples of the scenario's own loads


def find_boundary(scenario: Scenario, methods: tuple[bool, ...], sample: ChannelState) -> Boundary:
    """A scaling is infeasible if, under some weighting of the users, their best mean constraint fails."""
    exponents, rough = scenario.qos_exponents, sample.rough()
    nothing = Boundary(0.0, np.zeros((len(sample.rate), len(exponents))))
    alone = min(largest_scale(rough.rate[:, -1, user], exponent) for user, exponent in enumerate(exponents))
    if alone == 0:
        return nothing
    log_weights, barrier = np.zeros(len(exponents)), 1e-5 * min(exponents.min(), 1.0)

    def rates(csi: ChannelState, log_scale: float, log_shares: Floats) -> Floats:
        modes = AccessModes.of(scenario, methods, math.exp(log_scale), fewest=scenario.station_count)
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
