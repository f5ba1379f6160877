"""A cell-free roll-out's figures for each layout."""

from typing import Any, NamedTuple, Self

import numpy as np

from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.evaluation.statistics.day import hours_of
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.cell_free import CellFreeScenario

# A user whose own violation rate stays this many times its target counts as given up.
_GIVEN_UP = 10


class _Sums(NamedTuple):
    """With one row a layout. The axis of length 2 is the halves of its episode."""

    frames: Floats  # (N,)
    watts: Floats  # (N,)
    present_frames: Floats  # (N, 2, U)
    violations: Floats  # (N, 2, U)
    served_frames: Floats  # (N, U)
    rate_kbps: Floats  # (N, U)

    @classmethod
    def zeros(cls, copies: int, users: int) -> Self:
        return cls._make(np.zeros((copies, *shape)) for shape in ((), (), (2, users), (2, users), (users,), (users,)))


class LayoutMeter:
    def __init__(self, scenario: CellFreeScenario, simulators: list[Any]) -> None:
        self._scenario, self._simulators = scenario, simulators
        self._sizes = sum(each.copies for each in simulators), len(scenario.load_kbps)
        self._running, self._ended = _Sums.zeros(*self._sizes), list[_Sums]()
        self._hours: list[Floats] = []

    def add(
        self,
        is_measured: Bools,
        is_second_half: Bools,
        watts: Floats,
        violation: Bools,
        rate_kbps: Floats,
        present: Bools,
    ) -> None:
        served = np.concatenate([each.frame.served for each in self._simulators])
        _add(is_measured, is_second_half, watts, violation, rate_kbps, served, present, self._running)

    def end_episode(self) -> None:
        is_used = self._running.frames > 0
        self._ended.append(_Sums._make(each[is_used] for each in self._running))
        if derived.has_day(self._scenario):
            self._hours.append(hours_of(self._scenario, self._simulators)[is_used])
        self._running = _Sums.zeros(*self._sizes)

    def fields(self) -> dict[str, Any]:
        """Those of a report."""
        if derived.has_new_layouts(self._scenario):
            sums = _Sums._make(map(np.concatenate, zip(*self._ended, strict=True)))
        else:  # All copies have the same one.
            sums = _Sums._make(each.sum(axis=0, keepdims=True) for each in self._running)
        frames, present = sums.frames, sums.present_frames.sum(axis=1)
        by_layout = {
            "power_w": sums.watts / frames,
            "violation_rate": sums.violations.sum(axis=1) / np.maximum(present, 1),
            "rate_kbps": sums.rate_kbps / np.maximum(sums.served_frames, 1),
        }
        by_layout |= {"present_share": present / frames[:, None]} if derived.has_places(self._scenario) else {}
        by_layout |= {"hour": np.concatenate(self._hours)} if self._hours else {}
        # In a short episode, one unlucky burst is enough for ten times the target. It seldom recurs in the other half.
        allowed = _GIVEN_UP * sums.present_frames * np.array(self._scenario.violation_prob)
        given_up = np.all(sums.violations > allowed, axis=1)
        return {
            "layouts": len(frames),
            "by_layout": by_layout,
            "given_up_share": float(given_up.sum() / max(np.sum(present > 0), 1)),
        }


@kernel
def _add(
    is_measured: Bools,
    is_second_half: Bools,
    watts: Floats,
    violation: Bools,
    rate_kbps: Floats,
    served: Bools,
    present: Bools,
    sums: _Sums,
) -> None:
    for copy in range(len(is_measured)):
        if not is_measured[copy]:
            continue
        half = 1 if is_second_half[copy] else 0
        sums.frames[copy] += 1.0
        sums.watts[copy] += watts[copy]
        for user in range(served.shape[1]):
            sums.present_frames[copy, half, user] += present[copy, user]
            sums.violations[copy, half, user] += violation[copy, user]
            sums.served_frames[copy, user] += served[copy, user]
            sums.rate_kbps[copy, user] += served[copy, user] * rate_kbps[copy, user]
