"""Refuse a load that no agent could carry, before one is trained for it."""

from collections.abc import Callable
from typing import Any

from dmimo_baselines.bounds.floor import usage_floor
from dmimo_baselines.cell_free.simple import AlwaysOn
from dmimo_baselines.cell_free.tuning import short_trial
from dmimo_baselines.errors import InfeasibleError, format_loads
from dmimo_gym.scenario import CELL_FREE_FAMILY, PAPER_FAMILY, Family, task_of

# Fewer stations can do a little better than all, since the busiest one limits the power. But not by this much.
_CLEAR_MISS = 0.2


def require_carried(env: Any) -> None:
    checks: dict[Family, Callable[[Any], object]] = {PAPER_FAMILY: usage_floor, CELL_FREE_FAMILY: _try_all_stations}
    checks[task_of(env).family](env)


def _try_all_stations(env: Any) -> None:
    task = task_of(env)
    rate = short_trial(AlwaysOn(env), task).violation_rate.max()
    if rate > max(_CLEAR_MISS, *task.scenario.violation_prob):
        raise InfeasibleError(
            f"load_kbps={format_loads(task.scenario.load_kbps)} cannot be carried: with all "
            "stations on, a user is late in "
            f"{rate:.0%} of the frames. Lower the load, or add stations."
        )
