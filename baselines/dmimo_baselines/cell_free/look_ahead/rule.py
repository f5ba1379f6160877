"""LookAhead with given constants."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers, Cover, margins_for_bursts
from dmimo_baselines.cell_free.look_ahead.constants import Constants
from dmimo_baselines.cell_free.look_ahead.costs import Tariff
from dmimo_baselines.cell_free.look_ahead.following import FollowingCovers
from dmimo_baselines.cell_free.look_ahead.search import Seen, decide
from dmimo_baselines.cell_free.look_ahead.steering import Steering
from dmimo_baselines.cell_free.simple import CellFreeBaseline
from dmimo_gym import CellFreeScenario
from dmimo_gym.arrays import Floats32
from dmimo_gym.scenario import derived


class Covers:
    """The cheapest cover where users stay, and otherwise the one that follows them."""

    def __init__(self, scenario: CellFreeScenario, constants: Constants) -> None:
        self._search = (
            FollowingCovers(scenario, constants)
            if derived.is_mobile(scenario)
            else CheapestCovers(scenario, constants.cover_margin * margins_for_bursts(scenario))
        )

    def __call__(self, snr: Floats32, fields: dict[str, Floats32], steering: Steering) -> Cover:
        if isinstance(self._search, CheapestCovers):
            return self._search(snr)
        return Cover(self._search(snr, fields, steering), np.zeros(snr.shape[:2], np.float32))


class Night(NamedTuple):
    """The quiet hours of a day have constants of their own, and are never steered."""

    most_activity: float
    constants: Constants


class Rule(CellFreeBaseline):
    name = "LookAhead"

    def __init__(self, env: Any, constants: Constants, night: Night | None = None) -> None:
        super().__init__(env)
        self._tariff = Tariff.of(scenario := self._task.cell_free, constants)
        self._covers = Covers(scenario, constants)
        self._night = night and (np.float32(night.most_activity), Rule(env, night.constants))

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        return self.steered(snr, fields, Steering.none(*snr.shape)), None

    def steered(self, snr: Floats32, fields: dict[str, Floats32], steering: Steering) -> NDArray[Any]:
        if not self._night or "activity" not in fields:
            return self._decide(snr, fields, steering)
        most_activity, at_night = self._night
        is_quiet = fields["activity"][:, 0] <= most_activity
        actions = np.empty((len(snr), *(self.action_space.shape or ())), self.action_space.dtype)
        for rule, rows, how in ((self, ~is_quiet, steering), (at_night, is_quiet, Steering.none(*snr.shape))):
            if rows.any():
                own = {name: each[rows] for name, each in fields.items()}
                actions[rows] = rule._decide(snr[rows], own, Steering._make(each[rows] for each in how))
        return actions

    def _decide(self, snr: Floats32, fields: dict[str, Floats32], steering: Steering) -> NDArray[Any]:
        mode, due = (np.array(fields[name], order="C") for name in ("mode", "due"))
        cover = self._covers(snr, fields, steering).members
        decision = decide(self._tariff, Seen(snr, cover, mode, due), steering)
        return self._kit.action(mode=decision.mode, power=decision.power if self._tariff.sets_powers else None)
