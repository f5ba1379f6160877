"""What PPO and the evolution strategy share: whole updates, a state for checkpoints, and the learning curve."""

import contextlib
import dataclasses
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.utils import configure_logger

from dmimo_agents.extra import require_train_extra
from dmimo_agents.recipe import MAX_SEED, SCENARIOS_AN_UPDATE, Recipe, TrainingPlan
from dmimo_gym.arrays import Floats
from dmimo_gym.checks import whole_number
from dmimo_gym.core.scenario import BaseScenario

__path__: list[str] = []  # It was a package, and `old_names` answers for the modules that pickles name.


_LARGEST_WEIGHT = 1e6  # Beyond this, the next roll-out could overflow.


class CurvePoint(NamedTuple):
    """Means over one roll-out, in which the policy still explores."""

    steps: int
    usage: float
    violation_rate: float  # Of the user who uses most of its target, scaled to the lowest target.
    reward: float
    power_w: float | None  # In the cell-free family.
    penalty: float  # The mean weight of a violation.


def mean_point(points: Sequence[CurvePoint]) -> CurvePoint:
    means = (None if each[0] is None else float(np.mean(each)) for each in zip(*points, strict=True))
    return CurvePoint._make(means)._replace(steps=points[0].steps)


def rate_of_the_worst(scenario: BaseScenario, rates: Floats) -> float:
    """From each group's violation rate."""
    targets = np.array(scenario.violation_prob)
    return float(np.max(rates[scenario.user_classes] * (targets.min() / targets)))


class Meter:
    """Sums over the steps of a roll-out."""

    def __init__(self, scenario: BaseScenario) -> None:
        self._scenario, self._group = scenario, scenario.user_classes
        self._steps: list[dict[str, Any]] = []

    def add(self, rewards: Floats, info: dict[str, Any]) -> None:
        self._steps.append(info | {"reward": rewards})

    def by_group(self, name: str) -> Floats:
        return np.asarray(np.bincount(self._group, self._values(name).sum(axis=0)), np.float64)

    def point(self, steps: int, penalty: float) -> CurvePoint:
        usage, reward = (float(self._values(name).mean()) for name in ("usage", "reward"))
        watts = float(self._values("power_w").mean()) if "power_w" in self._steps[0] else None
        worst = rate_of_the_worst(self._scenario, self.by_group("violation") / np.maximum(self.by_group("present"), 1))
        return CurvePoint(steps, usage, worst, reward, watts, penalty)

    def _values(self, name: str) -> Any:
        if name == "present" and name not in self._steps[0]:
            return np.ones_like(self._values("violation"))
        return np.concatenate([step[name] for step in self._steps])


class CurveCallback(BaseCallback):
    """Logs the usage, the watts, the violation rate and the penalty in a Stable-Baselines3 loop of your own.

        PPO("MlpPolicy", env, tensorboard_log="logs").learn(100_000, callback=CurveCallback())

    They appear under `rollout/`, as with `train`. The penalty is the environment's `delay_weight`.
    """

    def _on_training_start(self) -> None:
        self._scenario = self.training_env.get_attr("scenario", 0)[0]

    def _on_rollout_start(self) -> None:
        self._meter = Meter(self._scenario)

    def _on_step(self) -> bool:
        infos, normaliser = self.locals["infos"], self.model.get_vec_normalize_env()
        names = infos[0].keys() & {"usage", "power_w", "violation", "present"}
        rewards = normaliser.get_original_reward() if normaliser else np.array(self.locals["rewards"])
        self._meter.add(rewards, {name: np.array([info[name] for info in infos]) for name in names})
        return True

    def _on_rollout_end(self) -> None:
        weight = self._scenario.delay_weight
        point = self._meter.point(0, self._scenario.resolved_delay_weight if weight is None else weight)
        record(self.logger, point)


def record(logger: Any, point: CurvePoint) -> None:
    """An off-policy algorithm has many short roll-outs between two dumps of its log, so it is their mean."""
    for name, value in zip(point._fields[1:], point[1:], strict=True):
        logger.record_mean(f"rollout/{name}", value)


@contextlib.contextmanager
def open_logger(verbose: int, log: str | os.PathLike[str] | None, name: str, steps: int) -> Iterator[Logger]:
    """`log` is a folder for TensorBoard, and `steps` those that a resumed run has done."""
    if log is not None:
        require_train_extra("tensorboard")
    logger = configure_logger(verbose, log and os.fspath(log), name, not steps)  # type: ignore[arg-type]
    for each in logger.output_formats if steps else ():
        if isinstance(each, TensorBoardOutputFormat):  # A killed run has logged past its checkpoint.
            each.writer.close()
            each.writer = type(each.writer)(each.writer.log_dir, purge_step=steps + 1)
    with contextlib.closing(logger):
        yield logger


class DivergedError(ValueError):
    """An update left weights that are no longer of any use."""


class BaseTrainer(ABC):
    """`state` is as the last whole update left it, and `model` acts on the environment's own observations."""

    method: str

    @property
    @abstractmethod
    def model(self) -> Any: ...

    @property
    @abstractmethod
    def penalty_weights(self) -> list[float]: ...

    def __init__(self, plan: TrainingPlan) -> None:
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

    def _plan_updates(self, plan: TrainingPlan, recipe: Recipe, frames_a_scenario: int) -> None:
        self.update_frames = self._at_once * frames_a_scenario
        wanted = recipe.steps if plan.steps is None else whole_number("steps", plan.steps, 1)
        self._updates = math.ceil(wanted / self.update_frames)
        self.recipe = dataclasses.replace(recipe, steps=self._updates * self.update_frames, mixed=plan.mixed)

    def _turns(self, update: int, scenarios: int) -> list[int]:
        """The scenarios of a mix that an update learns from."""
        return [(update * self._at_once + each) % scenarios for each in range(self._at_once)]

    def _require_sound(self, weights: Iterable[Any]) -> None:
        """For an update's weights, before they replace the state."""
        if not all(np.all(np.abs(each) < _LARGEST_WEIGHT) for each in weights):
            raise DivergedError(
                f"Training diverged in the update after frame {self.steps:,}: its weights are NaN or huge. Lower "
                "learning_rate, or look for such a reward or observation from a wrapper."
            )

    def _penalty_step(self, scenarios: int) -> float:
        return min(self.recipe.penalty_rise * scenarios / self._at_once / self._updates, self.recipe.penalty_step)


def with_point(state: dict[str, Any], point: CurvePoint | None) -> dict[str, Any]:
    """A state keeps its curve as an array."""
    rows = np.array([point] if point else [], np.float64).reshape(-1, len(CurvePoint._fields))
    return state | {"curve": np.concatenate([state["curve"], rows]) if "curve" in state else rows}
