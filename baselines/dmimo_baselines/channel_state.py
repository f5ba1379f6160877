"""The channel state information (CSI) of a batch of frames: the part of the observation that baselines read."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from dmimo_gym import Toolkit
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.envs import observation_space
from dmimo_gym.scenario import Task, derived
from dmimo_gym.toolkit.sampling import sample_frames, split_load, user_priority

_MOST_FRAMES, _FEWEST_FRAMES = 1_000_000, 5_000
# Larger scenarios get fewer frames, to bound memory and time. The safety margin grows to match.
_MOST_VALUES, _MOST_PRODUCTS = 16_000_000, 400_000_000
_ROUGH_SHARE, _FEWEST_ROUGH_FRAMES = 20, 2000
_TIE_BREAK = 0.01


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
    scenario = task.paper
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
    scenario, size = task.paper, observation_space(task).shape[0]
    stations, rows = len(scenario.stations), sum(scenario.user_antennas)
    subsets = stations**2 if derived.ranking_of(scenario) == "incremental" else stations
    affordable = min(_MOST_VALUES / size, _MOST_PRODUCTS / (subsets * rows**2))
    frames = int(np.clip(affordable, _FEWEST_FRAMES, _MOST_FRAMES))
    observations, filled = np.empty((frames, size), np.float32), 0
    for sampled in sample_frames(task, frames, priority):
        batch = sampled.observations()
        observations[filled : filled + len(batch)] = batch
        filled += len(batch)
    return observations[:filled]
