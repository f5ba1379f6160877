"""Which frames of a roll-out may be treated as independent of each other."""

import numpy as np

from dmimo_gym.arrays import Ints
from dmimo_gym.envs.copies import AnyVectorEnv, simulators_of

FEWEST_BATCHES = 16


class Batches:
    """Whole copies, as a rule. Too few copies are cut into stretches, and a recording into parts of itself."""

    def __init__(self, envs: AnyVectorEnv, steps: int) -> None:
        self._replays = [simulator.replay for simulator in simulators_of(envs) if simulator.replay is not None]
        self._copies, self._steps = np.arange(envs.num_envs), steps
        self._cuts = -(-FEWEST_BATCHES // envs.num_envs)
        self.count = FEWEST_BATCHES if self._replays else self._cuts * envs.num_envs

    def of_step(self, step: int) -> Ints:
        """The batch of the frame that each copy is about to serve."""
        if self._replays:
            positions = np.concatenate([replay.position for replay in self._replays])
            return np.asarray(positions * FEWEST_BATCHES // self._replays[0].recording.frames)
        if self._cuts == 1:
            return self._copies
        return self._copies * self._cuts + step * self._cuts // self._steps % self._cuts
