"""The plot of a comparison: each user's delay tail and, for the cell-free family, watts against violations."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from dmimo_cli.plots.figure import TARGET, Panel, Panels, axis_label, label_of, style_of, uncover
from dmimo_cli.runner.result import Result
from dmimo_cli.tasks import distinct_users
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.core.packets import TOLERANCE_FRAMES
from dmimo_gym.core.picture import GREY
from dmimo_gym.core.queues import DROP_BOUNDS
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.report import NO_TARGET, judged_figures, target_used

_MOST_USERS, _TALLEST_IN, _PANEL_IN = 3, 8.0, 2.0
# A policy that needs this many times the least watts is left off, so that the others can be told apart.
_FAR_ABOVE = 2.5

_UNDER_THE_TARGET = 100  # Rates this many times under it, and hours without a violation, lie on the axis.


def comparison_panels(task: Task, rows: Sequence[Result]) -> Panels:
    """The whole figure shows the packets' tails if there are any, and of many users those nearest their target."""
    if not (rows := [row for row in rows if row.delay_ccdf or row.verdict == NO_TARGET]):
        raise ValueError("No policy could be evaluated, so there is nothing to draw.")
    if not task.scenario.has_target:
        return {"metric": Panel(partial(_draw_metric, task=task, rows=rows))}
    used = np.max([target_used(row.record, task.scenario.violation_prob) for row in rows], axis=0)
    users, tails = distinct_users(task), {"delay": _draw_ages}
    tails |= {"packets": _draw_packet_delays} if task.scenario.has_packets else {}
    shown = sorted(users, key=lambda user: -used[user])[:_MOST_USERS]
    hidden = {f"{name}_{user + 1}" for name in tails for user in users if name != [*tails][-1] or user not in shown}
    drawers: dict[str, Any] = {"trade_off": draw_trade_off} if task.is_cell_free else {}
    if rows[0].metric:
        drawers, hidden = {"metric": _draw_metric} | drawers, hidden | drawers.keys()
    if rows[0].by_hour:
        drawers |= {"watts_by_hour": draw_watts_by_hour, "violations_by_hour": draw_violations_by_hour}
    drawers |= {f"{name}_{user + 1}": partial(each, user=user) for name, each in tails.items() for user in users}
    height = min(_PANEL_IN, _TALLEST_IN / (len(drawers) - len(hidden)))
    return {
        name: Panel(partial(each, task=task, rows=rows), height, name not in hidden) for name, each in drawers.items()
    }


def _draw_metric(axes: Axes, task: Task, rows: Sequence[Result]) -> None:
    """Against the cost, with its interval."""
    for index, row in enumerate(rows):
        mean, low, high = row.metrics[row.metric]
        point: dict[str, Any] = style_of(row.policy, index) | {"linestyle": "", "markersize": 6, "elinewidth": 0.8}
        axes.errorbar(row.cost, mean, [[max(mean - low, 0)], [max(high - mean, 0)]], label=label_of(row), **point)
    axes.set(xlabel=axis_label(task.scenario.cost), ylabel=axis_label(rows[0].metric))
    axes.set_xlim(0, 1.08 * max(row.cost for row in rows) or 1)
    axes.grid(alpha=0.25)


def _draw_ages(axes: Axes, task: Task, rows: Sequence[Result], user: int) -> None:
    """Of the oldest data at the end of a frame."""
    bound_ms = task.scenario.delay_ms[user]
    shown = int(np.searchsorted(rows[0].delay_levels_ms, 2 * bound_ms * (1 - 1e-9))) + 1  # Older data is dropped.
    tails = [row.delay_ccdf[user][:shown] for row in rows]
    _draw_tails(axes, task, rows, user, rows[0].delay_levels_ms[:shown], tails, late_from_ms=bound_ms)
    axes.set(xlabel=f"Delay $d${_whose(task, user)} (ms)", ylabel="P(delay > $d$)")


def _draw_packet_delays(axes: Axes, task: Task, rows: Sequence[Result], user: int) -> None:
    """A packet is on time if the frame that starts at its bound completes it, so the target begins a frame later."""
    scenario, bound = task.scenario, task.scenario.delay_frames[user]
    levels_ms = scenario.frame_ms * np.arange(int(DROP_BOUNDS * bound + TOLERANCE_FRAMES) + 2)
    tails = [row.packet_delay_ccdf[user][: len(levels_ms)] for row in rows]
    late_from_ms = levels_ms[int(bound + TOLERANCE_FRAMES) + 1]
    _draw_tails(axes, task, rows, user, levels_ms.tolist(), tails, late_from_ms)
    axes.axvline(scenario.delay_ms[user], color=GREY, linewidth=0.7, linestyle=":", label="Delay bound")
    axes.set(xlabel=f"Packet delay $d${_whose(task, user)} (ms)", ylabel="P(delay > $d$)")


def _whose(task: Task, user: int) -> str:
    return f" of {task.scenario.class_names[user]}" if len(distinct_users(task)) > 1 else ""


def _draw_tails(
    axes: Axes,
    task: Task,
    rows: Sequence[Result],
    user: int,
    levels_ms: Sequence[float],
    tails: Sequence[Sequence[float]],
    late_from_ms: float,
) -> None:
    """A policy's tail must pass under the target's corner."""
    target, last_ms, curves = task.scenario.violation_prob[user], levels_ms[-1], []
    lowest = min(min(1 / row.frames for row in rows), min(task.scenario.violation_prob) / 10)
    every = max(len(levels_ms) // 8, 1)
    for index, (row, tail) in enumerate(zip(rows, tails, strict=True)):
        style: dict[str, Any] = style_of(row.policy, index) | {"markevery": (index % every, every), "markersize": 3.5}
        # A share of zero is drawn far under the axis, so that the curve is seen to end.
        curves += axes.plot(levels_ms, np.maximum(tail, lowest / 1000), label=label_of(row), **style)
    axes.set(yscale="log", ylim=(lowest, 1.5), xlim=(-0.01 * last_ms, last_ms))
    uncover(curves)
    axes.plot([late_from_ms, late_from_ms, last_ms], [1.5, target, target], **TARGET)
    axes.grid(alpha=0.25)


def draw_trade_off(axes: Axes, task: Task, rows: Sequence[Result]) -> None:
    """The share is the judged one that uses most of its target, scaled to the lowest target."""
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
        figures = (figure for period in row.periods.values() for figure in judged_figures(period.record))
        _, shares, intervals = max(figures, key=lambda figure: rate(figure[1]))
        own, (low, high) = rate(shares), map(rate, intervals.T)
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
    axes.set(xscale="log", xlabel=f"Highest late share: frames, data or packets{pooled}", ylabel="Power (W)")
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
