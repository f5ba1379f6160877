"""The plot of a comparison: each user's delay tail and, for the cell-free family, watts against violations."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from dmimo_cli.plots.figure import TARGET, Panel, Panels, label_of, style_of, uncover
from dmimo_cli.runner.result import Result
from dmimo_cli.tasks import distinct_users, user_title
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.task import Task

_MOST_USERS, _TALLEST_IN, _PANEL_IN = 3, 8.0, 2.0
# A policy that needs this many times the least watts is left off, so that the others can be told apart.
_FAR_ABOVE = 2.5

_UNDER_THE_TARGET = 100  # Rates this many times under it, and hours without a violation, lie on the axis.


def comparison_panels(task: Task, rows: Sequence[Result]) -> Panels:
    """Of many users, the whole figure shows those with the highest violation rates over their targets."""
    if not (rows := [row for row in rows if row.delay_ccdf]):
        raise ValueError("No policy could be evaluated, so there is nothing to draw.")
    excess = np.max([row.violation_rate for row in rows], axis=0) / task.scenario.violation_prob
    users = distinct_users(task)
    hidden = {f"delay_{user + 1}" for user in sorted(users, key=lambda user: -excess[user])[_MOST_USERS:]}
    drawers: dict[str, Any] = {"trade_off": draw_trade_off} if task.is_cell_free else {}
    if rows[0].by_hour:
        drawers |= {"watts_by_hour": draw_watts_by_hour, "violations_by_hour": draw_violations_by_hour}
    drawers |= {f"delay_{user + 1}": partial(_draw_delays, user=user) for user in users}
    height = min(_PANEL_IN, _TALLEST_IN / (len(drawers) - len(hidden)))
    return {
        name: Panel(partial(each, task=task, rows=rows), height, name not in hidden) for name, each in drawers.items()
    }


def _draw_delays(axes: Axes, task: Task, rows: Sequence[Result], user: int) -> None:
    """A policy's tail must pass under the target."""
    bound_ms, target, curves = task.scenario.delay_ms[user], task.scenario.violation_prob[user], []
    lowest = min(min(1 / row.frames for row in rows), min(task.scenario.violation_prob) / 10)
    for index, row in enumerate(rows):
        # A share of zero is drawn far under the axis, so that the curve is seen to end.
        shown = int(np.searchsorted(row.delay_levels_ms, 2 * bound_ms * (1 - 1e-9))) + 1  # Older data is dropped.
        shares, every = np.maximum(row.delay_ccdf[user][:shown], lowest / 1000), max(shown // 8, 1)
        style: dict[str, Any] = style_of(row.policy, index) | {
            "markevery": (index % every, every),
            "markersize": 3.5,
        }
        curves += axes.plot(row.delay_levels_ms[:shown], shares, label=label_of(row), **style)
    whose = f" of {user_title(task, user).lower()}" if len(distinct_users(task)) > 1 else ""
    axes.set(yscale="log", ylim=(lowest, 1.5), xlim=(-0.02 * bound_ms, 2 * bound_ms))
    axes.set(xlabel=f"Delay $d${whose} (ms)", ylabel="P(delay > $d$)")
    uncover(curves)
    axes.plot([bound_ms, bound_ms, 2 * bound_ms], [1.5, target, target], **TARGET)
    axes.grid(alpha=0.25)


def draw_trade_off(axes: Axes, task: Task, rows: Sequence[Result]) -> None:
    """With several targets, the rate is that of the user who uses most of its own, scaled to the lowest target.

    Over a day, it is that of the worse period.
    """
    targets = np.array(task.scenario.violation_prob)

    def rate(by_user: Any) -> float:
        return float(max(np.max(np.divide(by_user, targets)), 0.01) * targets.min())

    least = min((row.cost for row in rows if row.verdict != "misses"), default=np.inf)
    for index, row in enumerate(rows):
        if row.cost > _FAR_ABOVE * least:
            continue
        style = style_of(row.policy, index)
        curve = [(rate(rates), watts) for watts, rates in row.trade_off]
        axes.plot(*zip(*curve, strict=True), **style, markersize=2.5, linewidth=0.8)
        worst = max(row.periods.values(), key=lambda rates: rate(rates.violation_rate))
        own = rate(worst.violation_rate)
        low, high = (rate(ends) for ends in np.transpose(worst.violation_ci))
        errors = [[max(own - low, 0)], [max(high - own, 0)]]
        point: dict[str, Any] = style | {
            "linestyle": "",
            "markersize": 6,
            "elinewidth": 0.8,
            "label": label_of(row),
        }
        axes.errorbar(own, row.cost, xerr=errors, **point)
    axes.axvline(targets.min(), **TARGET)
    pooled = ", pooled" if rows[0].pooled else ""
    axes.set(xscale="log", xlabel=f"Violation rate{pooled}", ylabel="Power (W)")
    least_rate, most_rate = axes.get_xlim()
    axes.set_xlim(min(least_rate, targets.min() / 12), max(most_rate, 2 * targets.min()))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)


def draw_watts_by_hour(axes: Axes, task: Task, rows: Sequence[Result]) -> None:
    for index, row in enumerate(rows):
        _draw_hours(axes, row, index, row.by_hour["power_w"])
    _frame_the_day(axes, task, "Power (W)")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def draw_violations_by_hour(axes: Axes, task: Task, rows: Sequence[Result]) -> None:
    """Of the class of users that uses most of its target in that hour."""
    for index, row in enumerate(rows):
        used = np.divide(row.by_hour["violation_rate"], task.scenario.violation_prob).max(axis=1)
        _draw_hours(axes, row, index, np.maximum(used, 1 / _UNDER_THE_TARGET))
    axes.axhline(1, **TARGET)
    _frame_the_day(axes, task, "Violations / target")
    axes.set_ylim(bottom=1 / _UNDER_THE_TARGET)


def _draw_hours(axes: Axes, row: Result, index: int, values: Any) -> None:
    middles, style = np.add(row.by_hour["hour"], 0.5), style_of(row.policy, index)
    axes.plot(middles, values, **style, markersize=3, markevery=(index % 2, 2), clip_on=False, label=label_of(row))


def _frame_the_day(axes: Axes, task: Task, label: str) -> None:
    scenario = task.scenario_as(CellFreeScenario)
    days, slots = scenario.activities.shape
    for slot in np.flatnonzero(scenario.quiet_slots) % slots:
        axes.axvspan(24 * slot / slots, 24 * (slot + 1) / slots, color="black", alpha=0.07 / days, linewidth=0)
    axes.set(
        yscale="log", xlim=(0, 24), xticks=range(0, 25, 6), xlabel="Hour (the quiet ones are shaded)", ylabel=label
    )
    axes.grid(alpha=0.25)
