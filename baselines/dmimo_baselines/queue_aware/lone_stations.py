"""What a station further down the ranking would give on its own.

The best station for one user is often a poor one for the next, so serving from a lone station at another
place saves a lot. The observation holds only the rates of the top L together, but a station's own gain
shows in how much it adds to them. A regression on the calibration sample turns that into an expected rate.
"""

from typing import NamedTuple, Self

import numpy as np

from dmimo_baselines.sampling import sample_frames
from dmimo_gym import Scenario, units
from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.compiled.lanes import by_copy
from dmimo_gym.envs.task import MULTI_USER, Task
from dmimo_gym.simulator.subsets import Subsets, tabulate_subsets

_FRAMES, _FEWEST_FRAMES, _MOST_VALUES = 40_000, 2_000, 4_000_000
_MOST_PLACES = 8
_MOST_SHORTFALL = 0.999
_FEATURES = 6


class LoneStations(NamedTuple):
    """For the places 1 to P of the ranking. P is 0 where the observation already says enough."""

    scenario: Scenario
    coefficients: Floats32  # (features, P, U + N) for the users' rates alone, then their streams' nats
    # (P, 2, U) the largest share by which a true rate fell under its estimate: TDMA, then block diagonalisation.
    shortfall: Floats

    @classmethod
    def fit(cls, scenario: Scenario) -> Self:
        stations, users, owners = len(scenario.stations), len(scenario.users), _owners(scenario)
        # Under priority ranking the first U places are the users' own favourites.
        places = min(stations, users if units.ranking_of(scenario) == "priority" else _MOST_PLACES) - 1
        places *= users > 1
        fitted = cls(scenario, np.zeros((_FEATURES, places, len(owners)), np.float32), np.full((places, 2, users), _MOST_SHORTFALL))
        if places == 0:
            return fitted
        together, truth = _sample(scenario, places)
        features = _features(scenario, together)
        for place, column in np.ndindex(places, len(owners)):
            design = features[:, :, place, owners[column]].T.astype(np.float64)
            fitted.coefficients[:, place, column] = np.linalg.lstsq(design, truth[:, place, column], rcond=1e-6)[0]
        # Block diagonalisation on an unseen channel can give almost nothing, so its shortfall stays at the most.
        errors = 1 - truth[:, :, :users] / np.maximum(fitted.estimate(together)[0], 1e-30)
        fitted.shortfall[:, 0] = np.clip(errors.max(axis=0), 0.0, _MOST_SHORTFALL)
        return fitted

    def estimate(self, rate: Floats32) -> tuple[Floats32, Floats32]:
        """From the top L stations' rates (frames, K, U): rates alone (frames, P, U) and stream gains (frames, P, N).

        A stream's gain is the one that gives its expected rate, at an equal share of the power.
        """
        features, users = _features(self.scenario, rate[:, : len(self.shortfall) + 1]), rate.shape[2]
        values = np.maximum(np.einsum("fnpc,fpc->npc", features[..., _owners(self.scenario)], self.coefficients), 0)
        gain = np.expm1(np.minimum(values[:, :, users:], 60)) / np.float32(self.scenario.p_ref / users)
        return np.ascontiguousarray(values[:, :, :users]), np.ascontiguousarray(gain)


def _owners(scenario: Scenario) -> Ints:
    users = np.arange(len(scenario.users))
    return np.append(users, users.repeat(scenario.user_antennas))


def _sample(scenario: Scenario, places: int) -> tuple[Floats32, Floats32]:
    """The top stations' rates (frames, P + 1, U), and what there is to estimate (frames, P, U + N)."""
    stations, users = len(scenario.stations), len(scenario.users)
    singles, together, truth = Subsets(np.eye(stations, dtype=np.bool_), np.ones(stations, np.int64)), [], []
    frames = int(np.clip(_MOST_VALUES // (stations * users), _FEWEST_FRAMES, _FRAMES))
    for simulator in sample_frames(Task(MULTI_USER, scenario), frames):
        order = by_copy(simulator.frames.order, simulator.copies)[:, 1 : places + 1, None].astype(np.int64)
        rate, gain = tabulate_subsets(simulator, singles)
        by_station = np.concatenate([rate, np.log1p(gain * (scenario.p_ref / users))], axis=2)
        truth.append(np.take_along_axis(by_station, order, axis=1))
        together.append(by_copy(simulator.frames.solo_rate, simulator.copies)[:, : places + 1].astype(np.float32))
    return np.concatenate(together), np.concatenate(truth)


def _features(scenario: Scenario, rate: Floats32) -> Floats32:
    """Shape (features, frames, P, U). The gain that equal streams would need is nearly additive over stations."""
    nats_per_stream = rate / (units.loads_per_nat(scenario) * scenario.user_antennas).astype(np.float32)
    powers = units.total_powers(scenario)[1 : rate.shape[1] + 1, None]
    gain = np.expm1(np.minimum(nats_per_stream, 80)) * (powers[0] / powers).astype(np.float32)
    own, before = np.log1p(np.maximum(np.diff(gain, axis=1), 0)), nats_per_stream[:, :-1]
    return np.stack([np.ones_like(own), own, before, own * own, own * before, before * before])
