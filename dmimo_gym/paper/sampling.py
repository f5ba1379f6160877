"""Samples of channels and of subsets' rates, for calibration. They come from a seed that nothing else uses."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats, Floats32, Ints
from dmimo_gym.compiled.jit import lane_kernel_variants
from dmimo_gym.compiled.lanes import by_copy, fill, write_column
from dmimo_gym.compiled.vector_types import complexes, floats
from dmimo_gym.core.seeding import Purpose, first_seed
from dmimo_gym.core.simulator import copies_in
from dmimo_gym.core.task import Task
from dmimo_gym.paper.capacity import stream_gains
from dmimo_gym.paper.env import PaperSimulator
from dmimo_gym.paper.ranking import solo_nats
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.state import Frames, Network, Scratch, bytes_per_block, switch_on

_MOST_COPIES, _MEMORY_BYTES = 1000, 50 * 2**20
_STANDARD_LOAD_KBPS = 1000.0


class Subsets(NamedTuple):
    members: Bools  # (subsets, K) by rank in the ranking
    size: Ints  # (subsets,) the number of stations whose power the subset has


def tabulate_subsets(simulator: PaperSimulator, subsets: Subsets) -> tuple[Floats32, Floats32]:
    """For each copy's frame: the users' rates alone (copies, subsets, U), and the stream gains (copies, subsets, N).

    N is zero where block diagonalisation is not available.
    """
    network, copies, count = simulator.network, simulator.copies, len(subsets.size)
    users, rows = len(network.priority), len(network.amplitude) if network.multi_user else 0
    rate, gain = np.empty((copies, count * users), np.float32), np.empty((copies, count * rows), np.float32)
    _tabulate(simulator.variant)(network, simulator.frames, simulator.scratches[0], subsets, rate, gain)
    return rate.reshape(copies, count, users), gain.reshape(copies, count, rows)


@lane_kernel_variants
def _tabulate(
    network: Network, frames: Frames, scratch: Scratch, subsets: Subsets, rate: Floats32, gain: Floats32
) -> None:
    users, rows = len(scratch.rate), len(scratch.stream_gain)
    for block in range(len(frames.key)):
        for subset in range(len(subsets.size)):
            fill(scratch.total, complexes(0.0, 0.0))
            antennas = floats(0.0)
            for rank in range(subsets.members.shape[1]):
                if subsets.members[subset, rank]:
                    antennas += switch_on(network, frames.gram[block], frames.order[block, rank], scratch.total)
            for user in range(users):
                nats = solo_nats(network, scratch.total, user, subsets.size[subset], antennas, scratch.algebra)
                write_column(rate, block, subset * users + user, nats * network.loads_per_nat[user])
            if network.multi_user:
                stream_gains(scratch.total, network.user_rows, antennas, scratch.algebra, scratch.stream_gain)
                for row in range(rows):
                    write_column(gain, block, subset * rows + row, scratch.stream_gain[row])


class SampledFrames:
    """A batch of frames, to be read only."""

    def __init__(self, simulator: PaperSimulator) -> None:
        self._simulator = simulator

    def observations(self) -> Floats32:
        return self._simulator.observations()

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
    recording = task.scenario_as(Scenario).channels
    frames = min(frames, recording.frames) if recording else frames
    steps = math.ceil(frames / min(_MOST_COPIES, copies_in(_MEMORY_BYTES, bytes_per_block(task.scenario_as(Scenario)))))
    simulator = PaperSimulator(task, frames // steps, priority=priority)
    batch, seed = SampledFrames(simulator), first_seed(Purpose.CALIBRATION)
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
    simulator = PaperSimulator(task, count)
    seed = first_seed(Purpose.CALIBRATION, index + 1)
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
