"""The delay penalty that PPO learns from, with weights that adapt to the violations (a Lagrangian scheme)."""

import numpy as np

from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats
from dmimo_gym.scenario import derived
from dmimo_gym.toolkit.kernels import kernel, risk

# Over a whole run of nothing but misses, a weight's logarithm rises by this much.
_TOTAL_RISE = 25.0
# Weights stay within these multiples of the default, K / 2.
_LIGHTEST, _HEAVIEST = 0.5, 30.0


class AdaptivePenalty:
    """Takes the place of the environment's penalty: one weight a user, starting from `delay_weight`."""

    def __init__(self, scenario: Scenario, updates: int, steepness: float, aim: float) -> None:
        """A `steepness` above 1 moves the penalty closer to the bound. `aim` is a share of the target."""
        self._aimed_rates = aim * np.array(scenario.violation_prob)
        default = len(scenario.stations) / 2
        self._scenario, self._step, self._steepness = scenario, min(_TOTAL_RISE / updates, 0.2), steepness
        self._own_weight = derived.delay_weight_of(scenario)
        self._bounds, self._exponents = derived.delay_frames(scenario), derived.qos_exponents(scenario)
        self._bits_per_frame = np.array(scenario.load_kbps) * scenario.frame_ms
        start = self._own_weight or _LIGHTEST * default
        self._limits = (min(_LIGHTEST * default, start), max(_HEAVIEST * default, start))
        self.weights = np.full(len(scenario.users), start)

    def correction(self, delay_ms: Floats, dropped_bits: Floats) -> Floats:
        """What to add to each copy's reward. Adding keeps whatever else a wrapper has put into it."""
        # A full queue costs the same whatever the action. Charging for what it drops still points the way out.
        result: Floats = -dropped_bits @ (self.weights / self._bits_per_frame)
        ages = delay_ms / self._scenario.frame_ms
        _swap_penalties(ages, self._bounds, self._exponents, self._own_weight, self.weights, self._steepness, result)
        return result

    def adapt(self, violation_rate: Floats, frames: int) -> None:
        """One step of dual ascent, in the weights' logarithms."""
        allowed = frames * self._aimed_rates
        # Counted in violations, and capped: they come in runs, and one run must not count as many.
        excess = np.minimum((violation_rate * frames - allowed) / np.maximum(allowed, 1.0), 1.0)
        self.weights = np.clip(self.weights * np.exp(self._step * excess), *self._limits)


@kernel
def _swap_penalties(
    ages: Floats,
    bounds: Floats,
    exponents: Floats,
    own_weight: float,
    weights: Floats,
    steepness: float,
    result: Floats,
) -> None:
    for copy in range(len(ages)):
        for user in range(len(bounds)):
            result[copy] += own_weight * risk(ages[copy, user], bounds[user], exponents[user])
            result[copy] -= weights[user] * risk(ages[copy, user], bounds[user], steepness * exponents[user])
