"""What falling silent gains, with the paper's own choice of stations and shares."""

from typing import Any

from numpy.typing import NDArray

from dmimo_baselines.baseline import busy_fraction
from dmimo_baselines.paper.pbs_bd_pt import PBSBDPT
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.envs import top_duties


class SilentPBSBDPT(PBSBDPT):
    """PBS-BD-PT, but the stations go off once the served users' queues are empty. The queues are exactly the same."""

    name = "PBS-BD-PT, silent when empty"

    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        choice = self._modes.choose(self._channel_state(observations), log_multipliers)
        # Rates and queues are observed in single precision, which must not leave a sliver behind.
        fraction = busy_fraction((1 + 1e-5) * self._waiting(observations), choice.rate / self._to_design_load)
        duty = fraction * top_duties(choice.active, self._stations)
        return self._kit.action(duty, choice.diagonalise, choice.share), choice.rate
