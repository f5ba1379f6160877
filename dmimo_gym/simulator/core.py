"""The simulator: holds the arrays and calls the kernels."""

from collections.abc import Sequence

import numpy as np

from dmimo_gym.arrays import Bools, Complexes
from dmimo_gym.compiled.lanes import WIDTH, blocks_for, by_copy
from dmimo_gym.scenario import Scenario
from dmimo_gym.seeding import stream_key
from dmimo_gym.simulator import build
from dmimo_gym.simulator.priority import user_priority
from dmimo_gym.simulator.service import serve_frames
from dmimo_gym.simulator.state import Outcome
from dmimo_gym.simulator.survey import survey_frames


class Simulator:
    """Independent copies of one scenario. Call `seed` and `restart`, then set `control` and `step`."""

    def __init__(self, scenario: Scenario, copies: int, multi_user: bool, priority: Sequence[int] | None = None) -> None:
        build.check_memory(scenario, copies)
        self.network = build.build_network(scenario, multi_user)
        self.network.priority[:] = priority or user_priority(scenario)
        self.frames = build.build_frames(scenario, copies)
        self.queues = build.build_queues(scenario, copies)
        self.control = build.build_control(scenario, copies)
        self.everyone = np.ones(copies, np.bool_)
        self.scratch = build.build_scratch(scenario)
        self._sizes = (copies, len(scenario.stations), len(scenario.users))

    def seed(self, seeds: Sequence[int | None]) -> None:
        """Start each copy's channels anew from its seed. None leaves a copy's stream as it is."""
        keys = {copy: stream_key(seed) for copy, seed in enumerate(seeds) if seed is not None}
        for copy, key in keys.items():
            self.frames.key["lanes"][divmod(copy, WIDTH)] = key
            self.frames.number["lanes"][divmod(copy, WIDTH)] = 0

    def restart(self, chosen: Bools) -> None:
        """Empty the queues of the `chosen` copies, and draw their next frame."""
        self.queues.backlog[chosen] = 0.0
        survey_frames(self.network, self.frames, self.scratch, chosen)

    def step(self, chosen: Bools) -> Outcome:
        """Serve the frame of the `chosen` copies, and draw their next one. The others' outcome is zero."""
        outcome = build.build_outcome(*self._sizes)
        serve_frames(self.network, self.frames, self.queues, self.scratch, self.control, chosen, outcome)
        survey_frames(self.network, self.frames, self.scratch, chosen)
        return outcome

    def channels(self, most: int | None = None) -> Complexes:
        """H of the first `most` copies, or of all, shape (copies, N, T)."""
        copies = len(self.everyone[:most])
        return by_copy(self.frames.channel[: blocks_for(copies)], copies)
