"""What the rule that a graph network builds on would do, and how sure it is."""

from typing import NamedTuple

import numpy as np

from dmimo_agents.training_range import cover_margin
from dmimo_baselines.cell_free import (
    CheapestCovers,
    Constants,
    Cover,
    Covers,
    Seen,
    Steering,
    Tariff,
    decide,
    plan_two_frames,
    prices_for,
)
from dmimo_gym import CellFreeScenario
from dmimo_gym.arrays import Bools, Floats, Floats32, Ints
from dmimo_gym.scenario import derived
from dmimo_gym.toolkit.kernels import Mode, rate_model

LOOK_AHEAD, QUEUE_AWARE, NO_RULE = "LookAhead", "QueueAware", "none"


class Basis(NamedTuple):
    """What a network builds on."""

    rule: str
    constants: Constants | None = None  # LookAhead's.


class Advice(NamedTuple):
    mode: Ints  # (n, K)
    margins: Floats32  # (n, K, 2) the watts that a station saves by transmitting, in this frame and the next
    rates: Floats32  # (n, U, 2) in nats/s/Hz
    power: Floats | None  # (n, U)


class Adviser:
    """This one has no rule, so all that it says is zero. None of them runs trials."""

    cover_margin = 1.0

    def cover(self, snr: Floats32, fields: dict[str, Floats32]) -> Cover:
        return Cover(np.zeros(snr.shape[:2], np.bool_), np.zeros(snr.shape[:2], np.float32))

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], cover: Cover) -> Advice:
        rows, stations, users = snr.shape
        details = (np.zeros((rows, count, 2), np.float32) for count in (stations, users))
        return Advice(np.zeros((rows, stations), np.int64), next(details), next(details), np.zeros((rows, users)))


class _Rule(Adviser):
    def __init__(self, scenario: CellFreeScenario, constants: Constants | None) -> None:
        self.cover_margin = cover_margin(scenario)
        if constants:
            self._covers = Covers(scenario, constants._replace(cover_margin=self.cover_margin))
        else:
            self._cheapest = CheapestCovers(scenario, self.cover_margin)
        self._tariff = constants and Tariff.of(scenario, constants)
        self._model, self._prices = rate_model(scenario), prices_for(scenario, 1.0)
        self._follows_users = bool(constants) and derived.is_mobile(scenario)

    def cover(self, snr: Floats32, fields: dict[str, Floats32]) -> Cover:
        return self._covers(snr, fields, Steering.none(*snr.shape)) if self._tariff else self._cheapest(snr)

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], cover: Cover) -> Advice:
        mode, due = (np.array(fields[name], order="C") for name in ("mode", "due"))
        # It also plans with the stations that the network has kept in light sleep, but would not keep them itself.
        usable: Bools = cover.members if self._follows_users else cover.members | (mode[..., Mode.LIGHT_SLEEP] > 0)
        if self._tariff:
            own = decide(self._tariff, Seen(snr, usable, mode, due), Steering.none(*snr.shape), explain=True)
            advice = Advice(own.mode, own.margins, own.rates, own.power)
        else:
            advice = Advice(*plan_two_frames(self._model, self._prices, snr, mode, due, usable, explain=True), None)
        modes = np.where(~cover.members & (advice.mode == Mode.LIGHT_SLEEP), 0, advice.mode)
        return advice._replace(mode=np.where((mode[..., Mode.DEEP_SLEEP] > 0) & cover.members, Mode.READY, modes))


def adviser_for(scenario: CellFreeScenario, basis: Basis) -> Adviser:
    return Adviser() if basis.rule == NO_RULE else _Rule(scenario, basis.constants)
