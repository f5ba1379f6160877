"""Channels for calibration, from a seed that nothing else uses."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dmimo_gym.arrays import Complexes, Floats, Floats32
from dmimo_gym.compiled.lanes import by_copy
from dmimo_gym.envs.families import copies_that_fit
from dmimo_gym.envs.paper.observations import PaperObserver
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.scenario.tasks import Task
from dmimo_gym.seeding import Purpose, first_seed
from dmimo_gym.simulator.paper.priority import user_priority
from dmimo_gym.simulator.paper.simulator import PaperSimulator
from dmimo_gym.toolkit.subsets import Subsets, tabulate_subsets

__all__ = ["SampledFrames", "Subsets", "sample_frames", "sample_windows", "split_load", "user_priority"]

_MOST_COPIES, _MEMORY_BYTES = 1000, 50 * 2**20
_STANDARD_LOAD_KBPS = 1000.0


class SampledFrames:
    """A batch of frames, to be read only."""

    def __init__(self, task: Task, simulator: PaperSimulator) -> None:
        self._simulator, self._observer = simulator, PaperObserver(task, simulator)

    def observations(self) -> Floats32:
        return self._observer.observe()

    def channels(self) -> Complexes:
        return self._simulator.channels()

    def top_rates(self) -> tuple[Floats32, Floats32]:
        """`subset_rates` of the top 1, 2, ... stations."""
        frames, copies = self._simulator.frames, self._simulator.copies
        rate, gain = (by_copy(each, copies).astype(np.float32) for each in (frames.solo_rate, frames.stream_gain))
        return rate, gain

    def subset_rates(self, subsets: Subsets) -> tuple[Floats32, Floats32]:
        """Each user's rate alone (frames, subsets, U), and the stream gains (frames, subsets, N). N is 0 for one."""
        return tabulate_subsets(self._simulator, subsets)


def sample_frames(task: Task, frames: int, priority: Sequence[int] | None = None) -> Iterator["SampledFrames"]:
    """About `frames` independent frames, in batches. A batch is valid until the next one is drawn."""
    recording = task.paper.channels
    frames = min(frames, recording.frames) if recording else frames
    steps = math.ceil(frames / min(_MOST_COPIES, copies_that_fit(task.paper, _MEMORY_BYTES)))
    simulator = PaperSimulator(task.paper, frames // steps, task.multi_user, priority)
    batch, seed = SampledFrames(task, simulator), first_seed(Purpose.CALIBRATION)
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
        yield batch


def sample_windows(task: Task, count: int, length: int, subsets: Subsets, index: int) -> tuple[Floats32, Floats32]:
    """`subset_rates` of `count` independent runs of `length` consecutive frames, one run after another.

    Each `index` gives other runs.
    """
    simulator, seed = PaperSimulator(task.paper, count, task.multi_user), first_seed(Purpose.CALIBRATION, index + 1)
    simulator.seed(range(seed, seed + count))
    simulator.restart(steady_state=True)
    rate, gain = (
        np.empty((count, length, *table.shape[1:]), np.float32) for table in tabulate_subsets(simulator, subsets)
    )
    for frame in range(length):
        rate[:, frame], gain[:, frame] = tabulate_subsets(simulator, subsets)
        simulator.step()
    return rate.reshape(count * length, *rate.shape[2:]), gain.reshape(count * length, *gain.shape[2:])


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
        arrivals=None,
        fading="gauss-markov",  # A sample's frames are independent, so the models agree, and this one is quicker.
    )
    return radio, _STANDARD_LOAD_KBPS / np.array(scenario.load_kbps)
