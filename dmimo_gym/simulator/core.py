"""What every simulator does: seed its copies, count their frames, keep their queues, and split the work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Ints
from dmimo_gym.compiled.jit import Call, lane_kernel, writable
from dmimo_gym.compiled.lanes import (
    WIDTH,
    WORD_LANES,
    LaneArray,
    blocks_for,
    by_copy,
    lane_zeros,
    read_column,
    where,
    words,
)
from dmimo_gym.seeding import stream_key
from dmimo_gym.simulator.queues import Traffic
from dmimo_gym.simulator.state import Move
from dmimo_gym.simulator.threads import run_parts, split_blocks

# Takes the first block and the end of a part, and gives the calls that read its frames once they are ready.
Reader = Callable[[int, int], Iterable[Call]]
# A named tuple of arrays: the reward, and then the entries of a step's info.
AnyOutcome = Any


def _read_nothing(first: int, end: int) -> Iterable[Call]:
    return ()


def run_calls(calls: Iterable[Call]) -> None:
    for call in calls:
        call()


class Simulator(ABC):
    """Independent copies of one scenario. Call `seed` and `restart`, then set the control and `step`."""

    def __init__(self, copies: int, traffic: Traffic, threads: int) -> None:
        self.copies, self.traffic = copies, traffic
        self.key = lane_zeros(blocks_for(copies), WORD_LANES)
        self.number = lane_zeros(blocks_for(copies), WORD_LANES)  # Of the frame, counted from 1 after seeding.
        self.parts = split_blocks(blocks_for(copies), threads)
        self._everyone_steps = np.full((copies, 1), Move.STEP.value)

    @abstractmethod
    def new_outcome(self) -> AnyOutcome:
        """All zeros."""

    @abstractmethod
    def channels(self) -> Complexes:
        """H of the next frame, shape (copies, user antennas, station antennas)."""

    @abstractmethod
    def _part_calls(self, moves: Ints, outcome: AnyOutcome | None, part: int) -> Iterable[Call]:
        """These serve the part's frames, if there is an `outcome`, and make the next ones ready."""

    def _first_calls(self, moves: Ints) -> Iterable[Call]:
        """These come before those of any part."""
        return ()

    def seed(self, seeds: Sequence[int | None]) -> None:
        """Start each copy's channels anew from its seed. None leaves a copy's stream as it is."""
        keys = {copy: stream_key(seed) for copy, seed in enumerate(seeds) if seed is not None}
        for copy, key in keys.items():
            self.key["lanes"][divmod(copy, WIDTH)] = key
            self.number["lanes"][divmod(copy, WIDTH)] = 0

    def restart(self, chosen: Bools | None = None, steady_state: bool = False, read: Reader = _read_nothing) -> None:
        """Empty the queues of the `chosen` copies, or of all, and draw a frame unrelated to the last.

        Walkers start at home after `seed`, and otherwise go on. `steady_state` puts them where a long walk would.
        """
        chosen = np.ones(self.copies, np.bool_) if chosen is None else chosen
        self.traffic.empty(chosen)
        moves = (
            Move.SCATTER.value
            if steady_state
            else np.where(self.frame_numbers() == 0, Move.HOME.value, Move.RESTART.value)
        )
        self._advance(np.where(chosen, moves, Move.STAY.value)[:, None], None, read)

    def step(self, restarting: Bools | None = None, read: Reader = _read_nothing) -> AnyOutcome:
        """Serve each copy's frame and draw its next. The `restarting` copies restart instead, with a zero outcome."""
        moves, outcome = self._everyone_steps, self.new_outcome()
        if restarting is not None:
            self.traffic.empty(restarting)
            moves = np.where(restarting, Move.RESTART.value, Move.STEP.value)[:, None]
        self._advance(moves, outcome, read)
        return outcome

    def step_calls(self, outcome: AnyOutcome, read: Reader) -> list[Call]:
        """The calls of a plain `step` into `outcome`, on one thread. They can be run for step after step."""
        moves = self._everyone_steps
        parts = (call for part in range(len(self.parts)) for call in self._calls(moves, outcome, read, part))
        return [*self._first_calls(moves), *parts]

    def frame_numbers(self) -> Ints:
        """Each copy's frames since it was seeded."""
        return by_copy(self.number, self.copies).astype(np.int64)

    def _advance(self, moves: Ints, outcome: AnyOutcome | None, read: Reader) -> None:
        run_calls(self._first_calls(moves))
        if len(self.parts) == 1:
            run_calls(self._calls(moves, outcome, read, 0))
        else:
            run_parts(lambda part: run_calls(self._calls(moves, outcome, read, part)), len(self.parts))

    def _calls(self, moves: Ints, outcome: AnyOutcome | None, read: Reader, part: int) -> list[Call]:
        return [*self._part_calls(moves, outcome, part), *read(*self.parts[part])]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))


@lane_kernel
def count_frames(first: int, end: int, number: LaneArray, moves: Ints) -> None:
    for block in range(first, end):
        number[block] += where(read_column(moves, block, 0) == Move.STAY.value, words(0), 1)
