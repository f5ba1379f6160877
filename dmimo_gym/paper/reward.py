"""The reward of the paper's environments: -(usage + delay_weight x the sum of the users' risks of being late)."""

import math

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import inline, lane_kernel
from dmimo_gym.compiled.vector_types import WIDTH
from dmimo_gym.core.calls import Move


@inline
def reward(usage: float, ages: Floats, bounds: Floats, qos_exponents: Floats, delay_weight: float) -> float:
    """For one frame of one copy. Each array has an entry for each user, and ages and bounds are in frames."""
    total_risk = 0.0
    for user in range(len(ages)):
        total_risk += risk(ages[user], bounds[user], qos_exponents[user])
    return -(usage + delay_weight * total_risk)


@inline
def risk(age: float, bound: float, qos_exponent: float) -> float:
    """xi^(1 - age / bound), the chance of going on to violate (Eq. 7), and then linear past the bound."""
    return math.exp(qos_exponent * (age - bound)) if age <= bound else 1.0 + age - bound


@lane_kernel
def give_rewards(
    first: int,
    end: int,
    moves: Ints,
    usage: Floats,
    ages: Floats,
    bounds: Floats,
    qos_exponents: Floats,
    delay_weight: float,
    rewards: Floats,
) -> None:
    for copy in range(first * WIDTH, min(end * WIDTH, len(moves))):
        if moves[copy, 0] == Move.STEP.value:
            rewards[copy] = reward(usage[copy], ages[copy], bounds, qos_exponents, delay_weight)
