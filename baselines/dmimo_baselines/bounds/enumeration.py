"""Lists of subsets, and samples of what they csi."""

import functools
import itertools
import math

import numpy as np

from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats32
from dmimo_gym.scenario import SINGLE_USER, Task
from dmimo_gym.toolkit.sampling import Subsets, sample_frames, split_load

_MOST_FRAMES, _FEWEST_FRAMES = 1_000_000, 5_000
_MOST_PRODUCTS = 400_000_000


def largest_listed(stations: int, affordable: int) -> int:
    """The size up to which there are at most `affordable` subsets."""
    counts = itertools.accumulate(math.comb(stations, size) for size in range(1, stations + 1))
    return sum(count <= affordable for count in counts)


def subsets_up_to(stations: int, largest: int) -> Subsets:
    """Every subset of at most `largest` stations, smallest first.

    Each larger size gets one stand-in: all the stations, with that size's power. No real subset gives more.
    """
    chosen = [members for size in range(1, largest + 1) for members in itertools.combinations(range(stations), size)]
    sizes = [*map(len, chosen), *range(largest + 1, stations + 1)]
    members = np.ones((len(sizes), stations), np.bool_)
    for row, subset in enumerate(chosen):
        members[row] = False
        members[row, subset] = True
    return Subsets(members, np.array(sizes))


@functools.lru_cache(maxsize=1)
def _best_rates(radio: Scenario, largest: int) -> Floats32:
    subsets = subsets_up_to(len(radio.stations), largest)
    starts = np.flatnonzero(np.diff(subsets.size, prepend=0))
    frames = int(
        np.clip(_MOST_PRODUCTS // (len(subsets.size) * radio.user_antennas[0] ** 2), _FEWEST_FRAMES, _MOST_FRAMES)
    )
    batches = sample_frames(Task(SINGLE_USER, radio), frames)
    return np.concatenate([np.maximum.reduceat(each.subset_rates(subsets)[0], starts, axis=1) for each in batches])


def best_rates(scenario: Scenario, largest: int) -> Floats32:
    """One user's rate over the load from the best subset of each size (Eq. 13), shape (frames, K, 1)."""
    radio, scale = split_load(scenario)
    return np.asarray(_best_rates(radio.replace(ranking="none"), largest) * scale, np.float32)
