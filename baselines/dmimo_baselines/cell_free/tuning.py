"""What the tuned cell-free rules share: the length of their trials, the parts of a day, and the last resorts."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import InfeasibleError, format_loads
from dmimo_baselines.cache import remembered
from dmimo_baselines.cell_free.simple import AlwaysOn, CellFreeBaseline, NearestStation
from dmimo_baselines.tuning import (
    MarginSearch,
    TrialFrames,
    is_clear_miss,
    is_trusted,
    lateness,
    mean_cost,
    trial_run,
    warn_unless_shown,
)
from dmimo_gym import Report
from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.copies import native_copies
from dmimo_gym.evaluation.policies import Policy

# For the default's size and target.
_TRIAL_FRAMES, _GLANCES = 500_000, 8
_DEFAULT_LINKS, _DEFAULT_USERS, _DEFAULT_TARGET, _MOST_SCALE = 128, 8, 1e-3, 6.0
_FEWEST_PRESENT = 0.25  # Of the user slots. An emptier network is no quicker to run.
_TRADE_OFF_STEPS = (-1.5, -0.75, 0, 0.75, 1.5)  # From the margin that a rule chose, for a plot.
_STAND_INS = {each.name: each for each in (NearestStation, AlwaysOn)}


def parts_of_the_day(task: Task) -> list[tuple[float, Task]]:
    """The parts of the day that must each meet the target, the quiet one first, with their shares of the time."""
    if not task.scenario.spans_the_day:
        return [(1.0, task)]
    scenario = task.scenario_as(CellFreeScenario)
    activities, quiet = scenario.activities.ravel(), scenario.quiet_slots
    parts = [activities[mask] for mask in (quiet, ~quiet) if activities[mask].any()]
    return [(len(part) / len(activities), task.with_options(activity=part.tolist())) for part in parts] or [(1.0, task)]


def most_quiet_activity(task: Task) -> float:
    """-1 where the day has no quiet part."""
    *quiet, _ = parts_of_the_day(task)
    return float(quiet[0][1].scenario_as(CellFreeScenario).activities.max()) if quiet else -1.0


def cell_free_trial_frames(task: Task) -> TrialFrames:
    """Enough to show the target met, as far as the network's size allows."""
    scenario = task.scenario_as(CellFreeScenario)
    fewest_pooled = np.bincount(scenario.user_classes).min()
    needed = _DEFAULT_TARGET / min(scenario.violation_prob) * _DEFAULT_USERS / fewest_pooled
    present = max(scenario.activities.mean(), _FEWEST_PRESENT) if scenario.stay_s else 1.0
    affordable = 1.5 * _DEFAULT_LINKS / (scenario.station_count * scenario.user_count * present)
    frames = int(_TRIAL_FRAMES * np.clip(min(needed, affordable), 0.15, _MOST_SCALE))
    return TrialFrames(frames // _GLANCES, frames, frames)


def margin_search(task: Task, policy_at: Callable[[float], Policy]) -> MarginSearch:
    return MarginSearch(task, policy_at, cell_free_trial_frames(task))


class Found(NamedTuple):
    setting: Any  # The safety margin: a number, or an array with one for each part of the day.
    task: Task  # The part of the day that decided.
    trial: Report
    must_beat_nearest: bool


class TunedBaseline(CellFreeBaseline):
    """A rule whose setting is a safety margin, which trades power for late data."""

    _needs_target = True
    _setting: Any
    _stand_in: CellFreeBaseline | None = None

    @abstractmethod
    def _search(self) -> Found: ...

    @abstractmethod
    def _at(self, setting: Any) -> Self: ...

    @abstractmethod
    def _decide(self, observations: Floats32) -> NDArray[Any]: ...

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        return (self._stand_in._act(observations, state)[0] if self._stand_in else self._decide(observations)), None

    def _tune(self) -> None:
        found = remembered(type(self), self._task, lambda: self._checked(self._search()))
        self._setting = found["setting"][()]
        self._at(self._setting)
        if "stand_in" in found:
            self._stand_in = _STAND_INS[str(found["stand_in"])](native_copies(self._task, 1))

    def _checked(self, found: Found) -> dict[str, Any]:
        """The last settings of every rule are NearestStation and AlwaysOn."""
        setting, task, report, must_beat_nearest = found
        is_late, result = bool(lateness(report, task).max() > 1), dict[str, Any](setting=setting)
        for simple in (NearestStation, AlwaysOn) if is_late else (NearestStation,) if must_beat_nearest else ():
            rule, frames = simple(native_copies(task, 1)), cell_free_trial_frames(task)
            glance = trial_run(rule, task, frames.glance)
            if is_clear_miss(glance, task) or not (is_late or mean_cost(glance, task) < mean_cost(report, task)):
                continue
            trial = trial_run(rule, task, frames.usual)
            if is_trusted(trial, task) or (is_late and lateness(trial, task).max() <= 1):
                warnings.warn(
                    f"{self.name} found no setting that beats {rule.name} here, and acts as that.", stacklevel=4
                )
                result["stand_in"], report, is_late = rule.name, trial, False
                break
        if is_late:
            raise InfeasibleError(
                f"{self.name} found no setting that meets the target at "
                f"load_kbps={format_loads(task.scenario.load_kbps)}"
                f": at its best, it is late {lateness(report, task).max():.2g} times as often as allowed. "
                "NearestStation and AlwaysOn miss it too, though another policy might not."
            )
        warn_unless_shown(self.name, report, task)
        return result

    def _neighbours(self) -> list[Policy]:
        steps = () if self._stand_in or not hasattr(self, "_setting") else _TRADE_OFF_STEPS
        return [copy.copy(self)._at(self._setting + step) for step in steps]
