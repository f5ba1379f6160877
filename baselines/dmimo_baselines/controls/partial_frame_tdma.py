"""What using part of a frame gains, without looking at the queue."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.errors import infeasible
from dmimo_baselines.paper.common.constraint import largest_scale, lowest_safe, safe_excess
from dmimo_baselines.paper.common.scheme import PaperScheme
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.scenario import Task

# With less to spare, a queue would take thousands of frames to work off one bad frame.
_LEAST_MARGIN = 1e-3


class PartialFrameTDMA(PaperScheme):
    """Serve each user just one frame's load, in turn, and then fall silent. It never reads the queue.

    It takes the number of top stations that does so most cheaply. `margin` is what it serves on top, as a share of the
    load, to make up for the frames in which all stations fall short.
    """

    name = "Partial-frame TDMA"
    margin: float

    def _check_task(self, task: Task) -> None:
        self._require(task, multi_user=True)

    def _prepare(self) -> None:
        self.margin = float(self._calibrated(self._least_margin))

    def _least_margin(self, sample: ChannelState) -> float:
        most = _common_multiples(sample.rate)[:, -1]

        def excess(log_margin: float) -> float:
            served = np.minimum(most, 1 + _LEAST_MARGIN + np.exp(min(log_margin, 80)))
            return max(safe_excess(served, exponent) for exponent in self._qos_exponents)

        if excess(80) > 0:
            scale = min(largest_scale(most.astype(np.float32), exponent) for exponent in self._qos_exponents)
            raise infeasible(self.name, self._design, scale)
        return _LEAST_MARGIN + (0.0 if excess(-80) <= 0 else float(np.exp(lowest_safe(excess, -4.0, 1e-2))))

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        rate = self._channel_state(observations).rate
        time, counts = (1 + self.margin) / _common_multiples(rate), np.arange(1, self._stations + 1)
        # Counts that cannot finish within the frame come last, and of those the largest.
        active = np.where(time <= 1, time * counts, 3 * self._stations - counts).argmin(axis=1)
        rows = np.arange(len(rate))
        duty = np.minimum(time[rows, active], 1)[:, None] * (counts <= active[:, None] + 1)
        return self._kit.action(duty, "tdma", 1 / np.maximum(rate[rows, active], 1e-30)), None


def _common_multiples(rate: Floats32) -> Floats:
    """The multiple of every user's load that a whole frame of TDMA serves. Shape (frames, K)."""
    return np.asarray(1 / np.sum(1 / np.maximum(rate, 1e-30, dtype=np.float64), axis=2))
