"""Trial runs, with which a baseline tunes itself on channels that evaluation never uses."""

import warnings

import numpy as np

from dmimo_gym import Report
from dmimo_gym.arrays import Floats
from dmimo_gym.envs import native_copies
from dmimo_gym.evaluation import Policy, measure
from dmimo_gym.scenario import Task, derived
from dmimo_gym.seeding import Purpose, first_seed

_PILOT_FRAMES = 32_000
# A run with this many times the target needs no second look.
_CLEAR_MISS = 30.0
# Frames of a second look, and of the longest, for a scenario of the paper's size. A channel's memory makes
# violations come in fewer, longer runs.
_FRAMES, _FRAMES_WITH_MEMORY, _MOST_FRAMES, _PAPER_SIZE = 400_000, 2_000_000, 8_000_000, 6 * 3**2
_SMALLEST_SIZE = 0.2  # One user's frames are that much quicker.


def lateness(report: Report, task: Task) -> Floats:
    """For each user, the worse of its violation rate and its late share, over its target."""
    return np.asarray(np.maximum(report.violation_rate, report.late_share) / task.scenario.violation_prob)


def trial_run(policy: Policy, task: Task, accepted: float, extend: bool = True) -> Report:
    """With `extend`, the run grows within a budget, until it shows the target met or `lateness` passes `accepted`."""
    scenario, env, seed = task.scenario, native_copies(task, 1), first_seed(Purpose.TRIAL)
    report = measure(policy, env, _PILOT_FRAMES, seed)
    if np.any(lateness(report, task) > _CLEAR_MISS):
        return report
    size = max(len(scenario.station_antennas) * len(scenario.load_kbps) ** 2 / _PAPER_SIZE, _SMALLEST_SIZE)
    frames = int((_FRAMES_WITH_MEMORY if derived.channel_memory_frames(scenario) > 1 else _FRAMES) / max(size, 1))
    most = min(int(_MOST_FRAMES / size), 3 * (derived.replay_frames(scenario) or _MOST_FRAMES * 10))
    while True:
        if frames > _PILOT_FRAMES:
            report = measure(policy, env, frames, seed)
        if not extend or report.verdict == "meets" or np.any(lateness(report, task) > accepted) or frames >= most:
            return report
        frames = min(int(frames * np.clip(1.5 * _upper_end(report, task), 2, 8)), most)


def warn_unless_shown(name: str, trial: Report, task: Task) -> None:
    if trial.verdict != "meets":
        warnings.warn(
            f"{name} could not show that it meets its target: after {trial.frames:,} frames of trials, "
            f"it may still be late {_upper_end(trial, task):.2g} times as often as allowed. "
            "Check it with evaluate, on more frames.",
            stacklevel=3,
        )


def _upper_end(report: Report, task: Task) -> float:
    ends = report.violation_ci[:, 1], report.late_share_ci[:, 1]
    return float(np.max(np.divide(ends, task.scenario.violation_prob)))
