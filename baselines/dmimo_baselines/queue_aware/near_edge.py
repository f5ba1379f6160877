"""The exponential rule, for loads near what all stations can carry.

There, drift-plus-penalty's coarse split of the power and its even walls can lose more than there is to spare.
This takes the hybrid scheme's exact allocation, and multiplies each user's multiplier by exp(theta x backlog).
"""

import numpy as np

from dmimo_baselines.multi_user.calibration import calibrate
from dmimo_baselines.multi_user.modes import BOTH_METHODS, Modes
from dmimo_baselines.offer import Offer
from dmimo_gym import Scenario, units
from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.envs.action import top_duties

# With all its freedom, a user has the hybrid scheme's multiplier at this share of its bound.
_PIVOT = 0.5


class ExponentialRule:
    """Raises `InfeasibleError` where the hybrid scheme cannot carry the loads."""

    def __init__(self, name: str, scenario: Scenario, sample: Offer) -> None:
        self._log_multiplier = calibrate(name, scenario, BOTH_METHODS, sample)
        self._modes, self._bounds = Modes.of(scenario, BOTH_METHODS), units.delay_frames(scenario)

    def serve(self, offer: Offer, waiting: Floats, freedom: Floats) -> tuple[Floats, Bools, Floats]:
        """The duties, access methods and shares.

        `waiting` (rows, U) counts this frame's arrival. A `freedom` (U,) of 0 is the safest.
        """
        urgency = self._modes.demand.qos_exponent * (waiting - 1 - _PIVOT * freedom * self._bounds)
        choice = self._modes.choose(offer, self._log_multiplier + urgency)
        # The stations go off once every served user's queue is empty.
        needed = np.divide(waiting, choice.rate, out=np.zeros_like(waiting), where=choice.rate > 0)
        fraction = np.minimum(needed.max(axis=1, keepdims=True), 1.0)
        return fraction * top_duties(choice.active, offer.rate.shape[1]), choice.diagonalise, choice.share
