"""Find a rule's cheapest setting that meets the target, in trial runs on layouts that evaluation never uses."""

import copy
import functools
import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import InfeasibleError, format_loads
from dmimo_baselines.cell_free.simple import AlwaysOn, CellFreeBaseline, NearestStation
from dmimo_baselines.tuning import lateness, remembered, warn_unless_shown
from dmimo_gym import Report
from dmimo_gym.arrays import Floats32
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.copies import native_copies
from dmimo_gym.evaluation.measurement import measure
from dmimo_gym.evaluation.policies import Policy

# For the default's size and target. The last run must show the target met, with this share of it to spare.
_SHORT_FRAMES, _LONG_FRAMES, _ACCEPTED = 40_000, 500_000, 0.6
_ROOM_FOR_A_SETTING = 0.6  # Under this share of what is accepted, the setting below is tried too.
_DEFAULT_LINKS, _DEFAULT_TARGET, _MOST_SCALE = 128, 1e-3, 6.0
_DEFAULT_USERS = 8
_FEWEST_PRESENT = 0.25  # Of the user slots. An emptier network is no quicker to run.
# As shares of the target: what `cheapest_safety_margin` aims at, and the range in which it stops.
_AIM, _ENOUGH, _MOST_USED = 0.62, 0.53, 0.72
_CLEARLY_SAFE, _CLEAR_MISS = 0.1, 3.0  # Beyond these, a short trial is enough.
_LEAST_MARGIN, _MOST_MARGIN, _LEAST_STEP, _MOST_TRIALS = -4.0, 10.0, 0.2, 7
_STAND_INS = {each.name: each for each in (NearestStation, AlwaysOn)}


def short_trial(policy: Policy, task: Task) -> Report:
    return _trial(policy, task, _SHORT_FRAMES)


def _trial(policy: Policy, task: Task, frames: int) -> Report:
    scenario = task.scenario
    size = max(scenario.station_count * scenario.user_count / _DEFAULT_LINKS, 1.0)
    scale = np.clip(_DEFAULT_TARGET / min(scenario.violation_prob), 0.25, _MOST_SCALE) / size**0.5
    return measure(policy, native_copies(task, 1), int(frames * scale), first_seed(Purpose.TRIAL))


def _is_safe(trial: Report, excess: float) -> bool:
    return excess <= 1 and (trial.verdict == "meets" or excess < 0.5)


