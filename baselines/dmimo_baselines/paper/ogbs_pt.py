"""OGBS-PT: ordered-gain selection with probabilistic transmission (Theorem 2)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.paper.common.scheme import MultiplierScheme
from dmimo_baselines.paper.common.single_user import OrderedGain, calibrate_one_user
from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.toolkit.kernels import kernel


class OGBSPT(OrderedGain, MultiplierScheme):
    """Turn on, for the whole frame, as many of the strongest stations as Eq. 27 asks for."""

    name = "OGBS-PT"

    def _calibrate(self, sample: ChannelState) -> Floats:
        return calibrate_one_user(self.name, self._design, sample.rate, lambda x: self._count(sample, x)[1])

    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        count, rates = self._count(self._channel_state(observations), log_multipliers)
        return self._strongest(observations, count), rates

    def _count(self, csi: ChannelState, log_multipliers: Floats) -> tuple[Ints, Floats]:
        count, served = np.zeros(len(csi.rate), np.int64), np.zeros((len(csi.rate), 1))
        _cheapest_count(csi.rate, csi.station_price, self._qos_exponents[0], log_multipliers, count, served)
        return count, served


@kernel
def _cheapest_count(
    rate: Floats32,
    station_price: Floats32,
    qos_exponent: float,
    log_multipliers: Floats,
    count: Ints,
    served: Floats,
) -> None:
    for row in range(len(rate)):
        log_multiplier = log_multipliers[min(row, len(log_multipliers) - 1), 0]
        lowest = math.exp(log_multiplier)
        for active in range(1, rate.shape[1] + 1):
            cost = active * station_price[row]
            if cost >= lowest:
                break
            cost += math.exp(log_multiplier - qos_exponent * rate[row, active - 1, 0])
            if cost < lowest or lowest == math.inf:
                lowest, count[row], served[row, 0] = cost, active, rate[row, active - 1, 0]
