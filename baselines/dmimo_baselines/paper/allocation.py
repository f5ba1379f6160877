"""Split one frame's power or time so as to minimise the sum of multiplier x exp(-theta R).

At the optimum, every served user gains the same from one more unit of the resource. Both routines find
the logarithm of that marginal gain (the paper's zeta and delta), since the multipliers can be huge.
"""

import math
from typing import NamedTuple

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import inline, subroutine

_POWER_TOLERANCE = 1e-7
_MAX_STEPS = 100


class Problem(NamedTuple):
    """The scenario, as the allocations need it."""

    qos_exponent: Floats  # (U,) per multiple of the load
    loads_per_nat: Floats  # (U,)
    log_decay: Floats  # (U,) log(qos_exponent x loads_per_nat), the paper's log(B T theta)
    user_rows: Ints  # (U + 1,)
    power: Floats  # (K + 1,)


class Split(NamedTuple):
    """One allocation, with an entry for each user."""

    share: Floats
    rate: Floats  # As a multiple of the load.
    response: Floats  # How the user's resource grows with the logarithm of its multiplier.


@subroutine
def split_time(problem: Problem, solo_rate: Floats32, log_multiplier: Floats, split: Split) -> float:
    """Eq. 51. Returns the logarithm of the marginal gain."""
    first_gain, highest = split.rate, -math.inf  # Each user's log marginal gain at a share of zero.
    for user in range(len(solo_rate)):
        decay = problem.qos_exponent[user] * solo_rate[user]
        split.response[user] = 1.0 / decay if decay > 0.0 else 0.0
        first_gain[user] = log_multiplier[user] + math.log(decay) if decay > 0.0 else -math.inf
        highest = max(highest, first_gain[user])
    # Gains are measured from the highest, which keeps precision. Each pass drops users who get nothing.
    level, dropped = 0.0, highest > -math.inf
    while dropped:
        weighted = total = 0.0
        for user in range(len(solo_rate)):
            if split.response[user] > 0.0:
                weighted += split.response[user] * (first_gain[user] - highest)
                total += split.response[user]
        level, dropped = (weighted - 1.0) / total, False
        for user in range(len(solo_rate)):
            if split.response[user] > 0.0 and first_gain[user] - highest < level:
                split.response[user], dropped = 0.0, True
    for user in range(len(solo_rate)):
        served = split.response[user] > 0.0
        split.share[user] = split.response[user] * (first_gain[user] - highest - level) if served else 0.0
        split.rate[user] = split.share[user] * solo_rate[user]
    return highest + level


@subroutine
def split_power(
    problem: Problem, gain: Floats32, log_gain: Floats32, power: float, log_multiplier: Floats, split: Split
) -> float:
    """Eq. 37 to 39, by Newton's method inside a bracket. Returns the logarithm of the marginal gain."""
    low = high = -math.inf
    for user in range(len(log_multiplier)):
        first = problem.user_rows[user]
        split.share[user] = split.rate[user] = split.response[user] = 0.0
        if gain[first] > 0.0:
            # Between where one user takes all the power, and where nobody takes any.
            worth = log_multiplier[user] + problem.log_decay[user]
            low = max(low, worth + _log_marginal_alone(problem, gain, log_gain, user, power))
            high = max(high, worth + log_gain[first])
    if high == -math.inf:
        return high
    marginal = low
    for _ in range(_MAX_STEPS):
        spent, volume, response = _spend(problem, gain, log_gain, log_multiplier, marginal, power, split)
        if abs(spent - power) <= _POWER_TOLERANCE * power:
            break
        low, high = (marginal, high) if spent > power else (low, marginal)
        # The water's volume is close to exponential in the log marginal gain, so step in its logarithm.
        marginal -= math.log1p((power - spent) / volume) * volume / response
        if not low < marginal < high:
            marginal = 0.5 * (low + high)
    return marginal


@inline
def _log_marginal_alone(problem: Problem, gain: Floats32, log_gain: Floats32, user: int, power: float) -> float:
    """log(exp(-theta R) / water level), for a user who has all the power."""
    volume, streams, log_product = power, 0, 0.0
    for row in range(problem.user_rows[user], problem.user_rows[user + 1]):
        if volume * gain[row] <= streams:
            break
        volume, streams, log_product = volume + 1.0 / gain[row], streams + 1, log_product + log_gain[row]
    log_level = math.log(volume / streams)
    decay = problem.qos_exponent[user] * problem.loads_per_nat[user]
    return float(-log_level - decay * (log_product + streams * log_level))


@inline
def _spend(
    problem: Problem,
    gain: Floats32,
    log_gain: Floats32,
    log_multiplier: Floats,
    marginal: float,
    power: float,
    split: Split,
) -> tuple[float, float, float]:
    """Give each user the water level of Eq. 39. Returns the power spent, the water's volume and its response."""
    spent = volume = response = 0.0
    for user in range(len(log_multiplier)):
        decay = problem.qos_exponent[user] * problem.loads_per_nat[user]
        log_level = worth = log_multiplier[user] + problem.log_decay[user] - marginal
        streams, log_product, floor = 0, 0.0, 0.0
        for row in range(problem.user_rows[user], problem.user_rows[user + 1]):
            if log_level + log_gain[row] <= 0.0:
                break
            streams, log_product, floor = streams + 1, log_product + log_gain[row], floor + 1.0 / gain[row]
            log_level = (worth - decay * log_product) / (1.0 + streams * decay)
        own_volume = streams * math.exp(log_level) if streams else 0.0
        own_power = max(own_volume - floor, 0.0)
        split.share[user] = own_power / power
        split.rate[user] = problem.loads_per_nat[user] * (log_product + streams * log_level) if streams else 0.0
        split.response[user] = own_volume / (1.0 + streams * decay)
        spent, volume, response = spent + own_power, volume + own_volume, response + split.response[user]
    return spent, volume, response
