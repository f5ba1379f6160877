"""The result of an evaluation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np

from dmimo_gym.arrays import Floats

Verdict = Literal["meets", "misses", "undecided"]
_NOT_MEASURED = partial(np.zeros, 0)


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
        dropped_share: for each user, the share of its data that passes twice the bound, and is dropped.
        mean_delay_ms: for each user, the mean age of the oldest queued data.
        delay_levels_ms: the delays at which the tail was measured. Each user's bound is among them.
        delay_ccdf: the share of frames that end with data older than each level, shape (U, levels).
        mean_power: the mean power that the stations transmit, in the units of `p_ref`. In the cell-free
            environment it is `power_w`.
        mean_reward: the mean reward of a frame, with the environment's wrappers.
        frames: the frames that were measured, after the warm-up.
        verdict: `meets` if the intervals of every violation rate and late share lie under the target, `misses` if
            one lies above it, and otherwise `undecided`.
        verdict_reason: unless it is `meets`, the figure that decided.
        pooled: whether the rates and the verdict are pooled over layouts, and over users who are alike. Single users in
            single layouts can then be above the target.
        batch_costs: the usage, or the watts, in each independent batch of frames. Runs with the same frames and seed
            have the same batches, so the differences of these give a paired interval.
        frames_to_settle: if the run was too short for a queue to settle, about how many frames it would need.
        interfering_range_m2: the mean area in which the stations are heard above the noise, if it was asked for.
        power_w: the mean power that the network draws. This and the rest are only for the cell-free network.
        power_ci: its interval.
        power_parts_w: how much of it goes to sleeping, waking, ready and transmitting.
        given_up_share: the share of the users whose own violation rate, in their layout, is above ten times the target
            in both halves of the episode.
        layouts: their number, N. With fixed sites and gains it is 1.
        by_layout: `power_w` (N,), `violation_rate` (N, U) and `rate_kbps` (N, U), the mean while served.
            With a day it has `hour` (N,), and where users come and go `present_share` (N, U).
        energy_kwh_per_day: where the run spans a day.
        by_period: where it does, `violation_rate`, `late_share` and their intervals in the "quiet" quarter of the hours
            and in the "other" ones. The verdict is `meets` only if both meet.
    """

    usage: float
    usage_ci: tuple[float, float]
    violation_rate: Floats
    violation_ci: Floats
    late_share: Floats = field(default_factory=_NOT_MEASURED)
    late_share_ci: Floats = field(default_factory=_NOT_MEASURED)
    dropped_share: Floats = field(default_factory=_NOT_MEASURED)
    mean_delay_ms: Floats
    delay_levels_ms: Floats = field(default_factory=_NOT_MEASURED)
    delay_ccdf: Floats = field(default_factory=_NOT_MEASURED)
    mean_power: float
    mean_reward: float
    frames: int
    verdict: Verdict
    verdict_reason: str | None = None
    pooled: bool = False
    batch_costs: Floats = field(default_factory=_NOT_MEASURED)
    frames_to_settle: int | None = None
    interfering_range_m2: float | None = None
    power_w: float | None = None
    power_ci: tuple[float, float] | None = None
    power_parts_w: dict[str, float] | None = None
    given_up_share: float | None = None
    layouts: int | None = None
    by_layout: dict[str, Floats] | None = None
    energy_kwh_per_day: float | None = None
    by_period: dict[str, dict[str, Floats]] | None = None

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
            lines.append(f"  users who stay above ten times the target: {self.given_up_share:.2%}")
        if self.energy_kwh_per_day is not None:
            lines.append(f"  energy {self.energy_kwh_per_day:.3f} kWh a day")
        lines += self._user_lines()
        if self.interfering_range_m2 is not None:
            lines.append(f"  interfering range {self.interfering_range_m2:,.0f} m^2")
        if self.frames_to_settle:
            lines.append(f"  A queue had not settled. That would take about {self.frames_to_settle:,} frames.")
        return "\n".join(lines)

    def _user_lines(self) -> Iterator[str]:
        """Pooled users have the very same figures, and share a line."""
        groups: dict[Any, list[int]] = {}
        for user, delay in enumerate(self.mean_delay_ms):
            groups.setdefault((delay, *self.violation_ci[user]) if self.pooled else user, []).append(user)
        for user, *others in groups.values():
            who = f"user {user + 1} and {len(others)} like it" if others else f"user {user + 1}"
            who = "all users, pooled" if others and len(groups) == 1 else who
            yield f"  {who}: {_rates_text(vars(self), user)}, mean delay {self.mean_delay_ms[user]:.1f} ms"
            for period, rates in (self.by_period or {}).items():
                yield f"    in the {period} hours: {_rates_text(rates, user)}"


def _rates_text(rates: dict[str, Any], user: int) -> str:
    figures = (("violation rate", "violation_rate", "violation_ci"), ("late share", "late_share", "late_share_ci"))
    return ", ".join(
        f"{name} {short_rate(rates[rate][user], rates[ci][user])}" for name, rate, ci in figures if len(rates[rate])
    )


def _plain(value: Any) -> Any:
    return {key: _plain(each) for key, each in value.items()} if isinstance(value, dict) else np.asarray(value).tolist()


def short_rate(rate: float, interval: Iterable[float] | None = None) -> str:
    """Such as `1.5e-4 [3.3e-5, 4.5e-4]`."""
    text = "0" if rate == 0 else f"{rate:.2g}" if rate >= 0.01 else f"{rate:.1e}".replace("e-0", "e-")
    return text if interval is None else f"{text} [{', '.join(map(short_rate, interval))}]"
