"""What all baselines share: Stable-Baselines3's `predict`, and the check that they fit an environment."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines import tracking as tracker
from dmimo_baselines.design import design_scenario, in_mean_loads
from dmimo_baselines.errors import InfeasibleError
from dmimo_baselines.offer import Offer, read_offer, sample_offer
from dmimo_gym import Scenario, validation
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.envs.action import action_space
from dmimo_gym.envs.observation import observation_fields, observation_space
from dmimo_gym.envs.task import MULTI_USER, SINGLE_USER, Task, task_of
from dmimo_gym.evaluation.policy import as_batch
from dmimo_gym.units import qos_exponents


class Baseline(ABC):
    """A policy that is set up for one environment, and then acts from the observation alone."""

    name: str
    """As reports show it."""

    def __init__(self, env: Any) -> None:
        self._task = task_of(env)
        self.name = self._name_for(self._task.scenario)
        if self._task.observation != "features":
            raise ValueError(
                f"{self.name} needs the rates in the default observation, and observation={self._task.observation!r} "
                "has none. Give it an environment with observation='features'; the same seed gives the same channels."
            )
        self._check_task(self._task)
        self.observation_space = observation_space(self._task)
        self.action_space = action_space(self._task)
        self._fields = observation_fields(self._task)
        self._rate_field = self._rate_field_of(self._task)
        self._stations = len(self._task.scenario.stations)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], Any]:
        """The action for one observation or a batch, and the state to pass in next time."""
        actions, state = self._act(as_batch(observation, self.observation_space, self.name), state)
        return (actions if np.ndim(observation) == 2 else actions[0]), state

    @abstractmethod
    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]: ...

    @classmethod
    def _name_for(cls, scenario: Scenario) -> str:
        return cls.name

    def _check_task(self, task: Task) -> None:
        """By default, a baseline is for one user and needs the Box action."""
        self._require(task, multi_user=False)

    def _require(self, task: Task, multi_user: bool, discrete: bool = False) -> None:
        if task.multi_user != multi_user or (task.discrete and not discrete):
            needed = MULTI_USER if multi_user else SINGLE_USER
            raise ValueError(f"{self.name} needs the observations and actions of {needed}, not those of {task.env_id}.")

    def _rate_field_of(self, task: Task) -> str:
        return "tdma_rate" if task.multi_user else "rate"

    def _offer(self, observations: Floats32) -> Offer:
        return read_offer(observations, self._fields, self._rate_field, self._stations)

    def _sample(self) -> Offer:
        return sample_offer(self._task, self._rate_field)


class PaperScheme(Baseline):
    """A scheme that ignores the queue, and meets the paper's constraint on its rates (Eq. 11)."""

    def __init__(self, env: Any, *, tightening: float = 1.0) -> None:
        """Calibrate for `env`. A `tightening` of t designs for each target to the power t."""
        super().__init__(env)
        self.tightening = validation.number("tightening", tightening, 1.0, 100.0)
        if self.tightening > 1:
            self.name += " (tightened)"
        scenario = self._task.scenario
        self._design = design_scenario(scenario, self.tightening)
        self._qos_exponents = qos_exponents(self._design)
        self._to_design_load = np.array(scenario.load_kbps) / self._design.load_kbps
        try:
            self._prepare()
        except InfeasibleError as error:
            raise in_mean_loads(self.name, scenario, self._design, error) from None

    @abstractmethod
    def _prepare(self) -> None: ...

    def _offer(self, observations: Floats32) -> Offer:
        return self._for_design(super()._offer(observations))

    def _sample(self) -> Offer:
        return self._for_design(super()._sample())

    def _for_design(self, offer: Offer) -> Offer:
        return offer if self._task.scenario.packet_bytes is None else offer.scaled(self._to_design_load)


class MultiplierScheme(PaperScheme):
    """Each frame, it minimises usage + the sum over the users of multiplier x exp(-theta R)."""

    log_multipliers: Floats | None
    """The logarithm of each user's multiplier, or None when they are tracked."""

    def __init__(self, env: Any, *, tracking: bool = False, tightening: float = 1.0) -> None:
        """Calibrate for `env`. With `tracking`, learn the multipliers while acting, in `predict`'s state."""
        self._tracking = tracking
        super().__init__(env, tightening=tightening)

    def _prepare(self) -> None:
        self.log_multipliers = None if self._tracking else self._calibrate(self._sample())

    @abstractmethod
    def _calibrate(self, sample: Offer) -> Floats: ...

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
