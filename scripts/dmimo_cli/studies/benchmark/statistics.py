"""The statistics of Agarwal and others (2021). `scores` has an array for each task, with a score for each seed."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from dmimo_gym.arrays import Floats

_RESAMPLES = 10_000
Interval = list[float]


def interquartile_mean(scores: Sequence[Floats]) -> Any:
    """The mean of the middle half of all runs."""
    return stats.trim_mean(np.concatenate(scores, axis=-1), 0.25, axis=-1)


def mean(scores: Sequence[Floats]) -> Any:
    return np.concatenate(scores, axis=-1).mean(axis=-1)


def improvement(first: Sequence[Floats], second: Sequence[Floats]) -> Any:
    """The chance that a run of the first beats a run of the second, on a task taken at random. A tie counts half."""
    signs = (np.sign(one[..., :, None] - other[..., None, :]) for one, other in zip(first, second, strict=True))
    return np.mean([(each.mean(axis=(-2, -1)) + 1) / 2 for each in signs], axis=0)


def share_above(levels: Floats) -> Callable[[Sequence[Floats]], Any]:
    """A performance profile: the share of the runs that score more than each level. Every task counts alike."""
    return lambda scores: np.mean([(each[..., None] > levels).mean(axis=-2) for each in scores], axis=0)


def with_interval(
    statistic: Callable[..., Any], *learners: Sequence[Floats], resamples: int = _RESAMPLES
) -> tuple[Any, Any]:
    """The statistic and its 95% interval, as plain numbers. The bootstrap resamples each task's seeds apart."""
    generator = np.random.default_rng(0)
    drawn = [[generator.choice(each, (resamples, len(each))) for each in scores] for scores in learners]
    return statistic(*learners).tolist(), np.quantile(statistic(*drawn), [0.025, 0.975], axis=0).tolist()
