"""The result of an evaluation."""

from collections.abc import Iterable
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

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain numbers, lists and text, ready for JSON."""
        return {name: _plain(value) for name, value in vars(self).items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Report) and self.to_dict() == other.to_dict()

    def __repr__(self) -> str:
        low, high = self.usage_ci
        scope = f" pooled over {self.layouts:,} layouts and like users," if self.pooled else ""
        lines = [
            f"Report: {self.verdict},{scope} over {self.frames:,} frames" + " of one layout" * (self.layouts == 1),
            *([f"  because {self.verdict_reason}"] if self.verdict_reason else []),
            f"  usage {self.usage:.4f} [{low:.4f}, {high:.4f}]",
        ]
        if self.power_ci and self.power_parts_w:
            spent = ", ".join(f"{name} {watts:.1f}" for name, watts in self.power_parts_w.items())
            lines.append(f"  power {self.power_w:.2f} W [{self.power_ci[0]:.2f}, {self.power_ci[1]:.2f}]: {spent}")
            lines.append(f"  users who stay above ten times the target: {self.given_up_share:.2%}")
        are_pooled = self.pooled and len(set(self.mean_delay_ms)) == len(set(self.violation_rate)) == 1
        for user, delay in enumerate(self.mean_delay_ms[:1] if are_pooled else self.mean_delay_ms):
            parts = [f"violation rate {short_rate(self.violation_rate[user], self.violation_ci[user])}"]
            if len(self.late_share):
                parts.append(f"late share {short_rate(self.late_share[user], self.late_share_ci[user])}")
            lines.append(
                f"  {'all users, pooled' if are_pooled else f'user {user + 1}'}: "
                f"{', '.join(parts)}, mean delay {delay:.1f} ms"
            )
        if self.interfering_range_m2 is not None:
            lines.append(f"  interfering range {self.interfering_range_m2:,.0f} m^2")
        if self.frames_to_settle:
            lines.append(f"  A queue had not settled. That would take about {self.frames_to_settle:,} frames.")
        return "\n".join(lines)


def _plain(value: Any) -> Any:
    return {key: _plain(each) for key, each in value.items()} if isinstance(value, dict) else np.asarray(value).tolist()


def short_rate(rate: float, interval: Iterable[float] | None = None) -> str:
    """Such as `1.5e-4 [3.3e-5, 4.5e-4]`."""
    text = "0" if rate == 0 else f"{rate:.2g}" if rate >= 0.01 else f"{rate:.1e}".replace("e-0", "e-")
    return text if interval is None else f"{text} [{', '.join(map(short_rate, interval))}]"
