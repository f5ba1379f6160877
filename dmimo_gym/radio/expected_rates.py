"""The rates that a set of stations can be expected to give, from the mean gains alone.

It is the large-system approximation of the MMSE precoder: a fixed point between each user's SINR and the share of each
station's dimensions that the other users leave free.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.jit import inline, subroutine

_ITERATIONS = 3
# Zero forcing leaves M - n + 1 dimensions, and the mean logarithm of their gain is that of about half a one fewer.
_EXTRA_DIMENSIONS = 0.5


class Estimate(NamedTuple):
    """A workspace. Its first entries belong to the listed stations and users."""

    stations: Ints  # (K,)
    users: Ints  # (U,)
    nats: Floats  # (U,) the result, in nats/s/Hz
    sinr: Floats  # (U,) at the pilots' power
    weight: Floats  # (U,) each user's share of the power, up to a common factor
    free: Floats  # (K,)
    load: Floats  # (K,)

    @classmethod
    def of(cls, stations: int, users: int) -> Self:
        return cls._make(
            [np.zeros(stations, np.int64), np.zeros(users, np.int64), *np.zeros((3, users)), *np.zeros((2, stations))]
        )


class RateModel(NamedTuple):
    antennas: Floats  # (K,)
    pilot_share: float  # A user's pilot power over a station's limit.
    pilots: int
    # A rate is min(goodput x log(1 + SINR / gap) - rounding, most), in nats/s/Hz.
    gap: float = 1.0
    goodput: float = 1.0
    rounding: float = 0.0
    most: float = math.inf


@subroutine
def expected_rates(model: RateModel, snr: Floats32, stations: int, users: int, work: Estimate) -> float:
    """Fill `work.nats`. Returns the stations' summed share of their transmit limits. `snr` has the shape (K, U)."""
    solve_beams(model, snr, stations, users, work)
    return rates_at_level(model, snr, stations, users, work, 1.0)


@inline
def _noise(model: RateModel, users: int) -> float:
    """With the errors of the estimates, in the units of `snr`."""
    return (1.0 + users / model.pilots) / model.pilot_share


@inline
def solve_beams(model: RateModel, snr: Floats32, stations: int, users: int, work: Estimate) -> None:
    """The part that does not depend on the powers. It leaves the default rule's shares in `work.weight`."""
    sinr, noise = work.sinr, _noise(model, users)
    for place in range(stations):
        work.load[place] = model.antennas[work.stations[place]] + _EXTRA_DIMENSIONS / stations
        work.free[place] = 0.5 / noise
    for iteration in range(_ITERATIONS + 1):
        for index in range(users):
            total = 0.0
            for place in range(stations):
                total += snr[work.stations[place], work.users[index]] * work.load[place] * work.free[place]
            sinr[index], work.weight[index] = total, 1.0 / (1.0 + total)
        for place in range(stations if iteration < _ITERATIONS else 0):
            taken = 0.0
            for index in range(users):
                taken += snr[work.stations[place], work.users[index]] * work.weight[index]
            work.free[place] = 1.0 / (noise + taken)
    for index in range(users):
        strength = 1e-300
        for place in range(stations):
            strength += snr[work.stations[place], work.users[index]]
        work.weight[index] = 1.0 / math.sqrt(strength)


@inline
def rates_at_level(model: RateModel, snr: Floats32, stations: int, users: int, work: Estimate, level: float) -> float:
    """`expected_rates` after `solve_beams`, with the busiest station at `level` times its limit."""
    sinr, noise = work.sinr, _noise(model, users)
    busiest = summed = 1e-300
    for place in range(stations):
        power = 0.0
        for index in range(users):
            power += work.weight[index] * snr[work.stations[place], work.users[index]] / (sinr[index] + 1e-300)
        power *= work.load[place] * work.free[place]
        busiest, summed = max(busiest, power), summed + power
    for index in range(users):
        nats = math.log1p(sinr[index] * noise * work.weight[index] / busiest * level / model.gap)
        work.nats[index] = min(max(model.goodput * nats - model.rounding, 0.0), model.most)
    return level * summed / busiest
