"""What every simulator does: seed its copies, count their frames, and split the work over threads."""

import contextlib
import functools
import itertools
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats32, Ints
from dmimo_gym.compiled.jit import lane_kernel, writable
from dmimo_gym.compiled.lanes import LaneArray, blocks_for, by_copy, lane_zeros, read_column
from dmimo_gym.compiled.vector_types import FLOAT_LANES, WIDTH, WORD_LANES, where, words
from dmimo_gym.core.calls import AnyOutcome, Calls, Move
from dmimo_gym.core.packets import table_entries
from dmimo_gym.core.queues import DROP_BOUNDS, Traffic
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.core.seeding import stream_key
from dmimo_gym.core.task import Task

MAX_THREADS = 256

_ASSUMED_BYTES, _BYTES_AN_ENTRY, _BYTES_A_COPY = 16 * 2**30, 32, 500
_CONTROL_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class Simulator(ABC):
    """Independent copies of one scenario. Call `seed` and `restart`, then set the control and `step`."""

    control: Any  # What the action sets.

    def __init__(self, copies: int, traffic: Traffic, observation_size: int, threads: int) -> None:
        self.copies, self.traffic, self._observation_size = copies, traffic, observation_size
        self.key = lane_zeros(blocks_for(copies), WORD_LANES)
        self.number = lane_zeros(blocks_for(copies), WORD_LANES)  # Of the frame, counted from 1 after seeding.
        self.parts = split_blocks(blocks_for(copies), threads)
        self._everyone_steps = np.full((copies, 1), Move.STEP.value)

    @abstractmethod
    def new_outcome(self) -> AnyOutcome:
        """All zeros."""

    def outcome_of_a_reset(self) -> AnyOutcome:
        """No frame was served, so it shows only how things stand."""
        return self.new_outcome()

    def info_of(self, outcome: AnyOutcome) -> dict[str, Any]:
        """Views of its arrays, by their names in the info."""
        return dict(zip(outcome._fields[1:], outcome[1:], strict=True))

    @abstractmethod
    def channels(self) -> Complexes:
        """H of the next frame, shape (copies, user antennas, station antennas)."""

    @abstractmethod
    def frame(self, calls: Calls) -> None:
        """Add the calls that serve this frame, make the next one ready, and observe it."""

    @abstractmethod
    def observe(self, calls: Calls) -> None:
        """Add the calls that write the observations."""

    def seed(self, seeds: Sequence[int | None]) -> None:
        """Start each copy's channels anew from its seed. None leaves a copy's stream as it is."""
        keys = {copy: stream_key(seed) for copy, seed in enumerate(seeds) if seed is not None}
        for copy, key in keys.items():
            self.key["lanes"][divmod(copy, WIDTH)] = key
            self.number["lanes"][divmod(copy, WIDTH)] = 0

    def restart(
        self, chosen: Bools | None = None, steady_state: bool = False, observations: Floats32 | None = None
    ) -> None:
        """Empty the queues of the `chosen` copies, or of all, and draw a frame unrelated to the last.

        Walkers start at home after `seed`, and otherwise go on. `steady_state` puts them where a long walk would.
        """
        chosen = np.ones(self.copies, np.bool_) if chosen is None else chosen
        self.traffic.empty(chosen)
        moves = np.where(self.frame_numbers() == 0, Move.HOME.value, Move.RESTART.value)
        if steady_state:
            moves[:] = Move.SCATTER.value
        self._advance(np.where(chosen, moves, Move.STAY.value)[:, None], None, observations)

    def step(self, restarting: Bools | None = None, observations: Floats32 | None = None) -> AnyOutcome:
        """Serve each copy's frame and draw its next. The `restarting` copies restart instead."""
        moves, outcome = self._everyone_steps, self.new_outcome()
        if restarting is not None:
            self.traffic.empty(restarting)
            moves = np.where(restarting, Move.RESTART.value, Move.STEP.value)[:, None]
        self._advance(moves, outcome, observations)
        return outcome

    def step_calls(self, outcome: AnyOutcome, observations: Floats32) -> Calls:
        """The calls of a plain `step` on one thread. They can be run for step after step."""
        self.frame(calls := Calls(0, (0, len(self.key)), self._everyone_steps, outcome, observations))
        return calls

    def new_observations(self) -> Floats32:
        return np.empty((self.copies, self._observation_size), np.float32)

    def observations(self) -> Floats32:
        """Those of the frames as they stand."""
        observations = self.new_observations()
        self.observe(calls := Calls(0, (0, len(self.key)), self._everyone_steps, None, observations))
        calls.run()
        return observations

    def is_quiet(self) -> Bools:
        """Whether each copy's episode lies in the quietest quarter of a day's hours."""
        return np.zeros(self.copies, np.bool_)

    def frame_numbers(self) -> Ints:
        """Each copy's frames since it was seeded."""
        return by_copy(self.number, self.copies).astype(np.int64)

    def _advance(self, moves: Ints, outcome: AnyOutcome | None, observations: Floats32 | None) -> None:
        def run(part: int) -> None:
            self.frame(calls := Calls(part, self.parts[part], moves, outcome, observations))
            calls.run()

        if len(self.parts) == 1:
            run(0)
        else:
            run_parts(run, len(self.parts))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


