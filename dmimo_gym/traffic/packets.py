"""Poisson packets, and a queue that knows the age of its data. Amounts are in frames of the mean load.

Packets arrive at the start of a frame, so data left at the end of its own frame has the age 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.compiled.jit import inline
from dmimo_gym.traffic.queue import DROP_BOUNDS, TOLERANCE_FRAMES

# The tables of the Poisson law reach this many standard deviations, and this many packets more.
_TAIL = 12


class Packets(NamedTuple):
    waiting: Floats  # (copies, U, ages) by age, where 0 has just arrived; no ages with constant arrivals
    mean: Floats  # (U,) packets a frame
    fewest: Ints  # (U,) the count that the first entry of `cumulative` stands for
    cumulative: Floats  # (U, counts) the Poisson law


def build_packets(mean: Floats, bound: Floats, copies: int, has_ages: bool) -> Packets:
    """`mean` is empty unless the packets are Poisson."""
    ages = math.floor(DROP_BOUNDS * bound.max() + TOLERANCE_FRAMES) + 1 if has_ages else 0
    fewest = np.maximum(mean - _TAIL * np.sqrt(mean), 0).astype(np.int64)
    counts = fewest[:, None] + np.arange(int(np.max(most_packets(mean) - fewest, initial=0)))
    return Packets(np.zeros((copies, len(bound), ages)), mean, fewest, special.pdtr(counts, mean[:, None]))


def most_packets(mean: Floats) -> Floats:
    """A count that a Poisson variable exceeds with a chance far under 1e-13."""
    return np.asarray(np.ceil(mean + _TAIL * (np.sqrt(mean) + 1)))


@inline
def arrivals(packets: Packets, user: int, chance: float) -> float:
    """The frame's data, from a uniform `chance`."""
    low, high = 0, packets.cumulative.shape[1] - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if packets.cumulative[user, middle] >= chance else (middle + 1, high)
    return float((packets.fewest[user] + low) / packets.mean[user])


@inline
def serve_packets(waiting: Floats, rate: float, bound: float) -> tuple[float, float, float]:
    """Serve the oldest data first, and age the rest. Returns the greatest age, the backlog and what was dropped."""
    limit = int(DROP_BOUNDS * bound + TOLERANCE_FRAMES)
    oldest, backlog, dropped = 0, 0.0, 0.0
    for age in range(limit, -1, -1):
        left = waiting[age] - rate
        rate = max(-left, 0.0)
        left = left if left > TOLERANCE_FRAMES else 0.0
        oldest = max(oldest, age + 1 if left > 0.0 else 0)
        if age == limit:
            dropped = left
        else:
            waiting[age + 1] = left
            backlog += left
    waiting[0] = 0.0
    return min(oldest, DROP_BOUNDS * bound), backlog, dropped
