"""The result of an evaluation."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Final, Literal

import numpy as np

from dmimo_gym.arrays import Floats

Verdict = Literal["meets", "misses", "undecided", "no target"]
NO_TARGET: Final = "no target"
PASSED = ("meets", NO_TARGET)  # The verdicts with which a policy counts.
# The figures that a study can take as its metric, besides a user's own, and the fields of their intervals.
THROUGHPUT = "throughput_kbps"
BUILT_IN_METRICS = {THROUGHPUT: "throughput_ci", "bits_per_joule": "bits_per_joule_ci", "fairness": "fairness_ci"}
_NOT_MEASURED = partial(np.zeros, 0)
# What must lie under the target: its name in a text, and those of its field and its interval.
JUDGED = (
    ("violation rate", "violation_rate", "violation_ci"),
    ("late share", "late_share", "late_share_ci"),
    ("share of late packets", "late_packet_share", "late_packet_share_ci"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """A policy's steady state, as `evaluate` measures it. Intervals are at 95%, and U is the number of users.

    Attributes:
        usage: the mean number of stations that are on.
        usage_ci: its interval.
        violation_rate: for each user, the share of frames that end with data older than the delay bound.
        violation_ci: its interval, shape (U, 2). The upper end is 1 for a user whose queue had not settled.
        late_share: for each user, the share of its data that passes the delay bound.
        late_share_ci: its interval, shape (U, 2).
        late_packet_share: for each user, the share of its packets of which any part passes the delay bound. With
            constant arrivals there are no packets, and this and the next three are None.
        late_packet_share_ci: its interval, shape (U, 2).
        packet_delay_ms: a dict of `mean`, `p50`, `p95` and `p99`, each for each user. A packet's delay is its age at
            the end of the frame that completes it, or drops it.
        packet_delay_ccdf: the share of the packets whose delay is above 0, 1, 2, ... frames, shape (U, frames).
        dropped_share: for each user, the share of its data that passes twice the bound, and is dropped.
        mean_delay_ms: for each user, the mean age of the oldest queued data.
        delay_levels_ms: the delays at which the tail was measured. Each user's bound is among them.
        delay_ccdf: the share of frames that end with data older than each level, shape (U, levels).
        mean_power: the mean power that the stations transmit, in the units of `p_ref`. In the cell-free
            environment it is `power_w`.
        throughput_kbps: for each user, the data that is delivered. It is not pooled, and an empty slot counts as 0.
        throughput_ci: the interval of its sum over the users.
        metrics: the mean of each of the option `metrics`, by its name.
        metrics_ci: their intervals.
        mean_reward: the mean reward of a frame, with the environment's wrappers.
        frames: the frames that were measured, after the warm-up.
        verdict: `meets` if the intervals of every violation rate, late share and share of late packets lie under the
            target, `misses` if one lies above it, and otherwise `undecided`. With full buffers it is `no target`.
        verdict_reason: unless it is `meets`, the figure that decided.
        pooled: whether the rates and the verdict are pooled over layouts, and over users who are alike. Single users in
            single layouts can then be above the target.
        class_names: for each user, what the texts call it, together with the users who are pooled with it.
        batch_costs: the usage, or the watts, in each independent batch of frames. Runs with the same frames and seed
            have the same batches, so the differences of these give a paired interval.
        batch_metrics: the same for each of `metrics`, the summed throughput, `bits_per_joule` and `fairness`.
        frames_to_settle: if the run was too short for a queue to settle, about how many frames it would need.
        interfering_range_m2: the mean area in which the stations are heard above the noise, if it was asked for.
        power_w: the mean power that the network draws. This and the rest are only for the cell-free network.
        power_ci: its interval.
        power_parts_w: how much of it goes to sleeping, waking, ready and transmitting.
        bits_per_joule: all the data that is delivered, over all the energy.
        bits_per_joule_ci: its interval.
        fairness: Jain's index of the users' throughputs in one layout, from 1 / U to 1, as a mean over the layouts.
            Where users come and go, a slot counts with its throughput while it is taken. If nothing is sent, it is 0.
        fairness_ci: its interval.
        given_up_share: the share of the users whose own violation rate, in their layout, is above ten times the target
            in both halves of the episode.
        layouts: their number, N. With fixed sites and gains it is 1.
        by_layout: `power_w` (N,), `violation_rate` (N, U) and `rate_kbps` (N, U), the mean while served.
            With a day it has `hour` (N,), and where users come and go `present_share` (N, U).
        energy_kwh_per_day: where the run spans a day.
        by_period: where it does, the three judged figures and their intervals in the "quiet" quarter of the hours
            and in the "other" ones. The verdict is `meets` only if both meet.
        late_stay_share: where users come and go, the share of each user's stays that had a late packet. It is None if
            the episodes were too short to see whole stays; fewer `layouts` make them longer.
        first_second_late_share: there, the share of late packets among those that arrive in a stay's first second. It
            is None if some class had no newcomer with a packet.
    """

    usage: float
    usage_ci: tuple[float, float]
    violation_rate: Floats
    violation_ci: Floats
    late_share: Floats = field(default_factory=_NOT_MEASURED)
    late_share_ci: Floats = field(default_factory=_NOT_MEASURED)
    late_packet_share: Floats | None = None
    late_packet_share_ci: Floats | None = None
    packet_delay_ms: dict[str, Floats] | None = None
    packet_delay_ccdf: Floats | None = None
    dropped_share: Floats = field(default_factory=_NOT_MEASURED)
    mean_delay_ms: Floats
    delay_levels_ms: Floats = field(default_factory=_NOT_MEASURED)
    delay_ccdf: Floats = field(default_factory=_NOT_MEASURED)
    mean_power: float
    throughput_kbps: Floats = field(default_factory=_NOT_MEASURED)
    throughput_ci: tuple[float, float] | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    metrics_ci: dict[str, tuple[float, float]] = field(default_factory=dict)
    mean_reward: float
    frames: int
    verdict: Verdict
    verdict_reason: str | None = None
    pooled: bool = False
    class_names: tuple[str, ...] = ()
    batch_costs: Floats = field(default_factory=_NOT_MEASURED)
    batch_metrics: dict[str, Floats] = field(default_factory=dict)
    frames_to_settle: int | None = None
    interfering_range_m2: float | None = None
    power_w: float | None = None
    power_ci: tuple[float, float] | None = None
    power_parts_w: dict[str, float] | None = None
    bits_per_joule: float | None = None
    bits_per_joule_ci: tuple[float, float] | None = None
    fairness: float | None = None
    fairness_ci: tuple[float, float] | None = None
    given_up_share: float | None = None
    layouts: int | None = None
    by_layout: dict[str, Floats] | None = None
    energy_kwh_per_day: float | None = None
    by_period: dict[str, dict[str, Floats]] | None = None
    late_stay_share: Floats | None = None
    first_second_late_share: Floats | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain numbers, lists and text, ready for JSON."""
        return {name: _plain(value) for name, value in vars(self).items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Report) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        low, high = self.usage_ci
        scope = f" pooled over {self.layouts:,} layouts and like users," if self.pooled else ""
        lines = [
            f"Report: {self.verdict},{scope} over {self.frames:,} frames"
            + (" of one layout" if self.layouts == 1 else ""),
            *([f"  because {self.verdict_reason}"] if self.verdict_reason else []),
            f"  usage {self.usage:.4f} [{low:.4f}, {high:.4f}]",
        ]
        if self.power_ci and self.power_parts_w:
            spent = ", ".join(f"{name} {watts:.1f}" for name, watts in self.power_parts_w.items())
            lines.append(f"  power {self.power_w:.2f} W [{self.power_ci[0]:.2f}, {self.power_ci[1]:.2f}]: {spent}")
        if self.given_up_share is not None:
            lines.append(f"  users who stay above ten times the target: {self.given_up_share:.2%}")
        if self.energy_kwh_per_day is not None:
            lines.append(f"  energy {self.energy_kwh_per_day:.3f} kWh a day")
        for name, (mean, least, most) in metrics_of(vars(self)).items():
            lines.append(f"  {name} {short_figure(mean)} [{short_figure(least)}, {short_figure(most)}]")
        if self.verdict != NO_TARGET:
            lines += self._user_lines()
        if self.interfering_range_m2 is not None:
            lines.append(f"  interfering range {self.interfering_range_m2:,.0f} m^2")
        if self.frames_to_settle:
            lines.append(f"  A queue had not settled. That would take about {self.frames_to_settle:,} frames.")
        return "\n".join(lines)

    def _user_lines(self) -> Iterator[str]:
        """Pooled users have the very same figures, and share a line."""
        names = self.class_names or tuple(f"user {user + 1}" for user in range(len(self.violation_rate)))
        for name in dict.fromkeys(names):
            user, who = names.index(name), "all users, pooled" if len(set(names)) == 1 < len(names) else name
            yield f"  {who}: {_rates_text(vars(self), user)}, mean delay {self.mean_delay_ms[user]:.1f} ms"
            for period, rates in (self.by_period or {}).items():
                yield f"    in the {period} hours: {_rates_text(rates, user)}"
            if self.packet_delay_ms:
                delays = (f"{figure} {each[user]:.4g} ms" for figure, each in self.packet_delay_ms.items())
                yield f"    a packet's delay: {', '.join(delays)}"
            if self.late_stay_share is not None:
                yield f"    stays with a late packet: {self.late_stay_share[user]:.1%}"
            if self.first_second_late_share is not None:
                yield f"    late packets in a stay's first second: {short_rate(self.first_second_late_share[user])}"


