"""What PPO and the evolution strategy share: a plan of whole updates, and a state that a checkpoint can hold."""

import dataclasses
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from dmimo_agents.training.curve import CurvePoint
from dmimo_agents.training.recipe import MAX_SEED, SCENARIOS_AN_UPDATE, Plan, Recipe
from dmimo_gym.options import whole_number


class BaseTrainer(ABC):
    """`state` is as the last whole update left it, and `model` acts on the environment's own observations."""

    method: str

    @property
    @abstractmethod
    def model(self) -> Any: ...

    @property
    @abstractmethod
    def penalty_weights(self) -> list[float]: ...

    def __init__(self, plan: Plan) -> None:
        self._seed = whole_number("seed", plan.seed, 0, MAX_SEED)
        self._at_once = SCENARIOS_AN_UPDATE if plan.mixed else 1
        self.state: dict[str, Any] = {}

    @abstractmethod
    def run(
        self, on_update: Callable[[CurvePoint], None] = lambda point: None, log: str | os.PathLike[str] | None = None
    ) -> None:
        """To the planned end, or until a callback stops it. `log` is a folder for TensorBoard."""

    @property
    def curve(self) -> list[CurvePoint]:
        rows = ([None if math.isnan(each) else each for each in row] for row in self.state["curve"].tolist())
        return [CurvePoint._make([int(row[0] or 0), *row[1:]]) for row in rows]

    @property
    def steps(self) -> int:
        return len(self.state["curve"]) * self.update_frames

    def _plan_updates(self, plan: Plan, recipe: Recipe, frames_a_scenario: int) -> None:
        self.update_frames = self._at_once * frames_a_scenario
        wanted = recipe.steps if plan.steps is None else whole_number("steps", plan.steps, 1)
        self._updates = math.ceil(wanted / self.update_frames)
        self.recipe = dataclasses.replace(recipe, steps=self._updates * self.update_frames, mixed=plan.mixed)

    def _turns(self, update: int, scenarios: int) -> list[int]:
        """The scenarios of a mix that an update learns from."""
        return [(update * self._at_once + each) % scenarios for each in range(self._at_once)]

    def _penalty_step(self, scenarios: int) -> float:
        return min(self.recipe.penalty_rise * scenarios / self._at_once / self._updates, self.recipe.penalty_step)


def with_point(state: dict[str, Any], point: CurvePoint | None) -> dict[str, Any]:
    """A state keeps its curve as an array."""
    rows = np.array([point] if point else [], np.float64).reshape(-1, len(CurvePoint._fields))
    return state | {"curve": np.concatenate([state["curve"], rows]) if "curve" in state else rows}
