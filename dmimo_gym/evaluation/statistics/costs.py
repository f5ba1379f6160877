"""What a roll-out costs, in each family's own terms."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.evaluation.statistics.intervals import as_equal_batches, mean_interval
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.families import CELL_FREE_FAMILY, PAPER_FAMILY, AnyScenario, family_of
from dmimo_gym.simulator.cell_free.state import POWER_PARTS


class CostMeter(ABC):
    """Totals for each batch of frames."""

    def __init__(self, scenario: Any, simulators: list[Any], batches: int) -> None:
        self._scenario, self._simulators = scenario, simulators
        self.frames, self._usage = np.zeros((2, batches))
        self._stations = len(scenario.station_antennas)

    def add(self, batch: Ints, info: dict[str, Any]) -> None:
        """`batch` (copies,) says where each copy's frame belongs."""
        self.frames += self._by_batch(batch, None)
        self._usage += self._by_batch(batch, checked(info, "usage", batch.shape))
        self._add(batch, info)

    def fields(self, confidence: float) -> dict[str, Any]:
        """Those of a report."""
        usage = self._mean(self._usage)
        interval = self._interval(self._usage, confidence, self._stations)
        return {"usage": usage, "usage_ci": interval} | self._fields(usage, confidence)

    @abstractmethod
    def _add(self, batch: Ints, info: dict[str, Any]) -> None: ...

    @abstractmethod
    def _fields(self, usage: float, confidence: float) -> dict[str, Any]: ...

    def _by_batch(self, batch: Ints, values: Floats | None) -> Floats:
        return np.bincount(batch, values, len(self.frames)).astype(np.float64)

    def _mean(self, totals: Floats) -> float:
        return float(totals.sum() / self.frames.sum())

    def _interval(self, totals: Floats, confidence: float, most: float) -> tuple[float, float]:
        frames = self.frames[self.frames > 0]
        if len(frames) < 2:
            return 0.0, float(most)
        return mean_interval(as_equal_batches(totals[self.frames > 0], frames) / frames.mean(), confidence)


class UsageMeter(CostMeter):
    _busy_frames = 0.0

    def busy_share(self) -> float:
        """Of the time, that in which any station was on."""
        return float(self._busy_frames / self.frames.sum())

    def _add(self, batch: Ints, info: dict[str, Any]) -> None:
        duty = checked(info, "duty", (len(batch), self._stations))
        self._busy_frames += np.ascontiguousarray(duty.T).max(axis=0).sum()  # NumPy is slow along a short last axis.

    def _fields(self, usage: float, confidence: float) -> dict[str, Any]:
        # Eq. 3 over the slots: p_ref while any station is on, and kappa for each further one.
        p_ref, kappa = self._scenario.p_ref, self._scenario.kappa
        return {"mean_power": kappa * usage + (p_ref - kappa) * self.busy_share()}


class PowerMeter(CostMeter):
    def __init__(self, scenario: Any, simulators: list[Any], batches: int) -> None:
        super().__init__(scenario, simulators, batches)
        self._watts, self._parts_w = np.zeros(batches), np.zeros(len(POWER_PARTS))

    def _add(self, batch: Ints, info: dict[str, Any]) -> None:
        self._watts += self._by_batch(batch, checked(info, "power_w", batch.shape))
        self._parts_w += np.ones(len(batch)) @ np.concatenate([each.stations.power_w for each in self._simulators])

    def _fields(self, usage: float, confidence: float) -> dict[str, Any]:
        watts = self._mean(self._watts)
        parts = dict(zip(POWER_PARTS, (self._parts_w / self.frames.sum()).tolist(), strict=True))
        if abs(added := watts - sum(parts.values())) > 1e-6 * abs(watts):
            parts["wrappers"] = added
        interval = self._interval(self._watts, confidence, self._stations * derived.full_load_w(self._scenario))
        return {"mean_power": watts, "power_w": watts, "power_ci": interval, "power_parts_w": parts}


_METERS: dict[Any, type[UsageMeter | PowerMeter]] = {PAPER_FAMILY: UsageMeter, CELL_FREE_FAMILY: PowerMeter}


def cost_meter(scenario: AnyScenario, simulators: list[Any], batches: int) -> CostMeter:
    return _METERS[family_of(scenario)](scenario, simulators, batches)


def checked(info: dict[str, Any], name: str, shape: tuple[int, ...]) -> Any:
    """Kernels check no bounds, and a wrapper may have changed the info."""
    if np.shape(info.get(name, ())) != shape:
        raise ValueError(f"A wrapper changed the info, which must be a dict with {name!r} of the shape {shape}.")
    if not np.isfinite(np.sum(info[name])):
        raise ValueError(f"A wrapper put NaN or infinity into info[{name!r}].")
    return info[name]
