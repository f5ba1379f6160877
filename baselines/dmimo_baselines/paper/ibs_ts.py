"""IBS-TS: incremental selection with time sharing (Theorem 1)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.paper.common.scheme import MultiplierScheme
from dmimo_baselines.paper.common.single_user import calibrate_one_user
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.toolkit.kernels import inline, kernel


class IBSTS(MultiplierScheme):
    """Share each frame between at most two numbers of top-ranked stations.

    policy = IBSTS(env)
    action, _ = policy.predict(observation)
    """

    name = "IBS-TS"

    def _calibrate(self, sample: ChannelState) -> Floats:
        exponent = self._qos_exponents[0]
        return calibrate_one_user(
            self.name, self._design, sample.rate, lambda x: share_time(sample.rate, exponent, x)[1]
        )

    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        duty, rates = share_time(self._channel_state(observations).rate, self._qos_exponents[0], log_multipliers)
        return self._kit.action(duty), rates


def share_time(rate: Floats32, qos_exponent: float, log_multipliers: Floats) -> tuple[Floats, Floats]:
    """The duties (rows, K) of Eq. 21 and 23, and the rates (rows, 1) that they give."""
    duty, served = np.zeros(rate.shape[:2]), np.zeros((len(rate), 1))
    _share_time(rate, qos_exponent, log_multipliers, duty, served)
    return duty, served


@inline
def next_vertex(rates: Floats32, vertex: int, reached: float) -> tuple[int, float]:
    """The concave envelope's vertex after (`vertex`, `reached`), and the slope to it (Eq. 20).

    `rates` has shape (K, 1). The slope is zero where more stations give nothing.
    """
    following, slope = vertex, 0.0
    for active in range(vertex + 1, len(rates) + 1):
        candidate = (rates[active - 1, 0] - reached) / (active - vertex)
        if candidate > slope:
            following, slope = active, candidate
    return following, slope


@kernel
def _share_time(rate: Floats32, qos_exponent: float, log_multipliers: Floats, duty: Floats, served: Floats) -> None:
    for row in range(len(rate)):
        log_multiplier = log_multipliers[min(row, len(log_multipliers) - 1), 0]
        vertex, reached, fraction = 0, 0.0, 1.0
        while fraction == 1.0:
            following, slope = next_vertex(rate[row], vertex, reached)
            if slope == 0.0:
                break
            # The rate at which one more station is just worth its cost along this segment.
            worthwhile = (log_multiplier + math.log(qos_exponent * slope)) / qos_exponent
            rise = rate[row, following - 1, 0] - reached
            fraction = min(max((worthwhile - reached) / rise, 0.0), 1.0)
            for place in range(vertex, following):
                duty[row, place] = fraction
            vertex, reached = following, reached + fraction * rise
        served[row, 0] = reached
