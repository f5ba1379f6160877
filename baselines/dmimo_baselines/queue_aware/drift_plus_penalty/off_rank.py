"""What subsets that leave the order of the ranking would give.

The best station for one user is often a poor one for the next, so a station further down, alone or with
the top one, can save a lot. The observation holds only what the top L give together, but a station shows
in how much it adds to them. A regression on the calibration sample turns that into expected rates.
"""

from typing import NamedTuple, Self

import numpy as np

from dmimo_baselines.channel_state import ChannelState
from dmimo_gym import Scenario
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.scenario import MULTI_USER, Task, derived
from dmimo_gym.toolkit.sampling import Subsets, sample_frames

_FRAMES, _FEWEST_FRAMES, _MOST_VALUES = 40_000, 5_000, 4_000_000
_MOST_PLACES = 6
_MOST_SHORTFALL = 0.999


class OffRankSubsets(NamedTuple):
    scenario: Scenario
    subsets: Subsets  # By place in the ranking. There are none for one user, whose ranking says all.
    coefficients: Floats32  # (features, subsets x (U + N)) for the users' rates alone, and their streams' nats
    # (subsets, 2, U) the largest share by which a true rate fell under its estimate, with TDMA and without.
    shortfall: Floats

    @classmethod
    def fit(cls, scenario: Scenario) -> Self:
        subsets, users = candidates(scenario), len(scenario.users)
        if len(subsets.size) == 0:
            return cls(scenario, subsets, np.zeros((0, 0), np.float32), np.zeros((0, 2, users)))
        features, truth = _sample(scenario, subsets)
        coefficients = np.linalg.lstsq(features.astype(float), truth.reshape(len(truth), -1), rcond=1e-6)[0]
        estimate = (features @ coefficients).reshape(truth.shape)
        starts = np.append(np.arange(users), users + np.cumsum((0, *scenario.user_antennas[:-1])))
        true, expected = (np.add.reduceat(each, starts, axis=2) for each in (truth, estimate))
        shortfall = np.clip(np.max(1 - true / np.maximum(expected, 1e-30), axis=0), 0.0, _MOST_SHORTFALL)
        return cls(scenario, subsets, coefficients.astype(np.float32), shortfall.reshape(-1, 2, users))

    def estimate(self, csi: ChannelState, trust: Floats32 | None = None) -> tuple[Floats32, Floats32]:
        """The rates alone (frames, subsets, U) and the stream gains (frames, subsets, N).

        A stream's gain is the one that gives its expected rate, at an equal share of the power.
        `trust` (frames, U) multiplies each user's expected rates.
        """
        count, (frames, _, users) = len(self.subsets.size), csi.rate.shape
        if count == 0:
            return csi.rate[:, :0].copy(), csi.gain[:, :0].copy()
        values = np.maximum(_features(self.scenario, csi.rate, csi.gain) @ self.coefficients, 0).reshape(
            frames, count, -1
        )
        if trust is not None:
            values *= np.hstack([trust, trust.repeat(self.scenario.user_antennas, axis=1)])[:, None]
        gain = np.expm1(np.minimum(values[:, :, users:], 60)) / _equal_powers(self.scenario, self.subsets)
        return np.ascontiguousarray(values[:, :, :users]), np.ascontiguousarray(gain)


def _places(scenario: Scenario) -> int:
    """How far down to look. Under priority ranking the first U places are the users' own favourites."""
    users = len(scenario.users)
    favourites = users if derived.ranking_of(scenario) == "priority" or users == 1 else _MOST_PLACES
    return min(len(scenario.stations), favourites, _MOST_PLACES)


def candidates(scenario: Scenario) -> Subsets:
    lone = np.eye(len(scenario.stations), dtype=np.bool_)[: _places(scenario)]
    members = np.concatenate([lone[1:], lone[2:] | lone[0]])
    return Subsets(members, members.sum(axis=1))


def _equal_powers(scenario: Scenario, subsets: Subsets) -> Floats32:
    return np.asarray(derived.total_powers(scenario)[subsets.size, None] / sum(scenario.user_antennas), np.float32)


def _sample(scenario: Scenario, subsets: Subsets) -> tuple[Floats32, Floats32]:
    """The features, and what there is to estimate, shape (frames, subsets, U + N)."""
    frames = int(np.clip(_MOST_VALUES // (len(scenario.stations) * len(scenario.users)), _FEWEST_FRAMES, _FRAMES))
    features, truth = [], []
    for sampled in sample_frames(Task(MULTI_USER, scenario), frames):
        rate, gain = sampled.subset_rates(subsets)
        truth.append(np.concatenate([rate, np.log1p(gain * _equal_powers(scenario, subsets))], axis=2))
        features.append(_features(scenario, *sampled.top_rates()))
    return np.concatenate(features), np.concatenate(truth)


def _features(scenario: Scenario, rate: Floats32, gain: Floats32) -> Floats32:
    """Shape (frames, features). The gain that equal streams would need is nearly additive over stations."""
    places = _places(scenario)
    nats_per_stream = rate[:, :places] / (derived.loads_per_nat(scenario) * scenario.user_antennas).astype(np.float32)
    powers = derived.total_powers(scenario)[1 : places + 1, None]
    summed = np.expm1(np.minimum(nats_per_stream, 80)) * (powers[0] / powers).astype(np.float32)
    own = np.log1p(np.maximum(np.diff(summed, axis=1), 0))
    with_top = np.log1p(np.expm1(own) + summed[:, :1])
    parts = (
        np.ones_like(own[:, :1, :1]),
        nats_per_stream,
        own,
        own * own,
        with_top,
        np.log1p(gain[:, :places] * np.float32(powers[0, 0])),
    )
    return np.concatenate([part.reshape(len(rate), -1) for part in parts], axis=1)
