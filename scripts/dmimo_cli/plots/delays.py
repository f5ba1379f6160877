"""Every policy's delay tail, on a logarithmic axis, with the target marked."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dmimo_cli.plots.hours import draw_violations_by_hour, draw_watts_by_hour
from dmimo_cli.plots.style import literal, new_figure, save_figure, style_of, uncover
from dmimo_cli.plots.trade_off import draw_trade_off
from dmimo_cli.runner.rows import verdict_text
from dmimo_cli.tasks import distinct_users, user_title
from dmimo_gym.scenario import Task

_MOST_PANELS, _PANELS_A_ROW = 6, 3


def plot_delays(path: Path, task: Task, rows: Sequence[dict[str, Any]]) -> None:
    """One panel a user. Of many users, those with the highest violation rates over their targets are shown.

    Over a day, a row of panels above them has the same users' violations and the watts by the hour.
    """
    scenario, rows = task.scenario, [row for row in rows if "delay_ccdf" in row]
    if not rows:
        raise ValueError(f"No policy could be evaluated, so there is nothing to draw in {path}.")
    excess = np.max([row["violation_rate"] for row in rows], axis=0) / scenario.violation_prob
    distinct, has_day = distinct_users(task), "by_hour" in rows[0]
    users = sorted(sorted(distinct, key=lambda user: -excess[user])[: _PANELS_A_ROW if has_day else _MOST_PANELS])
    has_trade_off = rows[0].get("power_w") is not None
    count = len(users) + has_trade_off
    columns, lines = (count, 2) if has_day else (min(count, _PANELS_A_ROW), -(-count // _PANELS_A_ROW))
    figure = new_figure(3.0 + max(3.9 * columns, 5.5), 1.0 + 3.4 * lines)
    panels = figure.subplots(lines, columns, squeeze=False).ravel()
    if has_day:
        *hourly, watts = panels[:count]
        draw_watts_by_hour(watts, task, rows)
        for axes, user in zip(hourly, users, strict=True):
            draw_violations_by_hour(axes, task, rows, user)
            axes.set_title(user_title(task, user), fontsize=10)
        panels = panels[count:]
    lowest = min(min(1 / row["frames"] for row in rows), min(scenario.violation_prob) / 10)
    for axes, user in zip(panels, users, strict=False):
        _draw_user(axes, rows, user, scenario.delay_ms[user], scenario.violation_prob[user], lowest)
        axes.set_title(user_title(task, user) if len(distinct) > 1 else "", fontsize=10)
    if has_trade_off:
        draw_trade_off(panels[len(users)], task, rows)
    for axes in panels[count:]:
        axes.set_axis_off()
    for axes in panels[: len(users) : columns]:
        axes.set_ylabel("Share of frames that end with older data")
    figure.suptitle(f"{task.env_id}: a policy's delay tail must pass under the target", fontsize=11)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=8.5)
    save_figure(figure, path)


def _draw_user(
    axes: Axes, rows: Sequence[dict[str, Any]], user: int, bound_ms: float, target: float, lowest: float
) -> None:
    curves = []
    for index, row in enumerate(rows):
        # A share of zero is drawn far under the axis, so that the curve is seen to end.
        shown = np.searchsorted(row["delay_levels_ms"], 2 * bound_ms * (1 - 1e-9)) + 1  # Older data is dropped.
        shares = np.maximum(row["delay_ccdf"][user][:shown], lowest / 1000)
        cost = f"usage {row['usage']:.3f}" if row.get("power_w") is None else f"{row['power_w']:.1f} W"
        label = literal(f"{row['policy']}\n{cost}, {verdict_text(row)}")
        style: dict[str, Any] = style_of(row["policy"], index) | {
            "markevery": (index % 4, 4),
            "markersize": 4,
            "linewidth": 1.3,
        }
        curves += axes.plot(row["delay_levels_ms"][:shown], shares, label=label, **style)
    axes.set(yscale="log", ylim=(lowest, 1.5), xlim=(-0.02 * bound_ms, 2 * bound_ms), xlabel="Delay (ms)")
    uncover(curves)
    axes.plot([bound_ms, bound_ms, 2 * bound_ms], [1.5, target, target], color="red", linewidth=0.8)
    axes.plot(bound_ms, target, "o", color="red", markerfacecolor="white", zorder=5, label="Target")
    axes.grid(alpha=0.25)
