"""Whether a run was long enough for a queue to forget that it started empty, and if not, how long it would take."""

import math
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats

# Student's t that a queue's growth must reach: along the run, and between independent copies.
_TREND_T, _AGREEMENT_T, _LATE_AGREEMENT_T = 5.0, 4.0, 2.0
_FEWEST_COPIES_TO_AGREE = 8
# A settled queue forgets its level within this share of the run. Beyond twice that, it looks like a random walk.
_LONGEST_MEMORY = 0.3
# Differences under this share of the bound are rounding.
_ROUNDING = 1e-6


class QueueHistory(NamedTuple):
    """One user's delays, as shares of its bound."""

    levels: Floats  # (stretches, copies) the means of consecutive stretches
    steps: float  # In all stretches together.
    variance: float  # Over all frames.
    step_variance: float  # Of the change from one frame to the next.


def steps_to_settle(history: QueueHistory, copies_differ: bool) -> float | None:
    """None if the queue has settled. Otherwise, roughly how long each copy would have to run.

    Where `copies_differ` for long, as walkers in different places do, slow changes of the delay are no sign of a
    slow queue. Then it is enough that it moves quickly from frame to frame.
    """
    levels, steps = history.levels, history.steps
    stretch, distance = steps / len(levels), max(1 - float(levels[-1].mean()), 0.1)
    if slope := _lasting_growth(levels):
        return max(2 * distance / slope * stretch, 2 * steps)
    views = [_view(float(levels.var()), float(np.mean(np.diff(levels, axis=0) ** 2)), stretch)]
    if copies_differ:
        views.append(_view(history.variance, history.step_variance, 1.0))
    memory, diffusion = min(views)
    if memory > 2 * _LONGEST_MEMORY * steps:
        return max(distance**2 / diffusion, 4 * steps)
    return 4 * steps if memory > _LONGEST_MEMORY * steps else None


def _view(variance: float, squared_change: float, lag: float) -> tuple[float, float]:
    """The relaxation time, and the squared change a frame, from the changes over `lag` frames.

    For a first-order autoregression, the time is 2 x variance / E[change^2]. At a lag of one frame, that is far too
    long for a delay that moves smoothly.
    """
    diffusion = max(squared_change, _ROUNDING**4) / lag
    return (2 * variance / diffusion if variance > _ROUNDING**2 else 0.0), diffusion


def _lasting_growth(levels: Floats) -> float:
    """The rise in a stretch, or zero. A queue that only filled up at the start is not growing."""
    slope, trend_error, copy_error = _trend(levels)
    late_slope, _, late_copy_error = _trend(levels[len(levels) // 2 :])
    is_growing = slope > max(_TREND_T * trend_error, _AGREEMENT_T * copy_error)
    return late_slope if is_growing and late_slope > max(slope / 3, _LATE_AGREEMENT_T * late_copy_error) else 0.0


def _trend(levels: Floats) -> tuple[float, float, float]:
    """The mean slope, and its standard errors from the scatter along the run and from that between copies."""
    stretches, copies = levels.shape
    time = np.arange(stretches) - (stretches - 1) / 2
    levels = levels - levels[0]  # So that constant levels give exactly zero.
    slopes, average = time @ levels / (time @ time), levels.mean(axis=1)
    scatter = average - average.mean() - slopes.mean() * time
    trend_error = math.sqrt(scatter @ scatter / (stretches - 2) / (time @ time))
    copy_error = slopes.std(ddof=1) / math.sqrt(copies) if copies >= _FEWEST_COPIES_TO_AGREE else 0.0
    return float(slopes.mean()), trend_error, float(copy_error)
