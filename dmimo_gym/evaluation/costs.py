"""What a roll-out costs and delivers: the usage or the watts, the throughput, and each layout's figures."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import POWER_PARTS
from dmimo_gym.compiled.jit import kernel
from dmimo_gym.core.scenario import BaseScenario
from dmimo_gym.evaluation.copies import AnyVectorEnv, simulators_of
from dmimo_gym.evaluation.intervals import as_equal_batches, mean_interval, ordered_mean_interval
from dmimo_gym.evaluation.plan import NOT_MEASURED, hours_of
from dmimo_gym.evaluation.report import BUILT_IN_METRICS, THROUGHPUT
from dmimo_gym.paper.interference import interfering_areas_m2, radiated_powers, require_path_loss
from dmimo_gym.paper.scenario import Scenario

# A user whose own violation rate stays this many times its target counts as given up.
_GIVEN_UP = 10

_MOST_FRAMES, _FEWEST_FRAMES = 30_000, 1_000
_MOST_ENTRIES = 30_000_000  # Of channels, times users: large networks get a smaller sample.
_COPIES, _ENTRIES_AT_ONCE = 64, 200_000


class _Sums(NamedTuple):
    """With one row a layout. The axis of length 2 is the halves of its episode."""

    frames: Floats  # (N,)
    watts: Floats  # (N,)
    present_frames: Floats  # (N, 2, U)
    violations: Floats  # (N, 2, U)
    served_frames: Floats  # (N, U)
    rate_kbps: Floats  # (N, U)
    delivered_kbps: Floats  # (N, U)
    batch: Floats  # (N,) the one that it belongs to

    @classmethod
    def zeros(cls, copies: int, users: int) -> Self:
        shapes = ((), (), (2, users), (2, users), (users,), (users,), (users,), ())
        return cls._make(np.zeros((copies, *shape)) for shape in shapes)


class _Frame(NamedTuple):
    watts: Floats
    violation: Bools
    rate_kbps: Floats
    delivered_kbps: Floats
    served: Bools
    present: Bools


class LayoutMeter:
    def __init__(self, scenario: CellFreeScenario, simulators: list[Any]) -> None:
        self._scenario, self._simulators = scenario, simulators
        self._sizes = sum(each.copies for each in simulators), scenario.user_count
        self._running, self._ended = _Sums.zeros(*self._sizes), list[_Sums]()
        self._hours: list[Floats] = []

    def add(self, batch: Ints, is_second_half: Bools, info: dict[str, Any], delivered_kbps: Floats) -> None:
        served = np.concatenate([each.service.served for each in self._simulators])
        rate_kbps, present = checked(info, "rate_kbps", served.shape), presence(self._scenario, info)
        frame = _Frame(info["power_w"], info["violation"], rate_kbps, delivered_kbps, served, present)
        _add(np.ascontiguousarray(batch), is_second_half, frame, self._running)

    def end_episode(self) -> None:
        is_used = self._running.frames > 0
        self._ended.append(_Sums._make(each[is_used] for each in self._running))
        if self._scenario.has_day:
            self._hours.append(hours_of(self._scenario, self._simulators)[is_used])
        self._running = _Sums.zeros(*self._sizes)

    def _sums(self) -> _Sums:
        if self._scenario.has_new_layouts:
            return _Sums._make(map(np.concatenate, zip(*self._ended, strict=True)))
        return _Sums._make(each.sum(axis=0, keepdims=True) for each in self._running)  # All copies have the same one.

    def fairness_totals(self, batches: int) -> Floats:
        """Each batch's sum over its frames of their layout's index. A layout in which nobody is present has 1."""
        sums = self._sums()
        present = sums.present_frames.sum(axis=1)
        indices = jains_index(sums.delivered_kbps / np.maximum(present, 1), np.sum(present > 0, axis=1))
        indices[~present.any(axis=1)] = 1.0
        return np.asarray(np.bincount(sums.batch.astype(np.int64), indices * sums.frames, batches), np.float64)

    def fields(self) -> dict[str, Any]:
        """Those of a report."""
        sums = self._sums()
        frames, present = sums.frames, sums.present_frames.sum(axis=1)
        by_layout = {
            "power_w": sums.watts / frames,
            "violation_rate": sums.violations.sum(axis=1) / np.maximum(present, 1),
            "rate_kbps": sums.rate_kbps / np.maximum(sums.served_frames, 1),
        }
        by_layout |= {"present_share": present / frames[:, None]} if self._scenario.users_come_and_go else {}
        by_layout |= {"hour": np.concatenate(self._hours)} if self._hours else {}
        # In a short episode, one unlucky burst is enough for ten times the target. It seldom recurs in the other half.
        allowed = _GIVEN_UP * sums.present_frames * np.array(self._scenario.violation_prob)
        given_up = np.all(sums.violations > allowed, axis=1)
        return {
            "layouts": len(frames),
            "by_layout": by_layout,
            "given_up_share": float(given_up.sum() / max(np.sum(present > 0), 1))
            if self._scenario.has_target
            else None,
        }


def jains_index(rates: Floats, users: Any) -> Floats:
    """Over the last axis, in which `users` count."""
    return np.asarray(rates.sum(axis=-1) ** 2 / np.maximum(users * np.sum(rates**2, axis=-1), 1e-300))


@kernel
def _add(batch: Ints, is_second_half: Bools, frame: _Frame, sums: _Sums) -> None:
    watts, violation, rate_kbps, delivered_kbps, served, present = frame
    for copy in range(len(batch)):
        if batch[copy] == NOT_MEASURED:
            continue
        sums.batch[copy] = batch[copy]
        half = 1 if is_second_half[copy] else 0
        sums.frames[copy] += 1.0
        sums.watts[copy] += watts[copy]
        for user in range(served.shape[1]):
            sums.present_frames[copy, half, user] += present[copy, user]
            sums.violations[copy, half, user] += violation[copy, user]
            sums.served_frames[copy, user] += served[copy, user]
            sums.rate_kbps[copy, user] += served[copy, user] * rate_kbps[copy, user]
            sums.delivered_kbps[copy, user] += delivered_kbps[copy, user]


@kernel
def _add_by_batch(batch: Ints, values: Floats, totals: Floats) -> None:
    for copy in range(len(batch)):
        for user in range(values.shape[1] if batch[copy] != NOT_MEASURED else 0):
            totals[batch[copy], user] += values[copy, user]


class CostMeter(ABC):
    """Totals for each batch of frames."""

    def __init__(self, scenario: Any, simulators: list[Any], batches: int) -> None:
        self._scenario, self._simulators = scenario, simulators
        self.frames, self._usage = np.zeros((2, batches))
        self._stations = scenario.station_count
        self._delivered_kbps = np.zeros((batches, scenario.user_count))
        self._metrics = {name: np.zeros(batches) for name in scenario.metric_names}

    def add(self, batch: Ints, is_second_half: Bools, info: dict[str, Any], delivered_kbps: Floats) -> None:
        """`batch` (copies,) says where each copy's frame belongs."""
        _add_by_batch(np.ascontiguousarray(batch), delivered_kbps, self._delivered_kbps)
        for name, totals in self._metrics.items():
            totals += self._by_batch(batch, checked(info, name, batch.shape))
        self.frames += self._by_batch(batch, None)
        self._usage += self._by_batch(batch, checked(info, "usage", batch.shape))

    @abstractmethod
    def end_episode(self) -> None: ...

    def fields(self, confidence: float) -> dict[str, Any]:
        """Those of a report."""
        totals = self._built_in_totals() | self._metrics
        means = {name: self._mean(each) for name, each in totals.items()}
        intervals = {name: self._interval(each, confidence, 0.0) for name, each in totals.items()}
        built_in = {name: means.pop(name) for name in BUILT_IN_METRICS if name in totals}
        return {
            "usage": self._mean(self._usage),
            "usage_ci": self._interval(self._usage, confidence, self._stations),
            "batch_costs": self._batch_means(self._usage),
            **built_in | {THROUGHPUT: self._delivered_kbps.sum(axis=0) / self.frames.sum()},
            **{BUILT_IN_METRICS[name]: intervals.pop(name) for name in built_in},
            "metrics": means,
            "metrics_ci": intervals,
            "batch_metrics": {name: self._batch_means(each) for name, each in totals.items()},
        }

    def _built_in_totals(self) -> dict[str, Floats]:
        """Of the metrics that every report of the family has, over each batch's frames."""
        return {THROUGHPUT: self._delivered_kbps.sum(axis=1)}

    def _by_batch(self, batch: Ints, values: Floats | None) -> Floats:
        return np.bincount(batch - NOT_MEASURED, values, len(self.frames) + 1)[1:].astype(np.float64)

    def _mean(self, totals: Floats) -> float:
        return float(totals.sum() / self.frames.sum())

    def _batch_means(self, totals: Floats) -> Floats:
        frames = self.frames[self.frames > 0]
        return np.asarray(as_equal_batches(totals[self.frames > 0], frames) / frames.mean())

    def _interval(self, totals: Floats, confidence: float, most: float) -> tuple[float, float]:
        means = self._batch_means(totals)
        interval = ordered_mean_interval if self._scenario.spans_the_day else mean_interval
        return interval(means, confidence) if len(means) > 1 else (min(0.0, *means), max(float(most), *means))


