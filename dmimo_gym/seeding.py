"""Seeds: from the user's integer to a stream of channels."""

from enum import IntEnum

import numpy as np

from dmimo_gym.checks import whole_number


class Purpose(IntEnum):
    """What a set of channels is for. The values are part of every published figure."""

    EVALUATION = 1
    TRAINING = 2
    CALIBRATION = 3
    PRIORITY = 4
    STANDARDISATION = 5
    TRIAL = 6
    STAGGER = 7


def first_seed(purpose: Purpose, seed: int = 0) -> int:
    """The seed of the first copy in a run.

    Copy i takes this seed plus i, so plain seeds 0 and 1 would share all copies but one, and evaluation
    would meet the channels of training. Hashing sets every purpose and seed far apart.
    """
    sequence = np.random.SeedSequence(whole_number("seed", seed, 0), spawn_key=(int(purpose),))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


def stream_key(seed: int) -> np.uint64:
    """The key of the channels that an environment draws after `reset(seed=seed)`."""
    return np.uint64(np.random.SeedSequence(whole_number("seed", seed, 0)).generate_state(1, np.uint64)[0])
