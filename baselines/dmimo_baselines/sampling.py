"""Channels for calibration, from a seed that nothing else uses."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats
from dmimo_gym.envs.task import Task
from dmimo_gym.seeding import Purpose, first_seed
from dmimo_gym.simulator.build import copies_that_fit
from dmimo_gym.simulator.core import Simulator

_MOST_COPIES, _MEMORY_BYTES = 1000, 50 * 2**20
_STANDARD_LOAD_KBPS = 1000.0


def sample_frames(task: Task, frames: int, priority: Sequence[int] | None = None) -> Iterator[Simulator]:
    """One simulator, whose copies hold new frames each time, until there have been about `frames` of them."""
    recording = task.scenario.channels
    frames = min(frames, recording.frames) if recording else frames
    steps = math.ceil(frames / min(_MOST_COPIES, copies_that_fit(task.scenario, _MEMORY_BYTES)))
    simulator = Simulator(task.scenario, frames // steps, task.multi_user, priority)
    seed = first_seed(Purpose.CALIBRATION)
    simulator.seed(range(seed, seed + simulator.copies))
    # Each frame of a recording counts once. They are shuffled, so that any part of the sample is typical.
    positions = (
        np.random.default_rng(seed).choice(recording.frames, (steps, simulator.copies), replace=False)
        if recording
        else None
    )
    for step in range(steps):
        if positions is None:
            simulator.restart(steady_state=True)
        else:
            simulator.play(positions[step])
        yield simulator


def split_load(scenario: Scenario) -> tuple[Scenario, Floats]:
    """The scenario with standard traffic, and the factors that turn its rates over the load into ours.

    Scenarios that differ only in load or target can thus share a sample.
    """
    radio = scenario.replace(
        load_kbps=_STANDARD_LOAD_KBPS,
        delay_ms=scenario.frame_ms,
        violation_prob=0.5,
        delay_weight=None,
        packet_bytes=None,
    )
    return radio, _STANDARD_LOAD_KBPS / np.array(scenario.load_kbps)
