"""What a roll-out costs, in each family's own terms."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.evaluation.statistics.batches import NOT_MEASURED
from dmimo_gym.evaluation.statistics.intervals import as_equal_batches, mean_interval, ordered_mean_interval
from dmimo_gym.evaluation.statistics.layouts import LayoutMeter
from dmimo_gym.scenario import derived
from dmimo_gym.scenario.families import CELL_FREE_FAMILY, PAPER_FAMILY, AnyScenario, family_of
from dmimo_gym.simulator.cell_free.state import POWER_PARTS


class CostMeter(ABC):
    """Totals for each batch of frames."""

    def __init__(self, scenario: Any, simulators: list[Any], batches: int) -> None:
        self._scenario, self._simulators = scenario, simulators
        self.frames, self._usage = np.zeros((2, batches))
        self._stations = len(scenario.station_antennas)

    def add(self, batch: Ints, is_second_half: Bools, info: dict[str, Any]) -> None:
        """`batch` (copies,) says where each copy's frame belongs."""
        self.frames += self._by_batch(batch, None)
        self._usage += self._by_batch(batch, checked(info, "usage", batch.shape))

    @abstractmethod
    def end_episode(self) -> None: ...

    def fields(self, confidence: float) -> dict[str, Any]:
        """Those of a report."""
        return {
            "usage": self._mean(self._usage),
            "usage_ci": self._interval(self._usage, confidence, self._stations),
            "batch_costs": self._batch_means(self._usage),
        }

    def _by_batch(self, batch: Ints, values: Floats | None) -> Floats:
        return np.bincount(batch - NOT_MEASURED, values, len(self.frames) + 1)[1:].astype(np.float64)

    def _mean(self, totals: Floats) -> float:
        return float(totals.sum() / self.frames.sum())

    def _batch_means(self, totals: Floats) -> Floats:
        frames = self.frames[self.frames > 0]
        return np.asarray(as_equal_batches(totals[self.frames > 0], frames) / frames.mean())

    def _interval(self, totals: Floats, confidence: float, most: float) -> tuple[float, float]:
        means = self._batch_means(totals)
        interval = ordered_mean_interval if derived.spans_the_day(self._scenario) else mean_interval
        return interval(means, confidence) if len(means) > 1 else (0.0, max(float(most), *means))


class UsageMeter(CostMeter):
    _busy_frames = 0.0

    def busy_share(self) -> float:
        """Of the time, that in which any station was on."""
        return float(self._busy_frames / self.frames.sum())

    def add(self, batch: Ints, is_second_half: Bools, info: dict[str, Any]) -> None:
        super().add(batch, is_second_half, info)
        duty = checked(info, "duty", (len(batch), self._stations))
        self._busy_frames += np.ascontiguousarray(duty.T).max(axis=0).sum()  # NumPy is slow along a short last axis.

    def end_episode(self) -> None:
        """These environments are measured in one episode."""

    def fields(self, confidence: float) -> dict[str, Any]:
        # Eq. 3 over the slots: p_ref while any station is on, and kappa for each further one.
        p_ref, kappa = self._scenario.p_ref, self._scenario.kappa
        mean_power = kappa * self._mean(self._usage) + (p_ref - kappa) * self.busy_share()
        return super().fields(confidence) | {"mean_power": mean_power}


class PowerMeter(CostMeter):
    def __init__(self, scenario: Any, simulators: list[Any], batches: int) -> None:
        super().__init__(scenario, simulators, batches)
        self._watts, self._parts_w = np.zeros(batches), np.zeros(len(POWER_PARTS))
        self._layouts = LayoutMeter(scenario, simulators)

    def add(self, batch: Ints, is_second_half: Bools, info: dict[str, Any]) -> None:
        super().add(batch, is_second_half, info)
        is_measured, watts = batch != NOT_MEASURED, checked(info, "power_w", batch.shape)
        self._watts += self._by_batch(batch, watts)
        self._parts_w += is_measured @ np.concatenate([each.stations.power_w for each in self._simulators])
        rate_kbps = checked(info, "rate_kbps", np.shape(info["violation"]))
        self._layouts.add(
            is_measured, is_second_half, watts, info["violation"], rate_kbps, presence(self._scenario, info)
        )

    def end_episode(self) -> None:
        self._layouts.end_episode()

    def fields(self, confidence: float) -> dict[str, Any]:
        watts = self._mean(self._watts)
        parts = dict(zip(POWER_PARTS, (self._parts_w / self.frames.sum()).tolist(), strict=True))
        if abs(added := watts - sum(parts.values())) > 1e-6 * abs(watts):
            parts["wrappers"] = added
        power = {
            "mean_power": watts,
            "power_w": watts,
            "power_ci": self._interval(self._watts, confidence, self._stations * derived.full_load_w(self._scenario)),
            "power_parts_w": parts,
            "energy_kwh_per_day": watts * 24 / 1000 if derived.spans_the_day(self._scenario) else None,
            "batch_costs": self._batch_means(self._watts),
        }
        return super().fields(confidence) | power | self._layouts.fields()


_METERS: dict[Any, type[UsageMeter | PowerMeter]] = {PAPER_FAMILY: UsageMeter, CELL_FREE_FAMILY: PowerMeter}


def cost_meter(scenario: AnyScenario, simulators: list[Any], batches: int) -> CostMeter:
    return _METERS[family_of(scenario)](scenario, simulators, batches)


def presence(scenario: AnyScenario, info: dict[str, Any]) -> Bools:
    """Whose frames count. Shape (copies, U)."""
    shape = np.shape(info["violation"])
    return (
        np.asarray(checked(info, "present", shape), np.bool_)
        if derived.has_places(scenario)
        else np.ones(shape, np.bool_)
    )


def checked(info: dict[str, Any], name: str, shape: tuple[int, ...]) -> Any:
    """Kernels check no bounds, and a wrapper may have changed the info."""
    if np.shape(info.get(name, ())) != shape:
        raise ValueError(f"A wrapper changed the info, which must be a dict with {name!r} of the shape {shape}.")
    if not np.isfinite(np.sum(info[name])):
        raise ValueError(f"A wrapper put NaN or infinity into info[{name!r}].")
    return info[name]
