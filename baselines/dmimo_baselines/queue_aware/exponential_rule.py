"""The exponential rule, for loads near what all stations can carry.

There, drift-plus-penalty's coarse split of the power and its even barriers can lose more than there is to spare.
This takes the hybrid scheme's exact allocation, and multiplies each user's multiplier by exp(theta x backlog).
"""

from dmimo_baselines.baseline import busy_fraction
from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.paper.multi_user.modes import BOTH_METHODS, AccessModes
from dmimo_gym import Scenario
from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.envs import top_duties
from dmimo_gym.scenario import derived

# With its whole delay budget, a user has the hybrid scheme's multiplier at this share of its bound.
_PIVOT = 0.5


class ExponentialRule:
    """`log_multiplier` is the hybrid scheme's."""

    def __init__(self, scenario: Scenario, log_multiplier: Floats) -> None:
        self.log_multiplier = log_multiplier
        self._modes, self._bounds = AccessModes.of(scenario, BOTH_METHODS), derived.delay_frames(scenario)

    def serve(self, csi: ChannelState, waiting: Floats, budget: Floats) -> tuple[Floats, Bools, Floats]:
        """The duties, access methods and shares.

        `waiting` (rows, U) counts this frame's arrival. A `budget` (U,) of 0 is the safest.
        """
        urgency = self._modes.problem.qos_exponent * (waiting - 1 - _PIVOT * budget * self._bounds)
        choice = self._modes.choose(csi, self.log_multiplier + urgency)
        fraction = busy_fraction(waiting, choice.rate)
        return fraction * top_duties(choice.active, csi.rate.shape[1]), choice.diagonalise, choice.share
