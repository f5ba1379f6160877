"""The simulator: holds the arrays and calls the kernels."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dmimo_gym.arrays import Bools, Complexes, Floats, Ints
from dmimo_gym.compiled.lanes import WIDTH, blocks_for, by_copy
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.seeding import stream_key
from dmimo_gym.simulator import build
from dmimo_gym.simulator.channel_state import count_frames, measure_frames
from dmimo_gym.simulator.channels.process import advance_channels, advance_clarke_channels
from dmimo_gym.simulator.channels.replay import Replay
from dmimo_gym.simulator.priority import user_priority
from dmimo_gym.simulator.service import receive_packets, serve_frames
from dmimo_gym.simulator.state import Move, Outcome
from dmimo_gym.simulator.threads import run_parts, split_blocks

# Takes the first block and the end of a part whose frames are ready.
Reader = Callable[[int, int], None]


def _read_nothing(first: int, end: int) -> None:
    pass


class Simulator:
    """Independent copies of one scenario. Call `seed` and `restart`, then set `control` and `step`."""

    def __init__(
        self,
        scenario: Scenario,
        copies: int,
        multi_user: bool,
        priority: Sequence[int] | None = None,
        threads: int = 1,
    ) -> None:
        build.check_memory(scenario, copies)
        self.copies = copies
        self.network = build.build_network(scenario, multi_user)
        self.network.priority[:] = priority or user_priority(scenario)
        self.frames = build.build_frames(scenario, copies)
        self.queues = build.build_queues(scenario, copies)
        self.control = build.build_control(scenario, copies)
        self.process = build.build_channel_process(scenario, copies)
        self.clarke = build.build_clarke_fading(scenario, copies)
        self.packets = build.build_packets_of(scenario, copies)
        self.replay = None if scenario.channels is None else Replay(scenario.channels, scenario.noise_power, copies)
        self._parts = split_blocks(blocks_for(copies), threads)
        self.scratches = [build.build_scratch(scenario) for _ in self._parts]
        self._sizes = (copies, len(scenario.stations), len(scenario.users))
        self._everyone_steps = np.full((copies, 1), Move.STEP.value)

    def seed(self, seeds: Sequence[int | None]) -> None:
        """Start each copy's channels anew from its seed. None leaves a copy's stream as it is."""
        keys = {copy: stream_key(seed) for copy, seed in enumerate(seeds) if seed is not None}
        for copy, key in keys.items():
            self.frames.key["lanes"][divmod(copy, WIDTH)] = key
            self.frames.number["lanes"][divmod(copy, WIDTH)] = 0

    def restart(self, chosen: Bools | None = None, steady_state: bool = False, read: Reader = _read_nothing) -> None:
        """Empty the queues of the `chosen` copies, or of all, and draw a frame unrelated to the last.

        Walkers start at home after `seed`, and otherwise go on. `steady_state` puts them where a long walk would.
        """
        chosen = np.ones(self.copies, np.bool_) if chosen is None else chosen
        self._empty_queues(chosen)
        is_seeded = self.frames.number["lanes"].ravel()[: self.copies] == 0
        moves = Move.SCATTER.value if steady_state else np.where(is_seeded, Move.HOME.value, Move.RESTART.value)
        self._advance(np.where(chosen, moves, Move.STAY.value)[:, None], None, read)

    def step(self, restarting: Bools | None = None, read: Reader = _read_nothing) -> Outcome:
        """Serve each copy's frame and draw its next. The `restarting` copies restart instead, with a zero outcome."""
        moves, outcome = self._everyone_steps, build.build_outcome(*self._sizes)
        if restarting is not None:
            self._empty_queues(restarting)
            moves = np.where(restarting, Move.RESTART.value, Move.STEP.value)[:, None]
        self._advance(moves, outcome, read)
        return outcome

    def play(self, positions: Ints) -> None:
        """Show each copy the given frame of the recording."""
        assert self.replay is not None
        self.replay.position[:] = positions
        self.replay.load(self.frames)
        measure_frames(0, blocks_for(self.copies), self.network, self.frames, self.scratches[0])

    def channels(self, most: int | None = None) -> Complexes:
        """H of the first `most` copies, or of all, shape (copies, N, T)."""
        copies = min(most or self.copies, self.copies)
        return by_copy(self.frames.channel[: blocks_for(copies)], copies)

    def orders(self) -> Ints:
        """The station at each place, shape (copies, K)."""
        return by_copy(self.frames.order, self.copies).astype(np.int64)

    def frame_numbers(self) -> Ints:
        """Each copy's frames since it was seeded."""
        return by_copy(self.frames.number, self.copies).astype(np.int64)

    def waiting(self) -> Floats:
        """The data that the next action can serve, arrivals included. Shape (copies, U), in frames of the load."""
        return self.queues.backlog + (self.packets.waiting[:, :, 0] if len(self.packets.mean) else 1.0)

    def set_backlogs(self, copies: Ints, shares: Floats) -> None:
        """For constant arrivals, where the backlog is all that there is to a queue."""
        assert not len(self.packets.mean)
        self.queues.backlog[copies] = shares * self.queues.bound

    def _empty_queues(self, chosen: Bools) -> None:
        self.queues.backlog[chosen] = self.packets.waiting[chosen] = 0.0

    def _advance(self, moves: Ints, outcome: Outcome | None, read: Reader) -> None:
        # Nothing in serving looks at the frame's number or at H itself, so these may move on first.
        count_frames(self.frames.number, moves)
        if self.replay is not None:
            self.replay.advance(self.frames, moves)
        run_parts(partial(self._advance_part, moves, outcome, read), len(self._parts))

    def _advance_part(self, moves: Ints, outcome: Outcome | None, read: Reader, part: int) -> None:
        network, frames, packets = self.network, self.frames, self.packets
        (first, end), scratch = self._parts[part], self.scratches[part]
        if outcome is not None:
            serve_frames(first, end, network, frames, self.queues, packets, scratch, self.control, moves, outcome)
        if self.clarke is not None and self.process is not None:
            advance_clarke_channels(first, end, network, frames, self.process, self.clarke, scratch.weights, moves)
        elif self.process is not None:
            advance_channels(first, end, network, frames, self.process, moves)
        if len(packets.mean):
            receive_packets(first, end, network, frames, packets, moves)
        measure_frames(first, end, network, frames, scratch)
        read(first, end)