@lane_kernel
def count_frames(first: int, end: int, number: LaneArray, moves: Ints) -> None:
    for block in range(first, end):
        number[block] += where(read_column(moves, block, 0) == Move.STAY.value, words(0), 1)


def split_blocks(blocks: int, threads: int) -> list[tuple[int, int]]:
    """The first block and the end of each thread's part."""
    parts = min(threads, blocks)
    return list(itertools.pairwise(blocks * part // parts for part in range(parts + 1)))


def run_parts(work: Callable[[int], None], parts: int) -> None:
    """Call `work` with each part's index. The calling thread takes the first."""
    pool = _pool(os.getpid())
    others = [pool.submit(work, part) for part in range(1, parts)]
    try:
        work(0)
    finally:
        wait(others)
    for other in others:
        other.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because threads do not survive a fork. Threads start only as they are needed."""
    return ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="dmimo")


def queue_bytes_per_block(scenario: BaseScenario) -> int:
    ages = int(DROP_BOUNDS * scenario.delay_frames.max()) + 1 if scenario.has_packets else 0
    return ages * scenario.user_count * FLOAT_LANES.itemsize


def copies_in(memory_bytes: int, bytes_per_block: int) -> int:
    """At least one block."""
    return WIDTH * max(memory_bytes // bytes_per_block, 1)


def check_memory(task: Task, copies: int, state_bytes: float, sizes: str, workspace_bytes: int = 0) -> float:
    """Returns the bytes needed. `state_bytes` are the family's own for each copy, with a step's temporary ones."""
    scenario = task.scenario
    ages = queue_bytes_per_block(scenario) // FLOAT_LANES.itemsize
    # A batched space has bounds for every entry, and a step's results live beside those of the step before.
    spaces = _BYTES_AN_ENTRY * sum(math.prod(each.shape or ()) for each in (task.observation_space, task.action_space))
    shared = spaces + ages * (12 + 8 * table_entries(scenario)) + 200 * scenario.user_count + _BYTES_A_COPY
    needed = WIDTH * blocks_for(copies) * (state_bytes + shared) + workspace_bytes
    require_memory(needed, copies, sizes)
    return needed


def require_memory(needed: float, copies: int, sizes: str) -> None:
    if needed > (available := available_bytes()):
        raise ValueError(
            f"num_envs={copies} with {sizes} needs about {needed / 2**30:,.1f} GiB, and this process may use "
            f"{available / 2**30:.1f} GiB. Lower num_envs, or those sizes."
        )


def available_bytes() -> int:
    """The machine's memory, or the lower limit of a container or a batch job."""
    try:
        import resource

        page, addresses = os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]
        limits = [page * os.sysconf("SC_PHYS_PAGES")]
        if addresses > 0:  # The libraries alone take gigabytes of these.
            limits.append(max(addresses - page * _mapped_pages(), 1))
    except (ImportError, AttributeError, ValueError):  # Windows has neither.
        limits = [_ASSUMED_BYTES]
    for path in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def _mapped_pages() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[0])
    except OSError:
        return 0


def _limit_files() -> list[Path]:
    """Those of this process's control group and of all above it, in both versions of the interface."""
    try:
        entries = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return []
    files = []
    for _, controllers, group in entries:
        if not controllers or "memory" in controllers.split(","):
            root, name = (
                (_CONTROL_GROUPS / "memory", "memory.limit_in_bytes")
                if controllers
                else (_CONTROL_GROUPS, "memory.max")
            )
            files += [root / folder / name for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents)]
    return files
