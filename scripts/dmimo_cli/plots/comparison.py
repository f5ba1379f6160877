"""The plot of a comparison: each user's delay tails, and for the cell-free family, watts and violations."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dmimo_cli.plots.figure import Panel, Panels
from dmimo_cli.plots.hours import draw_violations_by_hour, draw_watts_by_hour
from dmimo_cli.plots.style import TARGET, label_of, style_of, uncover
from dmimo_cli.plots.trade_off import draw_trade_off
from dmimo_cli.tasks import distinct_users, user_title
from dmimo_gym.scenario import Task

_MOST_USERS, _TALLEST_IN, _PANEL_IN = 3, 8.0, 2.0


def comparison_panels(task: Task, rows: Sequence[dict[str, Any]]) -> Panels:
    """Of many users, the whole figure shows those with the highest violation rates over their targets."""
    if not (rows := [row for row in rows if "delay_ccdf" in row]):
        raise ValueError("No policy could be evaluated, so there is nothing to draw.")
    excess = np.max([row["violation_rate"] for row in rows], axis=0) / task.scenario.violation_prob
    users = distinct_users(task)
    hidden = {f"delay_{user + 1}" for user in sorted(users, key=lambda user: -excess[user])[_MOST_USERS:]}
    drawers: dict[str, Any] = {"trade_off": draw_trade_off} if rows[0].get("power_w") is not None else {}
    if "by_hour" in rows[0]:
        drawers |= {"watts_by_hour": draw_watts_by_hour, "violations_by_hour": draw_violations_by_hour}
    drawers |= {f"delay_{user + 1}": partial(_draw_delays, user=user) for user in users}
    height = min(_PANEL_IN, _TALLEST_IN / (len(drawers) - len(hidden)))
    return {
        name: Panel(partial(each, task=task, rows=rows), height, name not in hidden) for name, each in drawers.items()
    }


def _draw_delays(axes: Axes, task: Task, rows: Sequence[dict[str, Any]], user: int) -> None:
    """A policy's tail must pass under the target."""
    bound_ms, target, curves = task.scenario.delay_ms[user], task.scenario.violation_prob[user], []
    lowest = min(min(1 / row["frames"] for row in rows), min(task.scenario.violation_prob) / 10)
    for index, row in enumerate(rows):
        # A share of zero is drawn far under the axis, so that the curve is seen to end.
        shown = np.searchsorted(row["delay_levels_ms"], 2 * bound_ms * (1 - 1e-9)) + 1  # Older data is dropped.
        shares, every = np.maximum(row["delay_ccdf"][user][:shown], lowest / 1000), max(int(shown) // 8, 1)
        style: dict[str, Any] = style_of(row["policy"], index) | {
            "markevery": (index % every, every),
            "markersize": 3.5,
        }
        curves += axes.plot(row["delay_levels_ms"][:shown], shares, label=label_of(row), **style)
    whose = f" of {user_title(task, user).lower()}" * (len(distinct_users(task)) > 1)
    axes.set(yscale="log", ylim=(lowest, 1.5), xlim=(-0.02 * bound_ms, 2 * bound_ms))
    axes.set(xlabel=f"Delay $d${whose} (ms)", ylabel="P(delay > $d$)")
    uncover(curves)
    axes.plot([bound_ms, bound_ms, 2 * bound_ms], [1.5, target, target], **TARGET)
    axes.grid(alpha=0.25)
