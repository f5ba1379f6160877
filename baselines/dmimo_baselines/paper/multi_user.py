"""The paper's schemes for several users, PBS-BD-PT and PBS-TDMA-PT (Theorems 3 and 4), and variants of them.

The last two variants are not meant to win. They show where a gain over the paper's schemes comes from.
"""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import infeasible
from dmimo_baselines.paper.baseline import ChannelState, busy_fraction
from dmimo_baselines.paper.constraint import largest_scale, lowest_safe, safe_excess
from dmimo_baselines.paper.modes import BOTH_METHODS, AccessModes
from dmimo_baselines.paper.multipliers import calibrate
from dmimo_baselines.paper.scheme import MultiplierScheme, PaperScheme
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.core.task import Task
from dmimo_gym.paper.spaces import top_duties

# With less to spare, a queue would take thousands of frames to work off one bad frame.
_LEAST_MARGIN = 1e-3


class MultiUserScheme(MultiplierScheme):
    """Serve the users from the top L stations for the whole frame, with the best L and the best shares."""

    _methods: ClassVar[tuple[bool, ...]]  # For each access method, whether it is block diagonalisation.

    def _prepare(self) -> None:
        self._modes = AccessModes.of(self._design, self._methods)
        super()._prepare()

    @classmethod
    def _name_for(cls, scenario: BaseScenario) -> str:
        is_semi_random = getattr(scenario, "ranking", None) == "random" and cls.name.startswith("PBS")
        return cls.name.replace("PBS", "Semi-random") if is_semi_random else super()._name_for(scenario)

    def _check_task(self, task: Task) -> None:
        self._require(task, multi_user=True)

    def _calibrate(self, sample: ChannelState) -> Floats:
        return calibrate(self.name, self._design, self._methods, sample)

    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        choice = self._modes.choose(self._channel_state(observations), log_multipliers)
        return self._kit.action(
            top_duties(choice.active, self._stations), choice.diagonalise, choice.share
        ), choice.rate


class PBSBDPT(MultiUserScheme):
    """PBS-BD-PT: priority selection and block diagonalisation. All users share the power at once (Theorem 3).

    Args:
        env: `DMIMO-MultiUser-v0`, or another environment with its spaces.
        tracking: learn the multipliers while acting (Appendix B), in place of calibrating them first.
        tightening: design for the target raised to this power. `tightened` finds a power that suffices.
    """

    name = "PBS-BD-PT"
    _methods = (True,)


class PBSTDMAPT(MultiUserScheme):
    """PBS-TDMA-PT: priority selection and TDMA. The users share the frame's time (Theorem 4).

    Args:
        env: `DMIMO-MultiUser-v0`, or another environment with its spaces.
        tracking: learn the multipliers while acting (Appendix B), in place of calibrating them first.
        tightening: design for the target raised to this power. `tightened` finds a power that suffices.
    """

    name = "PBS-TDMA-PT"
    _methods = (False,)


class HybridBDTDMA(MultiUserScheme):
    """In each frame, the cheaper of what `PBSBDPT` and `PBSTDMAPT` could do. It takes their arguments."""

    name = "Hybrid-BD-TDMA"
    _methods = BOTH_METHODS


class SilentPBSBDPT(PBSBDPT):
    """`PBSBDPT`, with its arguments and its queues, but the stations go off once the served queues are empty."""

    name = "PBS-BD-PT, silent when empty"

    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        choice = self._modes.choose(self._channel_state(observations), log_multipliers)
        # Rates and queues are observed in single precision, which must not leave a sliver behind.
        fraction = busy_fraction((1 + 1e-5) * self._waiting(observations), choice.rate / self._to_design_load)
        duty = fraction * top_duties(choice.active, self._stations)
        return self._kit.action(duty, choice.diagonalise, choice.share), choice.rate


class PartialFrameTDMA(PaperScheme):
    """Serve each user just one frame's load, in turn, and then fall silent. It never reads the queue.

    It takes the number of top stations that does so most cheaply. `margin` is what it serves on top, as a share of the
    load, to make up for the frames in which all stations fall short.

    Args:
        env: `DMIMO-MultiUser-v0`, or another environment with its spaces.
        tightening: design for the target raised to this power. `tightened` finds a power that suffices.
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
