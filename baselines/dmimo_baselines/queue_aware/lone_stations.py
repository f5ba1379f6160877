"""What a station further down the ranking would give on its own.

The best station for one user is often a poor one for the next, so serving from a lone station at another
place saves a lot. The observation holds only the rates of the top L together, but a station's own gain
shows in how much it adds to them. A regression on the calibration sample turns that into a rate.
"""

from typing import NamedTuple, Self

import numpy as np

from dmimo_baselines.sampling import sample_frames
from dmimo_gym import Scenario, units
from dmimo_gym.arrays import Floats, Floats32
from dmimo_gym.compiled.lanes import by_copy
from dmimo_gym.envs.task import MULTI_USER, Task
from dmimo_gym.simulator.subsets import Subsets, tabulate_subsets

_FRAMES, _FEWEST_FRAMES, _MOST_VALUES = 40_000, 2_000, 4_000_000
_MOST_PLACES = 8
_MOST_SHORTFALL = 0.999


class LoneStations(NamedTuple):
    """For the places 1 to P of the ranking. P is 0 where the observation already says enough."""

    scenario: Scenario
    coefficients: Floats32  # (features, P, U)
    shortfall: Floats  # (P, U) the largest share by which the true rate fell under the estimate

    @classmethod
    def fit(cls, scenario: Scenario) -> Self:
        stations, users = len(scenario.stations), len(scenario.users)
        # Under priority ranking the first U places are the users' own favourites.
        places = min(stations, users if units.ranking_of(scenario) == "priority" else _MOST_PLACES) - 1
        if places == 0 or users == 1:
            return cls(scenario, np.zeros((0, 0, users), np.float32), np.zeros((0, users)))
        singles, together, alone = (
            Subsets(np.eye(stations, dtype=np.bool_), np.ones(stations, np.int64)),
            [],
            [],
        )
        frames = int(np.clip(_MOST_VALUES // (stations * users), _FEWEST_FRAMES, _FRAMES))
        for simulator in sample_frames(Task(MULTI_USER, scenario), frames):
            order = by_copy(simulator.frames.order, simulator.copies)[:, 1 : places + 1, None].astype(
                np.int64
            )
            alone.append(np.take_along_axis(tabulate_subsets(simulator, singles)[0], order, axis=1))
            together.append(
                by_copy(simulator.frames.solo_rate, simulator.copies)[:, : places + 1].astype(np.float32)
            )
        features, truth = _features(scenario, np.concatenate(together)), np.concatenate(alone)
        coefficients = np.empty((len(features), places, users), np.float32)
        for place, user in np.ndindex(places, users):
            design = features[:, :, place, user].T.astype(np.float64)
            coefficients[:, place, user] = np.linalg.lstsq(design, truth[:, place, user], rcond=1e-6)[0]
        estimate = _estimate(features, coefficients)
        shortfall = np.max(1 - truth / np.maximum(estimate, 1e-30), axis=0, initial=0.0)
        return cls(scenario, coefficients, np.minimum(shortfall, _MOST_SHORTFALL).astype(np.float64))

    def rates(self, rate: Floats32) -> Floats32:
        """Estimates (frames, P, U) from the rates (frames, K, U) of the top L stations."""
        if len(self.shortfall) == 0:
            return rate[:, :0].copy()
        return _estimate(_features(self.scenario, rate[:, : len(self.shortfall) + 1]), self.coefficients)


def _features(scenario: Scenario, rate: Floats32) -> Floats32:
    """Shape (features, frames, P, U). The gain that equal streams would need is nearly additive over stations."""
    nats_per_stream = rate / (units.loads_per_nat(scenario) * scenario.user_antennas).astype(np.float32)
    powers = units.total_powers(scenario)[1 : rate.shape[1] + 1, None]
    gain = np.expm1(np.minimum(nats_per_stream, 80)) * (powers[0] / powers).astype(np.float32)
    own, before = np.log1p(np.maximum(np.diff(gain, axis=1), 0)), nats_per_stream[:, :-1]
    return np.stack([np.ones_like(own), own, before, own * own, own * before, before * before])


def _estimate(features: Floats32, coefficients: Floats32) -> Floats32:
    return np.ascontiguousarray(np.maximum(np.einsum("fnpu,fpu->npu", features, coefficients), 0))
