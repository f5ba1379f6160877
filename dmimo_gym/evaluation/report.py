"""The result of an evaluation."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dmimo_gym.arrays import Floats

Verdict = Literal["meets", "misses", "undecided"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """A policy's steady state. Intervals are at 95%."""

    usage: float
    """The mean number of stations that are on."""
    usage_ci: tuple[float, float]
    violation_rate: Floats
    """The share of frames that end with late data, for each user."""
    violation_ci: Floats
    """Shape (users, 2). The upper end is 1 for a user whose queue was still growing."""
    mean_delay_ms: Floats
    """The mean age of the oldest queued data, for each user."""
    mean_power: float
    mean_reward: float
    frames: int
    """Frames measured, after the warm-up."""
    verdict: Verdict
    """`meets` if every interval lies under its target, `misses` if one lies above, else `undecided`."""
    interfering_range_m2: float | None = None
    """The mean area in which the stations are heard above the noise, if it was asked for."""

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain numbers, lists and text, ready for JSON."""
        return {name: np.asarray(value).tolist() for name, value in dataclasses.asdict(self).items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Report) and self.to_dict() == other.to_dict()


def verdict_of(violation_ci: Floats, targets: Sequence[float]) -> Verdict:
    if np.any(violation_ci[:, 0] > targets):
        return "misses"
    return "meets" if np.all(violation_ci[:, 1] < targets) else "undecided"