def judged_figures(rates: Mapping[str, Any]) -> list[tuple[str, Floats, Floats]]:
    """The name, the values (U,) and the intervals (U, 2) of each that the fields of a report or a period hold."""
    measured = (each for each in JUDGED if rates.get(each[1]) is not None and len(rates[each[1]]))
    return [(name, np.asarray(rates[values]), np.asarray(rates[intervals])) for name, values, intervals in measured]


def metrics_of(fields: Mapping[str, Any]) -> dict[str, tuple[float, float, float]]:
    """The mean and the interval of each metric that a report's fields hold. The throughput is that of all users."""
    built_in = ((name, fields[name], fields[ends]) for name, ends in BUILT_IN_METRICS.items() if fields.get(ends))
    own = ((name, mean, fields["metrics_ci"][name]) for name, mean in (fields.get("metrics") or {}).items())
    return {name: (float(np.sum(mean)), low, high) for name, mean, (low, high) in (*built_in, *own)}


def short_figure(value: float, like: float | None = None) -> str:
    """To four digits, or to the last place that `like` has then."""
    size = abs(value if like is None else like)
    if size and not 1e-3 <= size < 1e9:
        return f"{value:z.3e}"
    return f"{value:z,.{max(3 - math.floor(math.log10(size or 1)), 0)}f}"


def target_used(rates: Mapping[str, Any], targets: Sequence[float], at_most: bool = False) -> Floats:
    """For each user, the highest of its judged figures in any period, over its target.

    `rates` are a report's fields. With `at_most`, the upper ends of the intervals count.
    """
    figures = (each for period in (rates.get("by_period") or {"": rates}).values() for each in judged_figures(period))
    return np.asarray(np.max([ends[:, 1] if at_most else values for _, values, ends in figures], axis=0) / targets)


def _rates_text(rates: dict[str, Any], user: int) -> str:
    return ", ".join(f"{name} {short_rate(values[user], ends[user])}" for name, values, ends in judged_figures(rates))


def _plain(value: Any) -> Any:
    return {key: _plain(each) for key, each in value.items()} if isinstance(value, dict) else np.asarray(value).tolist()


def short_rate(rate: float, interval: Iterable[float] | None = None) -> str:
    """Such as `1.5e-4 [3.3e-5, 4.5e-4]`."""
    text = "0" if rate == 0 else f"{rate:.2g}" if rate >= 0.01 else f"{rate:.1e}".replace("e-0", "e-")
    return text if interval is None else f"{text} [{', '.join(map(short_rate, interval))}]"
