"""Trial runs, with which a baseline tunes itself on channels that evaluation never uses."""

import numpy as np

from dmimo_gym import Report
from dmimo_gym.envs import native_copies
from dmimo_gym.evaluation import Policy, measure
from dmimo_gym.scenario import Task, derived
from dmimo_gym.seeding import Purpose, first_seed

_PILOT_FRAMES = 32_000
# A run with this many times the target needs no second look.
_CLEAR_MISS = 30.0
# Frames of a second look, for a scenario of the paper's size. A channel's memory makes violations come in
# fewer, longer runs.
_FRAMES, _FRAMES_WITH_MEMORY, _PAPER_SIZE = 400_000, 2_000_000, 6 * 3**2


def trial_run(policy: Policy, task: Task) -> Report:
    scenario, env, seed = task.scenario, native_copies(task, 1), first_seed(Purpose.TRIAL)
    pilot = measure(policy, env, _PILOT_FRAMES, seed)
    size = max(len(scenario.stations) * len(scenario.users) ** 2 / _PAPER_SIZE, 1)
    channel_has_memory = derived.channel_memory_frames(scenario) > 1
    frames = int((_FRAMES_WITH_MEMORY if channel_has_memory else _FRAMES) / size)
    if frames <= _PILOT_FRAMES or np.any(pilot.violation_rate > _CLEAR_MISS * np.array(scenario.violation_prob)):
        return pilot
    return measure(policy, env, frames, seed)
