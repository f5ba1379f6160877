"""LookAhead with given constants."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_baselines.cell_free.cheapest_cover import CheapestCovers, margins_for_bursts
from dmimo_baselines.cell_free.look_ahead.constants import Constants
from dmimo_baselines.cell_free.look_ahead.costs import Tariff
from dmimo_baselines.cell_free.look_ahead.following import FollowingCovers
from dmimo_baselines.cell_free.look_ahead.search import Seen, decide
from dmimo_baselines.cell_free.simple import CellFreeBaseline
from dmimo_gym.arrays import Floats32


class Rule(CellFreeBaseline):
    name = "LookAhead"

    def __init__(self, env: Any, constants: Constants) -> None:
        super().__init__(env)
        self._tariff = Tariff.of(scenario := self._task.cell_free, constants)
        self._covers = CheapestCovers(scenario, constants.cover_margin * margins_for_bursts(scenario))
        self._following = FollowingCovers(scenario, constants) if self._tariff.cover_changes else None

    def _act(self, observations: Floats32, state: Any) -> tuple[NDArray[Any], Any]:
        fields = self._kit.fields(observations)
        snr = np.expm1(fields["log_snr"], order="C")
        mode, due = (np.array(fields[name], order="C") for name in ("mode", "due"))
        cover = self._following(snr, fields) if self._following else self._covers(snr).members
        decision = decide(self._tariff, Seen(snr, cover, mode, due))
        return self._kit.action(mode=decision.mode, power=decision.power if self._tariff.sets_powers else None), None
