"""The queue-aware baseline."""

from typing import Any

from numpy.typing import NDArray

from dmimo_baselines.baseline import Baseline
from dmimo_baselines.cell_free.queue_aware import CellFreeQueueAware
from dmimo_baselines.paper.queue_aware.policy import RankedQueueAware
from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.policies import Policy

__path__: list[str] = []  # It was a package, and `old_names` answers for the modules that pickles name.


class QueueAware(Baseline):
    """A rule that sees the queues, and lets data wait for a cheap moment. In the paper's family it is our best.

    It is one of four algorithms: dynamic programming for one user, drift-plus-penalty for several, the exponential rule
    near capacity, and a greedy plan of two frames in the cell-free family.

    Args:
        env: any environment but the discrete ones and the city. Trial runs on it tune the rule to the target, and it
            warns if they cannot show that the target is met.

    Raises:
        InfeasibleError: if it finds no setting that meets the target.
    """

    name = "QueueAware"

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._rule = _rule_for(self._task.scenario)(env)

    @classmethod
    def _name_for(cls, scenario: Any) -> str:
        return _rule_for(scenario)._name_for(scenario)

    @classmethod
    def _refusal(cls, scenario: Any) -> str | None:
        return _rule_for(scenario)._refusal(scenario)

    def _neighbours(self) -> list[Policy]:
        return self._rule._neighbours()

    def _left_as_usual(self) -> list[str]:
        return self._rule._left_as_usual()

    def _check_task(self, task: Task) -> None:
        """Each rule does so itself."""

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        return self._rule._act(observations, state)


def _rule_for(scenario: BaseScenario) -> type[Baseline]:
    return CellFreeQueueAware if isinstance(scenario, CellFreeScenario) else RankedQueueAware
