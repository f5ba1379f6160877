"""Find a rule's cheapest setting that meets the target, in trial runs on layouts that evaluation never uses."""

import functools
from collections.abc import Callable

import numpy as np

from dmimo_baselines.errors import InfeasibleError, format_loads
from dmimo_baselines.trial import lateness, warn_unless_shown
from dmimo_gym import Report
from dmimo_gym.envs import native_copies
from dmimo_gym.evaluation import Policy, measure
from dmimo_gym.scenario import Task
from dmimo_gym.seeding import Purpose, first_seed

# For the default's size and target. The last run must show the target met, with this share of it to spare.
_SHORT_FRAMES, _LONG_FRAMES, _ACCEPTED = 40_000, 500_000, 0.6
_ROOM_FOR_A_SETTING = 0.6  # Under this share of what is accepted, the setting below is tried too.
_DEFAULT_LINKS, _DEFAULT_TARGET, _MOST_SCALE = 128, 1e-3, 6.0


def short_trial(policy: Policy, task: Task) -> Report:
    return _trial(policy, task, _SHORT_FRAMES)


def _trial(policy: Policy, task: Task, frames: int) -> Report:
    scenario = task.scenario
    size = max(len(scenario.station_antennas) * len(scenario.load_kbps) / _DEFAULT_LINKS, 1.0)
    scale = np.clip(_DEFAULT_TARGET / min(scenario.violation_prob), 0.25, _MOST_SCALE) / size**0.5
    return measure(policy, native_copies(task, 1), int(frames * scale), first_seed(Purpose.TRIAL))


def _is_safe(trial: Report, excess: float) -> bool:
    return excess <= 1 and (trial.verdict == "meets" or excess < 0.5)


def cheapest_setting(name: str, task: Task, settings: int, usual: int, policy_at: Callable[[int], Policy]) -> int:
    """The lowest setting that meets the target, of `settings` ever safer ones.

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
    if lateness(report, task).max() > 1:
        raise InfeasibleError(
            f"load_kbps={format_loads(task.scenario.load_kbps)} is more than {name} can "
            "carry at this delay target: at its "
            f"safest, it is late in {report.violation_rate.max():.1e} of the frames. Lower the load, or add stations."
        )
    warn_unless_shown(name, report, task)
    return setting
