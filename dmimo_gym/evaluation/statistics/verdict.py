"""Whether the target is met, and if not, which figure decided."""

from collections.abc import Sequence

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.evaluation.report import Verdict, short_rate
from dmimo_gym.evaluation.statistics.batches import FEWEST_BATCHES
from dmimo_gym.evaluation.statistics.intervals import mean_interval


def judge(
    targets: Sequence[float], violation_ci: Floats, late_share_ci: Floats, unsettled: Bools, group: Ints
) -> tuple[Verdict, str | None]:
    """The intervals have the shape (U, 2). `group` says which users are pooled."""

    def whose(user: int) -> str:
        return (
            ""
            if group.max() == 0
            else f" of user {user + 1}" + " and those like it" * (np.sum(group == group[user]) > 1)
        )

    def reason(end: int, words: str) -> str | None:
        for name, intervals in (("violation rate", violation_ci), ("late share", late_share_ci)):
            user = int(np.argmax(intervals[:, end] / targets))
            if intervals[user, end] > targets[user] or (end and intervals[user, end] == targets[user]):
                figure, target = short_rate(intervals[user, end]), short_rate(targets[user])
                return f"the {name}{whose(user)} {words} {figure}, and the target is {target}"
        return None

    if missed := reason(0, "is at least"):
        return "misses", missed
    if unsettled.any():
        return "undecided", f"the queue{whose(int(np.argmax(unsettled)))} had not settled"
    doubt = reason(1, "may be as high as")
    return ("undecided", doubt) if doubt else ("meets", None)


def judge_each_user(targets: Sequence[float], by_layout: Floats, confidence: float) -> tuple[Verdict, str | None]:
    """A stage or a shared pilot can treat pooled users unequally. `by_layout` holds the violation rates, (N, U)."""
    for user, target in enumerate(targets if len(by_layout) >= FEWEST_BATCHES else ()):
        low, _ = mean_interval(by_layout[:, user], 1 - (1 - confidence) / len(targets))
        if low > target:
            return "misses", (
                f"the violation rate of user {user + 1} alone is at least {short_rate(low)}, "
                f"and the target is {short_rate(target)}"
            )
    return "meets", None
