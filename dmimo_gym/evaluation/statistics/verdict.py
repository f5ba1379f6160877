"""Whether the target is met, and if not, which figure decided."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.evaluation.report import Verdict, short_rate
from dmimo_gym.evaluation.statistics.batches import FEWEST_BATCHES
from dmimo_gym.evaluation.statistics.intervals import mean_interval

_FIGURES = {"violation rate": "violation_ci", "late share": "late_share_ci"}


def judge(
    targets: Sequence[float], periods: dict[str, dict[str, Any]], unsettled: Bools, group: Ints
) -> tuple[Verdict, str | None]:
    """Each of the `periods` holds a report's intervals, and must meet the target. `group` says who is pooled."""

    def whose(user: int) -> str:
        has_likes = int(np.sum(group == group[user])) > 1
        return "" if group.max() == 0 else f" of user {user + 1}" + " and those like it" * has_likes

    def reason(end: int, words: str) -> str | None:
        reasons = []
        for (period, rates), (name, field) in itertools.product(periods.items(), _FIGURES.items()):
            intervals, when = rates[field], f" in the {period} hours" * bool(period)
            user = int(np.argmax(intervals[:, end] / targets))
            if intervals[user, end] > targets[user] or (end and intervals[user, end] == targets[user]):
                figure, target = short_rate(intervals[user, end]), short_rate(targets[user])
                text = f"the {name}{whose(user)}{when} {words} {figure}, and the target is {target}"
                reasons.append((figure == target, text))
        return min(reasons, key=lambda each: each[0])[1] if reasons else None  # One that shows in two digits.

    if missed := reason(0, "is at least"):
        return "misses", missed
    if unsettled.any():
        return "undecided", f"the queue{whose(int(np.argmax(unsettled)))} had not settled"
    doubt = reason(1, "may be as high as")
    return ("undecided", doubt) if doubt else ("meets", None)


def judge_each_user(
    targets: Sequence[float], by_layout: dict[str, Floats], confidence: float
) -> tuple[Verdict, str | None]:
    """A stage or a shared pilot can treat pooled users unequally."""
    rates = by_layout["violation_rate"]
    weights = by_layout.get("present_share", np.ones_like(rates))
    rates = rates * weights / np.maximum(weights.mean(axis=0), 1e-300)
    for user, target in enumerate(targets if len(rates) >= FEWEST_BATCHES else ()):
        low, _ = mean_interval(rates[:, user], 1 - (1 - confidence) / len(targets))
        if low > target:
            return "misses", (
                f"the violation rate of user {user + 1} alone is at least {short_rate(low)}, "
                f"and the target is {short_rate(target)}"
            )
    return "meets", None