class UsageMeter(CostMeter):
    _busy_frames = 0.0

    def busy_share(self) -> float:
        """Of the time, that in which any station was on."""
        return float(self._busy_frames / self.frames.sum())

    def add(self, batch: Ints, is_second_half: Bools, info: dict[str, Any], delivered_kbps: Floats) -> None:
        super().add(batch, is_second_half, info, delivered_kbps)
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

    def add(self, batch: Ints, is_second_half: Bools, info: dict[str, Any], delivered_kbps: Floats) -> None:
        super().add(batch, is_second_half, info, delivered_kbps)
        is_measured, watts = batch != NOT_MEASURED, checked(info, "power_w", batch.shape)
        self._watts += self._by_batch(batch, watts)
        self._parts_w += is_measured @ np.concatenate([each.stations.power_w for each in self._simulators])
        self._layouts.add(batch, is_second_half, info, delivered_kbps)

    def _built_in_totals(self) -> dict[str, Floats]:
        """A figure that is no mean over frames is linearised around its value, as the delta method does."""
        totals = super()._built_in_totals()
        bits_a_second = 1000 * totals[THROUGHPUT]
        if watts := self._mean(self._watts):
            efficiency = self._mean(bits_a_second) / watts
            totals["bits_per_joule"] = efficiency * self.frames + (bits_a_second - efficiency * self._watts) / watts
        if self._scenario.has_new_layouts:
            return totals | {"fairness": self._layouts.fairness_totals(len(self.frames))}
        rates = self._delivered_kbps.sum(axis=0) / self.frames.sum()
        index = float(jains_index(rates, len(rates)))
        slopes = 2 * index * (1 / rates.sum() - rates / (rates @ rates)) if index else 0 * rates
        return totals | {"fairness": index * self.frames + self._delivered_kbps @ slopes}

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
            "power_ci": self._interval(self._watts, confidence, self._stations * self._scenario.full_load_w),
            "power_parts_w": parts,
            "energy_kwh_per_day": watts * 24 / 1000 if self._scenario.spans_the_day else None,
            "batch_costs": self._batch_means(self._watts),
        }
        return super().fields(confidence) | power | self._layouts.fields()


