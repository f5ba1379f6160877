"""The mean interfering range of a roll-out, from a sample of its frames."""

from typing import Any

import numpy as np

from dmimo_gym.envs.copies import AnyVectorEnv, simulators_of
from dmimo_gym.scenario.paper import Scenario
from dmimo_gym.simulator.paper.interference import interfering_areas_m2, radiated_powers, require_path_loss

_MOST_FRAMES, _FEWEST_FRAMES = 30_000, 1_000
_MOST_ENTRIES = 30_000_000  # Of channels, times users: large networks get a smaller sample.
_COPIES, _ENTRIES_AT_ONCE = 64, 200_000


class RangeMeter:
    """On sampled steps, picks a random instant while some station is on, and measures that slot's range."""

    def __init__(self, scenario: Scenario, envs: AnyVectorEnv, steps: int, seed: int) -> None:
        require_path_loss(scenario)
        self._simulators = simulators_of(envs)[:_COPIES]
        self._scenario, self._generator = scenario, np.random.default_rng(seed)
        self._copies = min(_COPIES, envs.num_envs)
        entries = sum(scenario.user_antennas) * sum(scenario.station_antennas) * len(scenario.users)
        frames = int(np.clip(_MOST_ENTRIES // entries, _FEWEST_FRAMES, _MOST_FRAMES))
        # At random, since a fixed stride could fall in step with a periodic policy.
        self._steps = set(self._generator.choice(steps, min(frames // self._copies, steps), replace=False).tolist())
        self._channel: Any = None
        self._slots: list[tuple[Any, ...]] = []
        self._area = self._busy = 0.0

    def before_step(self, step: int) -> None:
        # A policy that is seldom on may have been missed by every sample so far.
        if step in self._steps or self._busy == 0:
            self._channel = np.concatenate([simulator.channels(self._copies) for simulator in self._simulators])

    def after_step(self, info: dict[str, Any]) -> None:
        channel, self._channel = self._channel, None
        if channel is None or not info["duty"][: self._copies].any():
            return
        duty = info["duty"][: self._copies]
        diagonalise = np.concatenate([each.control.diagonalise[: self._copies, 0] for each in self._simulators])
        share = np.concatenate([each.control.share[: self._copies] for each in self._simulators])
        busy = duty.max(axis=1)
        active = duty > (busy * self._generator.random(len(busy)))[:, None]
        share = np.where(diagonalise[:, None], share, self._generator.multinomial(1, share))
        self._slots.append((busy, channel, active, diagonalise, share))
        self._busy += busy.sum()
        if len(self._slots) * channel.size > _ENTRIES_AT_ONCE:
            self._measure_slots()

    def range_while_busy_m2(self) -> float:
        if self._slots:
            self._measure_slots()
        return float(self._area / self._busy) if self._busy else 0.0

    def _measure_slots(self) -> None:
        busy, channel, active, diagonalise, share = map(np.concatenate, zip(*self._slots, strict=True))
        powers = radiated_powers(self._scenario, channel, active, diagonalise, share)
        self._area += busy @ interfering_areas_m2(self._scenario, powers, self._generator)
        self._slots.clear()