def cheapest_setting(task: Task, settings: int, usual: int, policy_at: Callable[[int], Policy]) -> tuple[int, Report]:
    """The lowest setting that meets the target, of `settings` ever safer ones, or else the safest; and its trial.

    Short runs find where to start, and long ones decide, since a few bad layouts cause most violations.
    """

    @functools.cache
    def trial(setting: int, frames: int) -> tuple[Report, float]:
        report = _trial(policy_at(setting), task, frames if setting < settings - 1 else frames // 4)
        return report, float(lateness(report, task).max()) / _ACCEPTED

    low, high, setting = -1, settings - 1, usual
    while high - low > 1:
        low, high = (low, setting) if trial(setting, _SHORT_FRAMES)[1] <= 1 else (setting, high)
        setting = (low + high) // 2
    setting, failed = high, -1
    while True:
        report, excess = trial(setting, _LONG_FRAMES)
        if excess <= 1 and not _is_safe(report, excess):  # A longer look may spare us a dearer setting.
            report, excess = trial(setting, 2 * _LONG_FRAMES)
        if setting < settings - 1 and not _is_safe(report, excess):
            failed, setting = setting, min(setting + max(int(2 * np.log2(excess)), 1), settings - 1)
        elif setting - 1 > failed and excess < _ROOM_FOR_A_SETTING:
            setting -= 1
        else:
            break
    return setting, report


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


def cheapest_safety_margin(
    task: Task, policy_at: Callable[[float], Policy], least: float | None = None
) -> tuple[float, Report]:
    """`cheapest_setting` for a rule whose safety margin can be any number, and halves its violations about once a unit.

    It starts from 0, which was fitted, and so needs few trials. With `least`, it starts there and goes no lower.
    """
    env, frames, seed = native_copies(task, 1), _frames_to_show(task), first_seed(Purpose.TRIAL)
    trials: dict[float, Report] = {}
    margin, unsafe, safe = least or 0.0, _LEAST_MARGIN if least is None else least, _MOST_MARGIN
    for _ in range(_MOST_TRIALS):
        report = measure(policy_at(margin), env, frames // 8, seed)
        if _CLEARLY_SAFE < lateness(report, task).max() < _CLEAR_MISS:
            report = measure(policy_at(margin), env, frames, seed)
        trials[margin], late = report, float(lateness(report, task).max())
        is_safe = _can_be_trusted(report, task)
        unsafe, safe = (unsafe, margin) if is_safe else (margin, safe)
        # Less safety margin does not always save power: a queue that is left to grow must be cleared in haste.
        is_dearer = any(each > margin and _watts(trials[each]) < _watts(report) for each in trials)
        if (is_safe and (late > _ENOUGH or is_dearer)) or safe - unsafe < 2 * _LEAST_STEP:
            break
        step = float(np.clip(np.log2(max(late, 1e-3) / _AIM), -1.5, 2.0))
        margin += min(step, -_LEAST_STEP) if is_safe else max(step, _LEAST_STEP)
        margin = margin if unsafe < margin < safe else (unsafe + safe) / 2
    trusted = [margin for margin, report in trials.items() if _can_be_trusted(report, task)]
    margin = min(
        trusted or trials, key=lambda each: _watts(trials[each]) if trusted else lateness(trials[each], task).max()
    )
    is_short = trials[margin].frames < frames // 2
    return margin, measure(policy_at(margin), env, frames, seed) if is_short else trials[margin]


def _watts(report: Report) -> float:
    return report.power_w or 0.0


def _can_be_trusted(report: Report, task: Task) -> bool:
    late = lateness(report, task).max()
    return bool(late <= _MOST_USED and (report.verdict == "meets" or (report.verdict == "undecided" and late < 0.3)))


def _frames_to_show(task: Task) -> int:
    """Enough to show the target met, as far as the network's size allows."""
    scenario = task.scenario_as(CellFreeScenario)
    fewest_pooled = np.bincount(scenario.user_classes).min()
    needed = _DEFAULT_TARGET / min(scenario.violation_prob) * _DEFAULT_USERS / fewest_pooled
    present = max(scenario.activities.mean(), _FEWEST_PRESENT) if scenario.stay_s else 1.0
    affordable = 1.5 * _DEFAULT_LINKS / (scenario.station_count * scenario.user_count * present)
    return int(_LONG_FRAMES * np.clip(min(needed, affordable), 0.15, _MOST_SCALE))


class Found(NamedTuple):
    setting: Any  # A number, or an array with one for each part of the day.
    task: Task  # The part of the day that decided.
    trial: Report
    must_beat_nearest: bool


class TunedBaseline(CellFreeBaseline):
    """A rule with a setting that trades power for safety. A larger setting is safer."""

    _trade_off_steps: tuple[float, ...]  # From the setting that it chose, for a plot.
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
            rule = simple(native_copies(task, 1))
            glance = short_trial(rule, task)
            if lateness(glance, task).max() > _CLEAR_MISS or not (is_late or _watts(glance) < _watts(report)):
                continue
            if lateness(trial := _trial(rule, task, _LONG_FRAMES), task).max() <= (1 if is_late else _ACCEPTED):
                warnings.warn(
                    f"{self.name} found no setting that beats {rule.name} here, and acts as that.", stacklevel=4
                )
                result["stand_in"], report, is_late = rule.name, trial, False
                break
        if is_late:
            raise InfeasibleError(
                f"{self.name} found no setting that meets the target at "
                f"load_kbps={format_loads(task.scenario.load_kbps)}"
                f": at its best, it is late in {report.violation_rate.max():.1e} of the frames. NearestStation and "
                "AlwaysOn miss it too, though another policy might not."
            )
        warn_unless_shown(self.name, report, task)
        return result

    def _neighbours(self) -> list[Policy]:
        steps = () if self._stand_in or not hasattr(self, "_setting") else self._trade_off_steps
        return [copy.copy(self)._at(self._setting + step) for step in steps]
