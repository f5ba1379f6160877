"""What all baselines share: Stable-Baselines3's `predict`, the check that they fit an environment, and their errors."""

import decimal
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_gym import Toolkit
from dmimo_gym.arrays import Floats32
from dmimo_gym.core.task import Task, task_of
from dmimo_gym.evaluation.policies import Policy, as_batch
from dmimo_gym.paper.scenario import Scenario


class InfeasibleError(ValueError):
    """The load cannot be carried.

    Attributes:
        max_load_kbps: the largest loads that can, one for each user. It is empty where they are not known.
        max_scale: those loads over the given ones.
    """

    def __init__(self, message: str, max_scale: float = 0.0, max_load_kbps: tuple[float, ...] = ()) -> None:
        super().__init__(message)
        self.max_scale = max_scale
        self.max_load_kbps = max_load_kbps


class CalibrationError(RuntimeError):
    """The search for a baseline's settings did not converge, so there is no policy to trust."""


def infeasible(
    scheme: str, scenario: Scenario, scale: float, condition: str = "at this delay target"
) -> InfeasibleError:
    """The error for loads of which only `scale` times can be carried."""
    for user in scenario.users_without_a_path:
        cause = "has no channel: every one of its links is blocked, or far too weak. Check its gains, or remove it"
        return InfeasibleError(f"The load cannot be carried, because user {user + 1} {cause}.")
    # Rounded down, so that the figure in the message can be typed in and works.
    loads = tuple(_round_down(load * scale) for load in scenario.load_kbps)
    scaling = f", {_round_down(scale):g} times the loads" if len(loads) > 1 else ""
    return InfeasibleError(
        f"load_kbps={format_loads(scenario.load_kbps)} is more than {scheme} can carry {condition} with all "
        f"{scenario.station_count} stations on (at most {format_loads(loads)} kbps{scaling}). "
        "Lower the load, or raise p_ref or kappa.",
        scale,
        loads,
    )


def format_loads(loads: Sequence[float]) -> str:
    return f"{loads[0]:g}" if len(set(loads)) == 1 else ",".join(f"{load:g}" for load in loads)


def _round_down(value: float) -> float:
    return float(decimal.Context(prec=4, rounding=decimal.ROUND_FLOOR).create_decimal(value))


def without_objectives(task: Task) -> Task:
    """No rule reads a user's reward or metrics, so they must neither slow its trials nor make it tune itself again."""
    own = task.scenario.own_stages.keys() & {"reward", "metrics"}
    return task.with_options(**dict.fromkeys(own)) if own else task


class Baseline(ABC):
    """A policy that is set up for one environment, and then acts from the observation alone."""

    name: str
    """As reports show it."""

    def __init__(self, env: Any) -> None:
        self._task = without_objectives(task_of(env))
        self._check_task(self._task)
        self.name = self._name_for(self._task.scenario)
        self.observation_space = self._task.observation_space
        self.action_space = self._task.action_space
        self._kit, self._stations = Toolkit(self._task), self._task.scenario.station_count

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], Any]:
        """Returns the action for one observation or a batch, and the `state` to pass in next time."""
        actions, state = self._act(as_batch(observation, self.observation_space, self.name), state)
        return (actions if np.ndim(observation) == 2 else actions[0]), state

    @abstractmethod
    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]: ...

    @abstractmethod
    def _check_task(self, task: Task) -> None:
        """Refuse an environment that this baseline cannot act in."""

    @classmethod
    def _name_for(cls, scenario: Any) -> str:
        return cls.name

    @classmethod
    def _refusal(cls, scenario: Any) -> str | None:
        """Why it cannot act in this scenario of its own family, if that is known before it is made."""
        return None

    def _left_as_usual(self) -> list[str]:
        """The parts of the action that it does not decide, in words for its row of a table."""
        return ["zeros for own_action"] if getattr(self._task.scenario, "own_action", 0) else []

    def _neighbours(self) -> list[Policy]:
        """The same rule at a few settings around its own, if it can trade its cost against violations."""
        return []

    def __repr__(self) -> str:
        return f"<{self.name} for {self._task.env_id} at {format_loads(self._task.scenario.load_kbps)} kbps>"
