"""The result of one run, and how results are compared with each other."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any, Self

import numpy as np

from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.intervals import mean_interval, ordered_mean_interval
from dmimo_gym.evaluation.report import JUDGED, PASSED, THROUGHPUT, metrics_of, short_figure, target_used

Interval = Sequence[float]
_ALWAYS_IN_A_ROW = ("verdict", "mean_power", "mean_reward", "interfering_range_m2", "frames", "tightening", "reason")
_IN_A_ROW_IF_KNOWN = (
    "actions",
    "verdict_reason",
    "pooled",
    "layouts",
    "frames_to_settle",
    "gap_to_floor",
    "packets_counted",
)
_STAY_FIGURES = ("late_stay_share", "first_second_late_share")


@functools.cache
def this_version() -> str:
    return metadata.version("dmimo-gym")


@dataclass(frozen=True, kw_only=True)
class Result:
    """`Report` says what the measured figures mean.

    A figure that is missing is empty. The run may have failed, the figure may belong to the other family, or an
    earlier release may have stored the result.
    """

    record: dict[str, Any]  # All of it, as it is stored and as users get it.
    policy: str = ""
    status: str = "ok"  # Or "infeasible" or "failed", which come with a `reason`.
    reason: str = ""
    max_load_kbps: Sequence[float] = ()
    warnings: Sequence[str] = ()
    version: str = field(default_factory=this_version)  # That of the release that measured it.
    packets_counted: bool = True  # Not if the task has packets, and the verdict is from before they were counted.
    frames: int = 0
    verdict: str = ""
    verdict_reason: str = ""
    frames_to_settle: int = 0
    pooled: bool = False
    usage: float = math.nan
    usage_ci: Interval = ()
    mean_power: float | None = None
    interfering_range_m2: float | None = None
    batch_costs: Sequence[float] = ()
    throughput_kbps: Sequence[float] = ()
    metric: str = ""  # The study's, if it does not go by the cost.
    batch_metric: Sequence[float] = ()
    # For each user.
    violation_rate: Sequence[float] = ()
    violation_ci: Sequence[Interval] = ()
    late_share: Sequence[float] = ()
    late_share_ci: Sequence[Interval] = ()
    late_packet_share: Sequence[float] = ()
    late_packet_share_ci: Sequence[Interval] = ()
    packet_delay_ms: Mapping[str, Sequence[float]] = field(default_factory=dict)
    packet_delay_ccdf: Sequence[Sequence[float]] = ()
    dropped_share: Sequence[float] = ()
    mean_delay_ms: Sequence[float] = ()
    delay_ccdf: Sequence[Sequence[float]] = ()
    delay_levels_ms: Sequence[float] = ()
    # In the cell-free family.
    power_w: float | None = None
    power_ci: Interval = ()
    power_parts_w: Mapping[str, float] = field(default_factory=dict)
    given_up_share: float = 0.0
    energy_kwh_per_day: float = 0.0
    by_period: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    late_stay_share: Sequence[float] = ()
    first_second_late_share: Sequence[float] = ()
    by_hour: Mapping[str, Any] = field(default_factory=dict)
    trade_off: Sequence[tuple[float, Sequence[float]]] = ()  # Watts and worst shares at a rule's other settings.
    # About the policy.
    actions: str = ""  # "deterministic" or "sampled", if it has both.
    builds_on: str = ""
    tightening: float | None = None
    # Of the lower bound.
    error: float | None = None
    has_converged: bool = True
    is_tight: bool = True
    # From a comparison with other results.
    gap_to_floor: float | None = None
    best_rule: str = ""
    difference: float | None = None
    difference_ci: Interval = ()

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Self:
        known = (each.name for each in dataclasses.fields(cls))
        return cls(record=dict(record), **{name: record[name] for name in known if record.get(name) is not None})

    def adding(self, **figures: Any) -> Self:
        return self.of(self.record | figures)

    def named(self, policy: str) -> Self:
        return self.of({"policy": policy} | self.record)

    def as_stored_for(self, task: Task) -> Self:
        """A stored result keeps its verdict, and says so if that ignored packets."""
        lacks_packets = task.scenario.counts_packets and self.verdict and not self.late_packet_share
        return self.adding(packets_counted=False) if lacks_packets else self

    def target_used(self, task: Task) -> float | None:
        """By the user, the period and the figure that come closest to it."""
        if not self.violation_ci or not task.scenario.has_target:
            return None
        return float(target_used(self.record, task.scenario.violation_prob).max())

    @property
    def metrics(self) -> dict[str, tuple[float, float, float]]:
        """The mean and the interval of each, built in or a user's."""
        return metrics_of(self.record)

    @property
    def batches(self) -> Sequence[float]:
        """Of the figure that the study goes by."""
        return self.batch_metric if self.metric else self.batch_costs

    @property
    def cost(self) -> float:
        """The watts, or in the paper's family the usage."""
        return self.usage if self.power_w is None else self.power_w

    @property
    def cost_ci(self) -> Interval:
        return self.usage_ci if self.power_w is None else self.power_ci

    @property
    def periods(self) -> dict[str, Self]:
        """The rates that the verdict rests on. Without a day there is one period, which has no name."""
        return {name: self.of(rates) for name, rates in self.by_period.items()} or {"": self}

    @property
    def verdict_text(self) -> str:
        remarks = [*(["pooled"] if self.pooled else []), *([] if self.packets_counted else ["packets not counted"])]
        return f"{self.verdict} ({', '.join(remarks)})" if remarks else self.verdict

    def difference_text(self, digits: int) -> str:
        """Its paired difference from the best rule. That rule's own is 0."""
        if self.difference is None:
            return ""
        if self.policy == self.best_rule:
            return "0"
        if self.metric:
            return metric_text(self.difference, self.difference_ci[1], like=self.metrics[self.metric][0])
        return plus_minus(self.difference, self.difference_ci[1], digits, "+z")

    def gap_to(self, lower_bound: Self | None) -> float | None:
        if self.status != "ok" or lower_bound is None or not lower_bound.usage > 0:
            return None
        return self.usage / lower_bound.usage - 1

    def paired_with(self, rule: Self | None) -> Self:
        """With the difference of their costs or metrics. Both met the same layouts, so what those add cancels."""
        if rule is None or not len(self.batches) == len(rule.batches) >= 2 or self.frames != rule.frames:
            return self.adding(difference=None, difference_ci=None)
        differences = np.subtract(self.batches, rule.batches)
        interval = ordered_mean_interval if self.energy_kwh_per_day else mean_interval
        return self.adding(difference=float(differences.mean()), difference_ci=list(interval(differences, 0.95)))

    def flat(self) -> dict[str, Any]:
        """A row of a tidy table. `_user1` and so on hold each user's figure, and the bare columns the highest.

        The bare throughput is their sum.
        """
        low, high = self.usage_ci or (None, None)
        row = {"status": self.status, "usage": self.record.get("usage"), "usage_ci_low": low, "usage_ci_high": high}
        if self.power_ci:
            row |= {"power_w": self.power_w, "power_ci_low": self.power_ci[0], "power_ci_high": self.power_ci[1]}
            row |= {f"{name}_w": watts for name, watts in self.power_parts_w.items()}
            row["given_up_share"] = self.record.get("given_up_share")
        if self.energy_kwh_per_day:
            row["energy_kwh_per_day"] = self.energy_kwh_per_day
        by_user = self._by_user()
        row |= {name: max(values, default=None) for name, values in by_user.items()}
        row |= {name: self.record.get(name) for name in _ALWAYS_IN_A_ROW}
        row |= {name: self.record[name] for name in _IN_A_ROW_IF_KNOWN if name in self.record}
        for name, figures in self.metrics.items():
            row |= zip((name, f"{name}_ci_low", f"{name}_ci_high"), figures, strict=True)
        if self.warnings:
            row["warnings"] = " ".join(self.warnings)
        if len(self.violation_ci) > 1:
            for name, values in (by_user | {THROUGHPUT: self.throughput_kbps}).items():
                row |= {f"{name}_user{user}": value for user, value in enumerate(values, start=1)}
        return row

    def _by_user(self) -> dict[str, Sequence[float]]:
        by_user = {"violation_rate": self.violation_rate, **_ends("violation_ci", self.violation_ci)}
        by_user["mean_delay_ms"] = self.mean_delay_ms
        if self.late_share:  # A table of older results has no such columns.
            by_user |= {"late_share": self.late_share, **_ends("late_share_ci", self.late_share_ci)}
            by_user["dropped_share"] = self.dropped_share
        if self.late_packet_share:
            by_user["late_packet_share"] = self.late_packet_share
            by_user |= _ends("late_packet_share_ci", self.late_packet_share_ci)
            by_user |= {f"packet_delay_{name}_ms": each for name, each in self.packet_delay_ms.items()}
        by_user |= {name: self.record[name] for name in _STAY_FIGURES if self.record.get(name)}
        for period, rates in self.by_period.items():
            by_user |= {f"{name}_{period}": rates[name] for _, name, _ in JUDGED if name in rates}
        return by_user


def _ends(name: str, intervals: Sequence[Interval]) -> dict[str, Sequence[float]]:
    return {f"{name}_low": [low for low, _ in intervals], f"{name}_high": [high for _, high in intervals]}


def best_rule(results: Mapping[str, Result], metric: str | None = None) -> str | None:
    """Of the rules that meet the target, the cheapest or the best in the metric. If none does, of those that may."""
    usable = {name: each for name, each in results.items() if each.verdict != "misses" and each.batch_costs}

    def rank(name: str) -> tuple[bool, float]:
        result = usable[name]
        return result.verdict not in PASSED, -result.metrics[metric][0] if metric else float(
            np.mean(result.batch_costs)
        )

    return min(usable, key=rank, default=None)


def metric_text(value: float, upper_end: float, like: float | None = None) -> str:
    """A difference has its sign, and the last digit of the value that it is `like`."""
    sign, like = "+" * (like is not None and value >= 0), value if like is None else like
    return f"{sign}{short_figure(value, like)} ± {short_figure(upper_end - value, like)}"


def plus_minus(value: float, upper_end: float, digits: int, sign: str = "") -> str:
    return f"{value:{sign}.{digits}f} ± {upper_end - value:.{digits}f}"
