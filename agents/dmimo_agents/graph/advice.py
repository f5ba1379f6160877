"""What the rule that a graph network builds on would do, and how sure it is."""

from typing import NamedTuple

import numpy as np

from dmimo_agents.graph.training_range import spare_spacing_m
from dmimo_baselines.cell_free import (
    CheapestCovers,
    Constants,
    Cover,
    FollowingCovers,
    Seen,
    Tariff,
    decide,
    margins_for_bursts,
    plan_two_frames,
    prices_for,
)
from dmimo_gym import CellFreeScenario
from dmimo_gym.arrays import Floats, Floats32, Ints
from dmimo_gym.scenario import derived
from dmimo_gym.toolkit.kernels import Mode, rate_model

# Where stations are sparse, bad layouts use up most of the target, so the cover must be larger in all others.
_SPARE_SPACINGS_M, _MARGINS, _MARGIN_WITH_GAINS = (-15.0, 4.0, 26.0, 40.0), (3.0, 1.6, 0.9, 0.7), 1.3
# However dense they are, a cover that is too small for the total load falls behind in every layout.
_TOTAL_LOADS_KBPS, _LEAST_MARGINS = (80_000, 128_000, 256_000, 384_000), (0.7, 0.9, 1.2, 1.4)


class Advice(NamedTuple):
    mode: Ints  # (n, K)
    margins: Floats32  # (n, K, 2) the watts that a station saves by transmitting, in this frame and the next
    rates: Floats32  # (n, U, 2) in nats/s/Hz
    power: Floats | None  # (n, U)


class Adviser:
    """LookAhead with these `constants`, or without them QueueAware. It runs no trials."""

    def __init__(self, scenario: CellFreeScenario, constants: Constants | None) -> None:
        margin = float(np.interp(spare_spacing_m(scenario), _SPARE_SPACINGS_M, _MARGINS))
        margin = margin if scenario.gain_db is None else _MARGIN_WITH_GAINS
        self.cover_margin = max(margin, float(np.interp(sum(scenario.load_kbps), _TOTAL_LOADS_KBPS, _LEAST_MARGINS)))
        margins = self.cover_margin * margins_for_bursts(scenario) if constants else self.cover_margin
        self._covers, self._model = CheapestCovers(scenario, margins), rate_model(scenario)
        self._prices, self._tariff = prices_for(scenario, 1.0), constants and Tariff.of(scenario, constants)
        self._following = FollowingCovers(scenario, constants) if constants and derived.is_mobile(scenario) else None

    def cover(self, snr: Floats32, fields: dict[str, Floats32]) -> Cover:
        if self._following:
            return Cover(self._following(snr, fields), np.zeros(snr.shape[:2], np.float32))
        return self._covers(snr)

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], cover: Cover) -> Advice:
        mode, due = (np.array(fields[name], order="C") for name in ("mode", "due"))
        # It also plans with the stations that the network has kept in light sleep, but would not keep them itself.
        usable = cover.members if self._following else cover.members | (mode[..., Mode.LIGHT_SLEEP] > 0)
        if self._tariff:
            own = decide(self._tariff, Seen(snr, usable, mode, due), explain=True)
            advice = Advice(own.mode, own.margins, own.rates, own.power)
        else:
            advice = Advice(*plan_two_frames(self._model, self._prices, snr, mode, due, usable, explain=True), None)
        modes = np.where(~cover.members & (advice.mode == Mode.LIGHT_SLEEP), 0, advice.mode)
        return advice._replace(mode=np.where((mode[..., Mode.DEEP_SLEEP] > 0) & cover.members, Mode.READY, modes))
