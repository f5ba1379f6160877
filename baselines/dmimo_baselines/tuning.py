"""How every rule tunes itself: it takes the cheapest safety margin that trial runs show to meet the target.

A rule's margin can be any number, and one more unit about halves its late data. All trials meet the same channels,
which evaluation never uses.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmimo_gym import Report
from dmimo_gym.arrays import Floats
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.copies import native_copies
from dmimo_gym.evaluation.measurement import Settings, measure
from dmimo_gym.evaluation.policies import Policy
from dmimo_gym.evaluation.report import target_used

# As shares of the target: what the search aims at, and the range in which it stops.
_AIM, _ENOUGH, _MOST_USED = 0.62, 0.53, 0.72
_LOOKS_SAFE, _LOOKS_LATE = 0.1, 1.4  # Beyond these, a glance is enough to go on.
_CLEAR_MISS = 3.0
_TRUSTED_UNSHOWN = 0.3  # Where even the longest trial is too short to show the target met.
_ROOM = 1.25  # An evaluation on other channels must show it too, so the interval counts as this much wider.
_LEAST_STEP, _USUAL_STEP, _MOST_MARGINS, _MOST_LONG_TRIALS = 0.2, 1.5, 14, 5
_LEAST_SAVING = 0.001  # A margin that saves less than this share of the cost is not worth its risk.


class TrialFrames(NamedTuple):
    glance: int
    usual: int
    longest: int  # A trial grows up to this while it is undecided.


def lateness(report: Report, task: Task) -> Floats:
    """For each user, the share of its target that it uses, in frames, data or packets."""
    return target_used(vars(report), task.scenario.violation_prob)


def mean_cost(report: Report, task: Task) -> float:
    return float(getattr(report, task.scenario.cost))


def trial_run(policy: Policy, task: Task, frames: int) -> Report:
    # Where frames are independent, a short warm-up is enough. That allows more copies, which are several times quicker.
    settings = Settings() if task.scenario.channel_memory_frames > 1 else Settings(shortest_warm_up=100)
    return measure(policy, native_copies(task, 1), frames, first_seed(Purpose.TRIAL), settings)


def is_clear_miss(report: Report, task: Task) -> bool:
    return report.verdict == "misses" and bool(lateness(report, task).max() > _CLEAR_MISS)


def is_trusted(report: Report, task: Task) -> bool:
    """For a trial that has run as long as it may."""
    return _is_shown(report, task) or (report.verdict != "misses" and lateness(report, task).max() < _TRUSTED_UNSHOWN)


def warn_unless_shown(name: str, trial: Report, task: Task) -> None:
    if trial.verdict != "meets":
        warnings.warn(
            f"{name} could not show that it meets its target: after {trial.frames:,} frames of trials, "
            f"it may still be late {_upper_ends(trial, task).max():.2g} times as often as allowed. "
            "Check it with evaluate, on more frames.",
            stacklevel=3,
        )


def _upper_ends(report: Report, task: Task) -> Floats:
    return target_used(vars(report), task.scenario.violation_prob, at_most=True)


def _is_shown(report: Report, task: Task) -> bool:
    used = lateness(report, task)
    with_room = used + _ROOM * (_upper_ends(report, task) - used)
    return report.verdict == "meets" and bool(used.max() <= _MOST_USED and with_room.max() <= 1)


class MarginSearch:
    """Glances at each margin give its cost, and say where to look next. Only a long trial can show the target met."""

    def __init__(self, task: Task, policy_at: Callable[[float], Policy], frames: TrialFrames) -> None:
        self._task, self._policy_at, self._frames = task, policy_at, frames
        self._costs: dict[float, float] = {}  # All from glances, so that they differ by the margin alone.
        self._reports: dict[float, Report] = {}  # The longest of each.
        self._decided: set[float] = set()

    def cheapest(self, least: float, most: float, start: float = 0.0) -> tuple[float, Report]:
        """The cheapest margin that meets the target, or else the one that is late least; and its trial."""
        margin: float | None = start
        while True:
            if margin is not None:
                self._look_at(margin)
            elif (best := self._best()) in self._decided:
                return best, self._reports[best]
            else:
                self.decide(best)
            margin = self._next(least, most)

    def decide(self, margin: float) -> Report:
        """A trial that is as long as it takes, within the budget."""
        report, frames = self._glance(margin), self._frames.usual
        while margin not in self._decided:
            if frames > report.frames:
                report = self._reports[margin] = trial_run(self._policy_at(margin), self._task, frames)
            if _is_shown(report, self._task) or self._used(margin) > _MOST_USED or frames >= self._frames.longest:
                self._decided.add(margin)
            frames = min(int(frames * np.clip(1.7 * _upper_ends(report, self._task).max(), 2, 8)), self._frames.longest)
        return report

    def _glance(self, margin: float) -> Report:
        if margin not in self._reports:
            report = self._reports[margin] = trial_run(self._policy_at(margin), self._task, self._frames.glance)
            self._costs[margin] = mean_cost(report, self._task)
            if is_clear_miss(report, self._task):
                self._decided.add(margin)
        return self._reports[margin]

    def _look_at(self, margin: float) -> None:
        self._glance(margin)
        if _LOOKS_SAFE < self._used(margin) < _LOOKS_LATE and (not self._safe() or self._saves(margin, self._best())):
            self.decide(margin)

    def _next(self, least: float, most: float) -> float | None:
        """None when no other margin is worth a trial."""
        safe, tried = self._safe(), len(self._reports)
        step = max(_USUAL_STEP, np.ptp(list(self._reports)))  # It grows until the target is bracketed.
        if not safe:
            highest = max(self._reports)
            rise = float(np.clip(np.log2(max(self._used(highest), 1e-3) / _AIM), _LEAST_STEP * tried, step))
            return None if highest >= most else min(highest + rise, most)
        lowest, long_trials = safe[-1], sum(each.frames >= self._frames.usual for each in self._reports.values())
        if (
            self._used(lowest) > _ENOUGH
            or lowest <= least
            or tried >= _MOST_MARGINS
            or long_trials >= _MOST_LONG_TRIALS
        ):
            return None
        fall = float(np.clip(np.log2(_AIM / max(self._used(lowest), 1e-3)), _LEAST_STEP, step))
        if (unsafe := max((each for each in self._reports if each < lowest), default=None)) is None:
            return max(lowest - fall, least)
        # Less margin does not always save anything: a queue that is left to grow must be cleared in haste.
        if lowest - unsafe < 2 * _LEAST_STEP or not self._saves(unsafe, self._best()):
            return None
        return lowest - fall if lowest - fall > unsafe + _LEAST_STEP else (lowest + unsafe) / 2

    def _best(self) -> float:
        if not (safe := self._safe()):
            return min(self._reports, key=self._used)
        return functools.reduce(lambda best, lower: lower if self._saves(lower, best) else best, safe)

    def _safe(self) -> list[float]:
        """The margins that are trusted, or that look safe at a glance. The highest comes first."""
        return [
            margin
            for margin, report in sorted(self._reports.items(), reverse=True)
            if (is_trusted(report, self._task) if margin in self._decided else self._used(margin) <= _LOOKS_SAFE)
        ]

    def _saves(self, margin: float, other: float) -> bool:
        return self._costs[margin] < (1 - _LEAST_SAVING) * self._costs[other]

    def _used(self, margin: float) -> float:
        return float(lateness(self._reports[margin], self._task).max())
