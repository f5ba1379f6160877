"""The rules that need no tuning."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import Baseline
from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.expected_rates import unknown_to_rates
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import Mode
from dmimo_gym.core.task import Task


class CellFreeBaseline(Baseline):
    _chooses_modes = True
    _follows_users = True
    _needs_target = False

    def _check_task(self, task: Task) -> None:
        task.require(CellFreeScenario, self.name)
        if refusal := self._refusal(task.scenario_as(CellFreeScenario)):
            raise ValueError(refusal)

    @classmethod
    def _refusal(cls, scenario: CellFreeScenario) -> str | None:
        if cls._needs_target and not scenario.has_target:
            return (
                f"{cls.name} saves power under a delay target, and traffic='full-buffer' has none. Compare with "
                "EqualPower, FractionalPower and MaxMinFairness."
            )
        if cls._chooses_modes and "mode" not in scenario.control:
            return (
                f"{cls.name} chooses the stations' modes, and control={scenario.control} has no 'mode'. "
                "Add it, or compare with AlwaysOn."
            )
        if scenario.users_come_and_go and not cls._follows_users:
            return (
                f"{cls.name} chooses its active set for users who stay, and would put to sleep the stations that a "
                "newcomer needs meanwhile. Where users come and go, compare with LookAhead."
            )
        return None

    def _left_as_usual(self) -> list[str]:
        has_link_powers = self._task.scenario_as(CellFreeScenario).has_link_powers
        return ["equal link powers"] * has_link_powers + super()._left_as_usual()

    def _warn_of_assumptions(self) -> None:
        """For a rule that plans with expected rates and watts."""
        scenario = self._task.scenario_as(CellFreeScenario)
        unknown = [*unknown_to_rates(scenario), *sorted(scenario.stages_without_kernel & {"traffic", "power_model"})]
        if unknown:
            warnings.warn(
                f"{self.name}'s inner estimates assume the default, built-in {', '.join(unknown)}. It has tuned itself "
                "on this model, but a rule that is written for it may need less power.",
                stacklevel=4,
            )


class AlwaysOn(CellFreeBaseline):
    """Ask every station to transmit in every frame. It takes a cell-free environment, `env`."""

    name = "AlwaysOn"
    _chooses_modes = False

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        return np.tile(np.asarray(self._kit.action()), (len(observations), 1)), None


class NearestStation(CellFreeBaseline):
    """Ask each user's strongest station to transmit while one of its users has data. Otherwise it sleeps lightly.

    The other stations sleep deeply. It takes a cell-free environment, `env`.
    """

    name = "NearestStation"

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        fields = self._kit.fields(observations)
        strongest, actions = fields["log_snr"].argmax(axis=1), np.zeros((len(observations), self._stations), np.int64)
        present = np.nonzero(fields["present"] if "present" in fields else np.ones_like(strongest))
        actions[present[0], strongest[present]] = Mode.LIGHT_SLEEP
        busy = np.nonzero(fields["due"][:, :, -1])
        actions[busy[0], strongest[busy]] = Mode.TRANSMIT
        return self._kit.action(mode=actions), None
