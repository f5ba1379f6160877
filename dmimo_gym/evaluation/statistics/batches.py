"""Which frames of a roll-out may be treated as independent of each other."""

import numpy as np

from dmimo_gym.arrays import Ints
from dmimo_gym.envs.copies import AnyVectorEnv, simulators_of
from dmimo_gym.evaluation.statistics.day import is_quiet
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.families import AnyScenario

FEWEST_BATCHES, _MOST_LAYOUT_BATCHES = 16, 1000
NOT_MEASURED = -1  # In place of a batch.


class Batches:
    """Whole copies, as a rule. Too few copies are cut into stretches, and what is replayed into parts of itself.

    Where each episode has a new layout, a batch is a set of whole episodes. Over a day, the second half of the
    batches holds the quiet hours.
    """

    def __init__(self, scenario: AnyScenario, envs: AnyVectorEnv, steps: int) -> None:
        self._simulators, self._steps, self._by_layout = simulators_of(envs), steps, derived.has_new_layouts(scenario)
        self._copies = np.arange(envs.num_envs)[:, None].repeat(len(scenario.load_kbps), axis=1)
        self._cuts = -(-FEWEST_BATCHES // envs.num_envs)
        self._replayed = None if self._by_layout else derived.replay_frames(scenario)
        self._scenario, self._periods = scenario, 1 + derived.spans_the_day(scenario)
        replay = getattr(self._simulators[0], "replay", None)
        self._follows_recording = replay is not None and replay.recording.frames == self._replayed
        self.count = (
            _MOST_LAYOUT_BATCHES * self._periods
            if self._by_layout
            else FEWEST_BATCHES
            if self._replayed
            else self._cuts * envs.num_envs
        )

    def of_step(self, episode: int, step: int | Ints) -> Ints:
        """The batch of the frame that each user of each copy is about to have. Shape (copies, U)."""
        if self._by_layout:
            batches = (self._copies + episode * len(self._copies)) % _MOST_LAYOUT_BATCHES
            if self._periods > 1:
                batches += _MOST_LAYOUT_BATCHES * is_quiet(self._scenario, self._simulators)[:, None]
            return batches
        if self._replayed:
            positions = [
                each.replay.position[:, None] if self._follows_recording else each.traffic.trace_position
                for each in self._simulators
            ]
            return np.asarray(np.concatenate(positions) * FEWEST_BATCHES // self._replayed + 0 * self._copies)
        if self._cuts == 1:
            return self._copies
        return np.asarray(self._copies * self._cuts + step * self._cuts // self._steps % self._cuts)
