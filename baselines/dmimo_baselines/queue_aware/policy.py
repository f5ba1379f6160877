"""The queue-aware baseline."""

from typing import Any

from numpy.typing import NDArray

from dmimo_baselines.baseline import Baseline
from dmimo_baselines.cell_free.queue_aware import CellFreeQueueAware
from dmimo_baselines.queue_aware.ranked import RankedQueueAware
from dmimo_gym.arrays import Floats32
from dmimo_gym.evaluation import Policy
from dmimo_gym.scenario import CELL_FREE_FAMILY, PAPER_FAMILY, Family, Task, family_of

_RULES: dict[Family, type[Baseline]] = {PAPER_FAMILY: RankedQueueAware, CELL_FREE_FAMILY: CellFreeQueueAware}


class QueueAware(Baseline):
    """A rule for all tasks but the discrete ones and the city. In the paper's, it is our best without learning.

    It sees the queues, lets data wait for a cheap moment, and tunes itself to the target in trial runs. It warns if
    they cannot show that the target is met.

    Raises:
        InfeasibleError: if it finds no setting that meets the target.
    """

    name = "QueueAware"

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._rule = _RULES[self._task.family](env)

    @classmethod
    def _name_for(cls, scenario: Any) -> str:
        return _RULES[family_of(scenario)]._name_for(scenario)

    @classmethod
    def _refusal(cls, scenario: Any) -> str | None:
        return _RULES[family_of(scenario)]._refusal(scenario)

    def _neighbours(self) -> list[Policy]:
        return self._rule._neighbours()

    def _check_task(self, task: Task) -> None:
        """Each rule does so itself."""

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        return self._rule._act(observations, state)
