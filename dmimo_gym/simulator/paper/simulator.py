"""The simulator of the paper's environments: holds the arrays and calls the kernels."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from dmimo_gym.arrays import Complexes, Ints
from dmimo_gym.compiled.jit import Call, bind
from dmimo_gym.compiled.lanes import blocks_for, by_copy
from dmimo_gym.scenario.derived import delay_weight_of
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.simulator.core import Simulator, count_frames
from dmimo_gym.simulator.memory import check_memory
from dmimo_gym.simulator.paper import build
from dmimo_gym.simulator.paper.channel_state import measure_frames
from dmimo_gym.simulator.paper.channels.process import advance_channels, advance_clarke_channels
from dmimo_gym.simulator.paper.channels.replay import Replay
from dmimo_gym.simulator.paper.priority import user_priority
from dmimo_gym.simulator.paper.service import serve_frames
from dmimo_gym.simulator.paper.state import Outcome
from dmimo_gym.simulator.queues import Traffic


class PaperSimulator(Simulator):
    def __init__(
        self, scenario: Scenario, copies: int, multi_user: bool, priority: Sequence[int] | None = None, threads: int = 1
    ) -> None:
        rows, columns = sum(scenario.user_antennas), sum(scenario.station_antennas)
        sizes = (
            f"{len(scenario.stations)} stations ({columns} antennas) and {len(scenario.users)} users ({rows} antennas)"
        )
        check_memory(copies, build.bytes_per_block(scenario), sizes)
        super().__init__(copies, Traffic(scenario, copies, delay_weight_of(scenario), rows * columns), threads)
        self.network = build.build_network(scenario, multi_user)._replace(is_lone=copies == 1)
        self.network.priority[:] = priority or user_priority(scenario)
        self.frames = build.build_frames(scenario, copies)._replace(key=self.key, number=self.number)
        self.control = build.build_control(scenario, copies)
        self.process = build.build_channel_process(scenario, copies)
        self.clarke = build.build_clarke_fading(scenario, copies)
        self.replay = None if scenario.channels is None else Replay(scenario.channels, scenario.noise_power, copies)
        self.scratches = [build.build_scratch(scenario, multi_user) for _ in self.parts]
        self.variant = tuple(part is None for part in self.scratches[0].algebra)  # It decides the kernels' types.
        self._sizes = (copies, len(scenario.stations), len(scenario.users))

    def new_outcome(self) -> Outcome:
        return build.build_outcome(*self._sizes)

    def play(self, positions: Ints) -> None:
        """Show each copy the given frame of the recording."""
        assert self.replay is not None
        self.replay.position[:] = positions
        self.replay.load(self.frames)
        measure_frames(self.variant)(0, blocks_for(self.copies), self.network, self.frames, self.scratches[0])

    def channels(self, most: int | None = None) -> Complexes:
        """H of the first `most` copies, or of all, shape (copies, N, T)."""
        copies = min(most or self.copies, self.copies)
        return by_copy(self.frames.channel[: blocks_for(copies)], copies)

    def orders(self) -> Ints:
        """The station at each place, shape (copies, K)."""
        return by_copy(self.frames.order, self.copies).astype(np.int64)

    def _first_calls(self, moves: Ints) -> Iterator[Call]:
        # Nothing in serving looks at the frame's number or at H itself, so these may move on first.
        yield bind(count_frames, 0, len(self.number), self.number, moves)
        if self.replay is not None:
            yield partial(self.replay.advance, self.frames, moves)

    def _part_calls(self, moves: Ints, outcome: Outcome | None, part: int) -> Iterator[Call]:
        network, frames, traffic = self.network, self.frames, self.traffic
        (first, end), scratch = self.parts[part], self.scratches[part]
        if outcome is not None:
            yield bind(
                serve_frames(self.variant),
                first,
                end,
                network,
                frames,
                traffic.queues,
                traffic.packets,
                scratch,
                self.control,
                moves,
                outcome,
            )
        if self.clarke is not None and self.process is not None:
            yield bind(
                advance_clarke_channels, first, end, network, frames, self.process, self.clarke, scratch.weights, moves
            )
        elif self.process is not None:
            yield bind(advance_channels, first, end, network, frames, self.process, moves)
        yield from traffic.arrival_calls(first, end, self.key, self.number, moves)
        yield bind(measure_frames(self.variant), first, end, network, frames, scratch)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.frames = self.frames._replace(key=self.key, number=self.number)