def cost_meter(scenario: BaseScenario, simulators: list[Any], batches: int) -> CostMeter:
    meter = PowerMeter if isinstance(scenario, CellFreeScenario) else UsageMeter
    return meter(scenario, simulators, batches)


def presence(scenario: BaseScenario, info: dict[str, Any]) -> Bools:
    """Whose frames count. Shape (copies, U)."""
    shape = np.shape(info["violation"])
    return (
        np.asarray(checked(info, "present", shape), np.bool_)
        if scenario.users_come_and_go
        else np.ones(shape, np.bool_)
    )


def checked(info: dict[str, Any], name: str, shape: tuple[int, ...]) -> Any:
    """Kernels check no bounds, and a wrapper may have changed the info."""
    if np.shape(info.get(name, ())) != shape:
        raise ValueError(f"A wrapper changed the info, which must be a dict with {name!r} of the shape {shape}.")
    if not np.isfinite(np.sum(info[name])):
        raise ValueError(f"A wrapper put NaN or infinity into info[{name!r}].")
    return info[name]


class RangeMeter:
    """On sampled steps, picks a random instant while some station is on, and measures that slot's range."""

    def __init__(self, scenario: Scenario, envs: AnyVectorEnv, steps: int, seed: int) -> None:
        require_path_loss(scenario)
        self._simulators = simulators_of(envs)[:_COPIES]
        self._scenario, self._generator = scenario, np.random.default_rng(seed)
        self._copies = min(_COPIES, envs.num_envs)
        entries = sum(scenario.user_antennas) * sum(scenario.station_antennas) * scenario.user_count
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
