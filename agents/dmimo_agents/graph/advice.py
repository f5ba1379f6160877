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
from dmimo_gym.arrays import Floats, Floats32, Ints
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


class _QueueAware(Adviser):
    def __init__(self, scenario: CellFreeScenario) -> None:
        self.cover_margin = cover_margin(scenario)
        self._covers = CheapestCovers(scenario, self.cover_margin)
        self._model, self._prices = rate_model(scenario), prices_for(scenario, 1.0)

    def cover(self, snr: Floats32, fields: dict[str, Floats32]) -> Cover:
        return self._covers(snr)

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], cover: Cover) -> Advice:
        seen = _seen(snr, fields, cover, follows_users=False)
        plan = plan_two_frames(self._model, self._prices, snr, seen.mode, seen.due, seen.cover, explain=True)
        return _within(cover, seen, Advice(*plan, None))


class _LookAhead(Adviser):
    def __init__(self, scenario: CellFreeScenario, constants: Constants) -> None:
        self.cover_margin = cover_margin(scenario)
        self._covers = Covers(scenario, constants._replace(cover_margin=self.cover_margin))
        self._tariff = Tariff.of(scenario, constants)

    def cover(self, snr: Floats32, fields: dict[str, Floats32]) -> Cover:
        return self._covers(snr, fields, Steering.none(*snr.shape))

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], cover: Cover) -> Advice:
        seen = _seen(snr, fields, cover, self._tariff.cover_changes)
        own = decide(self._tariff, seen, Steering.none(*snr.shape), explain=True)
        return _within(cover, seen, Advice(own.mode, own.margins, own.rates, own.power))


def _seen(snr: Floats32, fields: dict[str, Floats32], cover: Cover, follows_users: bool) -> Seen:
    """A rule with a fixed cover also plans with the other stations that the network has kept in light sleep."""
    mode, due = (np.array(fields[name], order="C") for name in ("mode", "due"))
    return Seen(snr, cover.members if follows_users else cover.members | (mode[..., Mode.LIGHT_SLEEP] > 0), mode, due)


def _within(cover: Cover, seen: Seen, advice: Advice) -> Advice:
    """The rule would keep only its own cover out of deep sleep."""
    modes = np.where(~cover.members & (advice.mode == Mode.LIGHT_SLEEP), 0, advice.mode)
    return advice._replace(mode=np.where((seen.mode[..., Mode.DEEP_SLEEP] > 0) & cover.members, Mode.READY, modes))


def adviser_for(scenario: CellFreeScenario, basis: Basis) -> Adviser:
    if basis.rule == NO_RULE:
        return Adviser()
    return _LookAhead(scenario, basis.constants) if basis.constants else _QueueAware(scenario)
