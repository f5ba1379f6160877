"""Trial runs, with which a baseline tunes itself on channels that evaluation never uses."""

import numpy as np

from dmimo_gym import Report, units
from dmimo_gym.envs.copies import native_copies
from dmimo_gym.envs.task import Task
from dmimo_gym.evaluation.policy import Policy
from dmimo_gym.evaluation.rollout import measure
from dmimo_gym.seeding import Purpose, first_seed

_GLANCE_FRAMES = 32_000
# A run with this many times the target needs no second look.
_HOPELESS = 30.0
# Frames of a second look, for a scenario of the paper's size. A channel's memory makes violations come in
# fewer, longer runs.
_FRAMES, _FRAMES_WITH_MEMORY, _PAPER_SIZE = 400_000, 2_000_000, 6 * 3**2


def trial_run(policy: Policy, task: Task) -> Report:
    scenario, env, seed = task.scenario, native_copies(task, 1), first_seed(Purpose.TRIAL)
    glance = measure(policy, env, _GLANCE_FRAMES, seed)
    size = max(len(scenario.stations) * len(scenario.users) ** 2 / _PAPER_SIZE, 1)
    channel_has_memory = units.channel_memory_frames(scenario) > 1
    frames = int((_FRAMES_WITH_MEMORY if channel_has_memory else _FRAMES) / size)
    if frames <= _GLANCE_FRAMES or np.any(glance.violation_rate > _HOPELESS * np.array(scenario.violation_prob)):
        return glance
    return measure(policy, env, frames, seed)
