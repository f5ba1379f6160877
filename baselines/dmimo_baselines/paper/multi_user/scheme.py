"""What the paper's multi-user schemes share (Theorems 3 and 4). They differ only in the access method."""

from typing import Any, ClassVar

from numpy.typing import NDArray

from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.paper.common.scheme import MultiplierScheme
from dmimo_baselines.paper.multi_user.calibration import calibrate
from dmimo_baselines.paper.multi_user.modes import AccessModes
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.envs import top_duties
from dmimo_gym.scenario import AnyScenario, Task


class MultiUserScheme(MultiplierScheme):
    """Serve the users from the top L stations for the whole frame, with the best L and the best shares."""

    _methods: ClassVar[tuple[bool, ...]]  # For each access method, whether it is block diagonalisation.

    def _prepare(self) -> None:
        self._modes = AccessModes.of(self._design, self._methods)
        super()._prepare()

    @classmethod
    def _name_for(cls, scenario: AnyScenario) -> str:
        is_semi_random = getattr(scenario, "ranking", None) == "random" and cls.name.startswith("PBS")
        return cls.name.replace("PBS", "Semi-random") if is_semi_random else super()._name_for(scenario)

    def _check_task(self, task: Task) -> None:
        self._require(task, multi_user=True)

    def _calibrate(self, sample: ChannelState) -> Floats:
        return calibrate(self.name, self._design, self._methods, sample)

    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        choice = self._modes.choose(self._channel_state(observations), log_multipliers)
        return self._kit.action(
            top_duties(choice.active, self._stations), choice.diagonalise, choice.share
        ), choice.rate
