"""Confidence intervals for frames that are not independent.

The inputs are totals over *batches*: whole copies, or long stretches of one, which are independent.
docs/evaluation.md explains the method.
"""

import math

import numpy as np
from scipy import special

from dmimo_gym.arrays import Floats

_BATCHES_TO_MEASURE_RUNS = 30


def mean_interval(batch_means: Floats, confidence: float) -> tuple[float, float]:
    batches = len(batch_means)
    error = special.stdtrit(batches - 1, (1 + confidence) / 2) * batch_means.std(ddof=1) / math.sqrt(batches)
    return float(batch_means.mean() - error), float(batch_means.mean() + error)


def ordered_mean_interval(batch_means: Floats, confidence: float) -> tuple[float, float]:
    """For batches in the order of something that they follow, such as the hour. Neighbours give the noise."""
    batches, variance = len(batch_means), np.mean(np.diff(batch_means) ** 2) / 2
    error = special.stdtrit(max(2 * (batches - 1) / 3, 1), (1 + confidence) / 2) * math.sqrt(variance / batches)
    return float(batch_means.mean() - error), float(batch_means.mean() + error)


def rate_interval(counts: Floats, frames: float, memory_frames: float, confidence: float) -> tuple[float, float]:
    """The interval for the share of `frames` with an event, where events come in runs.

    It is the gamma interval of Fay and Feuer for a weighted count. Its upper end allows for one more run
    than was seen, at least `memory_frames` long, so it is never zero.
    """
    total, batches, tail = float(counts.sum()), len(counts), (1 - confidence) / 2
    if total > frames / 2:
        low, high = rate_interval(frames / batches - counts, frames, memory_frames, confidence)
        return 1 - high, 1 - low
    # The variance is itself estimated, so it is widened from the normal quantile to Student's.
    widening = (special.stdtrit(batches - 1, tail) / special.ndtri(tail)) ** 2
    variance = max(batches * float(counts.var(ddof=1)) * widening, total * (1 - total / frames))
    run = max(variance / max(total, 1.0), memory_frames, 1.0)
    low = _gamma_quantile(total, variance, tail) if total > 0 else 0.0
    high = _gamma_quantile(total + run, variance + run**2, 1 - tail)
    return low / frames, min(high / frames, 1.0)


def run_length(histograms: Floats, upcrossings: Floats, frames: float) -> float:
    """How many frames a run of violations would count for, judged by the runs of long delays that were seen.

    `histograms` has shape (batches, levels of delay), and `upcrossings` counts the rises to each level or above.
    The evidence is the highest level that enough batches reached, and any above it. There, the count's
    variance is compared with that of independent frames.
    """
    batches = len(histograms)
    counts = np.cumsum(histograms[:, :0:-1], axis=1)  # At or above each level but the lowest, highest first.
    enough = np.flatnonzero(np.count_nonzero(counts > 0.5, axis=0) >= min(_BATCHES_TO_MEASURE_RUNS, batches / 2))
    counts = counts[:, : enough[0] + 1] if len(enough) else counts
    totals = counts.sum(axis=0)
    inflation = batches * counts.var(axis=0, ddof=1) / np.maximum(totals * (1 - totals / frames), 1.0)
    # A level that is reached often varies with slow changes too, such as where a user stands, which say
    # nothing about a run. A queue that stays above a level for m frames at a time is gone within about (2 m)^2.
    stays = totals / np.maximum(upcrossings[:0:-1][: len(totals)], 1e-9)
    return float(np.max(np.minimum(inflation, (2 * stays - 1) ** 2)))


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    return float(special.gammaincinv(mean**2 / variance, probability)) * variance / mean


def as_equal_batches(totals: Floats, sizes: Floats) -> Floats:
    """The totals as batches of equal size would have had them, with the same mean and spread."""
    if np.ptp(sizes) == 0:
        return totals
    return np.asarray(totals + np.multiply.outer(sizes.mean() - sizes, totals.sum(axis=0) / sizes.sum()))
