"""Watts against the violation rate. A rule that can trade one for the other is a curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from dmimo_cli.plots.style import TARGET, label_of, style_of
from dmimo_cli.runner.rows import periods_of
from dmimo_gym.scenario import Task

# A policy that needs this many times the least watts is left off, so that the others can be told apart.
_FAR_ABOVE = 2.5


def draw_trade_off(axes: Axes, task: Task, rows: Sequence[dict[str, Any]]) -> None:
    """With several targets, the rate is that of the user who uses most of its own, scaled to the lowest target.

    Over a day, it is that of the worse period.
    """
    targets = np.array(task.scenario.violation_prob)

    def rate(by_user: Any) -> float:
        return float(max(np.max(np.divide(by_user, targets)), 0.01) * targets.min())

    least = min((row["power_w"] for row in rows if row["verdict"] != "misses"), default=np.inf)
    for index, row in enumerate(rows):
        if row["power_w"] > _FAR_ABOVE * least:
            continue
        style = style_of(row["policy"], index)
        curve = [(rate(rates), watts) for watts, rates in row.get("trade_off", ())]
        axes.plot(*zip(*curve, strict=True), **style, markersize=2.5, linewidth=0.8)
        worst = max(periods_of(row).values(), key=lambda rates: rate(rates["violation_rate"]))
        own = rate(worst["violation_rate"])
        low, high = (rate(ends) for ends in np.transpose(worst["violation_ci"]))
        errors = [[max(own - low, 0)], [max(high - own, 0)]]
        point: dict[str, Any] = style | {
            "linestyle": "",
            "markersize": 6,
            "elinewidth": 0.8,
            "label": label_of(row),
        }
        axes.errorbar(own, row["power_w"], xerr=errors, **point)
    axes.axvline(targets.min(), **TARGET)
    pooled = ", pooled" * bool(rows[0].get("pooled"))
    axes.set(xscale="log", xlabel=f"Violation rate{pooled}", ylabel="Power (W)")
    least_rate, most_rate = axes.get_xlim()
    axes.set_xlim(min(least_rate, targets.min() / 12), max(most_rate, 2 * targets.min()))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
