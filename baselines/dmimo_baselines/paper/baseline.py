"""The base of the baselines for the paper's environments, and the channel state that they read."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from dmimo_baselines.baseline import Baseline
from dmimo_baselines.tuning import TrialFrames
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.core.task import Task
from dmimo_gym.paper.ranking import user_priority
from dmimo_gym.paper.sampling import sample_frames, split_load
from dmimo_gym.paper.scenario import Scenario
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER
from dmimo_gym.toolkit import Toolkit

_MOST_FRAMES, _FEWEST_FRAMES = 1_000_000, 5_000
# Larger scenarios get fewer frames, to bound memory and time. The safety margin grows to match.
_MOST_VALUES, _MOST_PRODUCTS = 16_000_000, 400_000_000
_ROUGH_SHARE, _FEWEST_ROUGH_FRAMES = 20, 2000
_TIE_BREAK = 0.01
# For a scenario of the paper's size. A channel's memory makes violations come in fewer, longer runs.
_TRIAL_FRAMES, _TRIAL_FRAMES_WITH_MEMORY = (
    TrialFrames(32_000, 400_000, 8_000_000),
    TrialFrames(32_000, 2_000_000, 8_000_000),
)
_PAPER_SIZE, _SMALLEST_SIZE = 6 * 3**2, 0.2  # One user's frames are that much quicker.


class ChannelState(NamedTuple):
    """Rates are multiples of the load. Index L - 1 is for L stations."""

    rate: Floats32  # (frames, K, U) of each user served alone
    gain: Floats32  # (frames, K, N) the eigenvalues after block diagonalisation; N is 0 for one user
    log_gain: Floats32  # (frames, K, N)
    station_price: Floats32  # (frames,) what a station costs; 1 but for the tie-break

    def head(self, frames: int) -> Self:
        return type(self)(*(array[:frames] for array in self))

    def rough(self) -> Self:
        """A small part of a sample, for the first steps of a search."""
        return self.head(max(len(self.rate) // _ROUGH_SHARE, _FEWEST_ROUGH_FRAMES))

    def scaled(self, factors: Floats) -> Self:
        """With each user's rates multiplied, as for another load."""
        rate = (self.rate * factors).astype(np.float32)
        return self._replace(rate=rate, station_price=_station_price(rate))


def read_channel_state(fields: dict[str, Floats32], rate_field: str) -> ChannelState:
    """From `Toolkit.fields`."""
    rate = np.array(np.atleast_3d(fields[rate_field]), order="C")
    gain = np.expm1(fields.get("log_eigenvalue", rate[:, :, :0]), order="C")
    with np.errstate(divide="ignore"):
        log_gain = np.log(gain)
    return ChannelState(rate, gain, log_gain, _station_price(rate))


def sample_channel_state(task: Task, rate_field: str) -> ChannelState:
    """Frames for calibration, from a seed that nothing else uses."""
    scenario = task.scenario_as(Scenario)
    radio, scale = split_load(scenario)
    task = dataclasses.replace(task, scenario=radio)
    observations = _sample_observations(task, user_priority(scenario))
    return read_channel_state(Toolkit(task).fields(observations), rate_field).scaled(scale)


def _station_price(rate: Floats32) -> Floats32:
    """At low load every channel is good enough, and Eq. 27 ties between idling and sending.

    Stations that cost a trace more on a weak channel settle it reproducibly: idle on the worst channels.
    """
    strength = np.maximum(np.einsum("fu->f", rate[:, -1]), np.float32(1e-30))
    return np.asarray(strength ** np.float32(-_TIE_BREAK))


@functools.lru_cache(maxsize=1)
def _sample_observations(task: Task, priority: tuple[int, ...]) -> Floats32:
    """The last sample is kept: it serves every scheme, load and target on the same radio."""
    scenario, size = task.scenario_as(Scenario), task.observation_space.shape[0]
    stations, rows = scenario.station_count, sum(scenario.user_antennas)
    subsets = stations**2 if scenario.resolved_ranking == "incremental" else stations
    affordable = min(_MOST_VALUES / size, _MOST_PRODUCTS / (subsets * rows**2))
    frames = int(np.clip(affordable, _FEWEST_FRAMES, _MOST_FRAMES))
    observations, filled = np.empty((frames, size), np.float32), 0
    for sampled in sample_frames(task, frames, priority):
        batch = sampled.observations()
        observations[filled : filled + len(batch)] = batch
        filled += len(batch)
    return observations[:filled]


def relative_size(scenario: BaseScenario) -> float:
    """About how much longer a frame takes than one of the paper's three users."""
    return max(scenario.station_count * scenario.user_count**2 / _PAPER_SIZE, _SMALLEST_SIZE)


def trial_frames(scenario: BaseScenario) -> TrialFrames:
    glance, usual, longest = _TRIAL_FRAMES_WITH_MEMORY if scenario.channel_memory_frames > 1 else _TRIAL_FRAMES
    size = relative_size(scenario)
    longest = int(min(longest / size, 3 * (scenario.replay_frames or math.inf)))
    return TrialFrames(int(glance / max(size, 1) ** 0.5), int(usual / max(size, 1)), longest)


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
        return "incremental" if scenario.user_count == 1 else "priority"

    def _check_task(self, task: Task) -> None:
        """By default, it is for one user and needs the Box action."""
        self._require(task, multi_user=False)

    def _require(self, task: Task, multi_user: bool, discrete: bool = False) -> None:
        task.require(Scenario, self.name)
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
        return np.asarray(fields["backlog"] * self._task.scenario.delay_frames + 1)

    def _sample(self) -> ChannelState:
        return sample_channel_state(self._task, self._rate_field_of(self._task))


def busy_fraction(waiting: Floats, rates: Floats) -> Floats:
    """The share of the frame after which every served user's queue is empty. Shape (rows, 1)."""
    needed = np.divide(waiting, rates, out=np.zeros_like(waiting), where=rates > 0)
    return np.asarray(np.minimum(needed.max(axis=1, keepdims=True), 1.0))
