"""The paper's simplest baseline (Eq. 53)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.paper.common.constraint import safe_excess
from dmimo_baselines.paper.common.single_user import OrderedGain, require_feasible
from dmimo_gym.arrays import Floats32


class FixedCardinality(OrderedGain):
    """Turn on the same number of strongest stations in every frame: the fewest that meet the constraint."""

    name = "Fixed cardinality"
    cardinality: int

    def _prepare(self) -> None:
        self.cardinality = int(self._calibrated(self._fewest))

    def _fewest(self, sample: ChannelState) -> int:
        require_feasible(self.name, self._design, sample.rate)
        excesses = (safe_excess(sample.rate[:, index, 0], self._qos_exponents[0]) for index in range(self._stations))
        return next(count for count, excess in enumerate(excesses, start=1) if excess <= 0)

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        return self._strongest(observations, np.full(len(observations), self.cardinality)), None
