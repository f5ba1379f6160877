"""The bases of the paper's schemes."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.baseline import RankedBaseline
from dmimo_baselines.cache import remembered
from dmimo_baselines.channel_state import ChannelState
from dmimo_baselines.errors import InfeasibleError
from dmimo_baselines.paper.common import tracking as tracker
from dmimo_baselines.paper.common.design import design_scenario, in_mean_loads
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.options import number
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.derived import qos_exponents


class PaperScheme(RankedBaseline):
    """A scheme that ignores the queue, and meets the paper's constraint on its rates (Eq. 11)."""

    def __init__(self, env: Any, *, tightening: float = 1.0) -> None:
        """Calibrate for `env`. A `tightening` of t designs for each target to the power t."""
        super().__init__(env)
        self.tightening = number("tightening", tightening, 1.0, 100.0)
        if self.tightening > 1:
            self.name += " (tightened)"
        scenario = self._task.paper
        self._design = design_scenario(scenario, self.tightening)
        self._qos_exponents = qos_exponents(self._design)
        self._to_design_load = np.array(scenario.load_kbps) / self._design.load_kbps
        try:
            self._prepare()
        except InfeasibleError as error:
            raise in_mean_loads(self.name, scenario, self._design, error) from None

    @abstractmethod
    def _prepare(self) -> None: ...

    def _calibrated(self, calibrate: Callable[[ChannelState], Any]) -> NDArray[Any]:
        """What `calibrate` makes of the sample."""
        return remembered(type(self), self._task, lambda: {"value": calibrate(self._sample())}, self.tightening)[
            "value"
        ]

    def _channel_state(self, observations: Floats32) -> ChannelState:
        return self._for_design(super()._channel_state(observations))

    def _sample(self) -> ChannelState:
        return self._for_design(super()._sample())

    def _for_design(self, csi: ChannelState) -> ChannelState:
        return csi.scaled(self._to_design_load) if derived.has_packets(self._task.paper) else csi


class MultiplierScheme(PaperScheme):
    """Each frame, it minimises usage + the sum over the users of multiplier x exp(-theta R)."""

    log_multipliers: Floats | None
    """The logarithm of each user's multiplier, or None when they are tracked."""

    def __init__(self, env: Any, *, tracking: bool = False, tightening: float = 1.0) -> None:
        """Calibrate for `env`. With `tracking`, learn the multipliers while acting, in `predict`'s state."""
        self._tracking = tracking
        super().__init__(env, tightening=tightening)

    def _prepare(self) -> None:
        self.log_multipliers = None if self._tracking else self._calibrated(self._calibrate)

    @abstractmethod
    def _calibrate(self, sample: ChannelState) -> Floats: ...

    @abstractmethod
    def _decide(self, observations: Floats32, log_multipliers: Floats) -> tuple[NDArray[Any], Floats]:
        """The actions, and the rates (rows, U) that they give. `log_multipliers` has one row, or one for each."""

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        if self.log_multipliers is not None:
            return self._decide(observations, self.log_multipliers[None])[0], None
        # The state outlives an episode, as the channel's statistics do.
        fresh = tracker.start_tracking(len(observations), self._qos_exponents)
        memory = fresh if state is None else np.asarray(state[0], np.float64)
        if memory.shape != fresh.shape:
            raise ValueError(
                f"state has shape {memory.shape}, and this batch needs {fresh.shape}. Pass None to start anew."
            )
        actions, rates = self._decide(observations, memory[:, tracker.LOG_MULTIPLIER].copy())
        return actions, (tracker.track(memory, rates, self._qos_exponents),)
