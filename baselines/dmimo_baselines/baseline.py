"""What all baselines share: Stable-Baselines3's `predict`, and the check that they fit an environment."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.channel_state import ChannelState, read_channel_state, sample_channel_state
from dmimo_baselines.errors import format_loads
from dmimo_gym import Scenario, Toolkit
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.envs import action_space, observation_space
from dmimo_gym.evaluation import Policy, as_batch
from dmimo_gym.scenario import MULTI_USER, SINGLE_USER, Task, derived, task_of


class Baseline(ABC):
    """A policy that is set up for one environment, and then acts from the observation alone."""

    name: str
    """As reports show it."""

    def __init__(self, env: Any) -> None:
        self._task = task_of(env)
        self._check_task(self._task)
        self.name = self._name_for(self._task.scenario)
        self.observation_space = observation_space(self._task)
        self.action_space = action_space(self._task)
        self._kit, self._stations = Toolkit(self._task), len(self._task.scenario.station_antennas)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], Any]:
        """The action for one observation or a batch, and the state to pass in next time."""
        actions, state = self._act(as_batch(observation, self.observation_space, self.name), state)
        return (actions if np.ndim(observation) == 2 else actions[0]), state

    @abstractmethod
    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]: ...

    @abstractmethod
    def _check_task(self, task: Task) -> None:
        """Refuse an environment that this baseline cannot act in."""

    @classmethod
    def _name_for(cls, scenario: Any) -> str:
        return cls.name

    @classmethod
    def _refusal(cls, scenario: Any) -> str | None:
        """Why it cannot act in this scenario of its own family, if that is known before it is made."""
        return None

    def _neighbours(self) -> list[Policy]:
        """The same rule at a few settings around its own, if it can trade its cost against violations."""
        return []

    def __repr__(self) -> str:
        return f"<{self.name} for {self._task.env_id} at {format_loads(self._task.scenario.load_kbps)} kbps>"


class RankedBaseline(Baseline):
    """One for the paper's environments, which reads the rates of the top-ranked stations."""

    @classmethod
    def _name_for(cls, scenario: Any) -> str:
        """On another ranking than its own, a baseline is another policy."""
        if scenario.ranking in (None, cls._own_ranking(scenario)):
            return cls.name
        return f"{cls.name} (ranking={scenario.ranking})"

    @classmethod
    def _own_ranking(cls, scenario: Scenario) -> str | None:
        return "incremental" if len(scenario.users) == 1 else "priority"

    def _check_task(self, task: Task) -> None:
        """By default, it is for one user and needs the Box action."""
        self._require(task, multi_user=False)

    def _require(self, task: Task, multi_user: bool, discrete: bool = False) -> None:
        task.require_paper(self.name)
        if task.observation != "features":
            raise ValueError(
                f"{self.name} needs the rates in the default observation, and observation={task.observation!r} "
                "has none. Give it an environment with observation='features'; the same seed gives the same channels."
            )
        if task.multi_user != multi_user or (task.discrete and not discrete):
            needed = MULTI_USER if multi_user else SINGLE_USER
            raise ValueError(f"{self.name} needs the observations and actions of {needed}, not those of {task.env_id}.")

    def _rate_field_of(self, task: Task) -> str:
        return "tdma_rate" if task.multi_user else "rate"

    def _channel_state(self, observations: Floats32) -> ChannelState:
        return read_channel_state(self._kit.fields(observations), self._rate_field_of(self._task))

    def _waiting(self, observations: Floats32) -> Floats:
        """The data that this frame can serve, arrivals included. Shape (rows, U), in frames of the load."""
        fields = self._kit.fields(observations)
        if "due" in fields:
            return np.asarray(fields["due"][:, :, -1], np.float64)
        return np.asarray(fields["backlog"] * derived.delay_frames(self._task.scenario) + 1)

    def _sample(self) -> ChannelState:
        return sample_channel_state(self._task, self._rate_field_of(self._task))


def busy_fraction(waiting: Floats, rates: Floats) -> Floats:
    """The share of the frame after which every served user's queue is empty. Shape (rows, 1)."""
    needed = np.divide(waiting, rates, out=np.zeros_like(waiting), where=rates > 0)
    return np.asarray(np.minimum(needed.max(axis=1, keepdims=True), 1.0))
