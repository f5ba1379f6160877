"""Watts and violations over the day."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from dmimo_cli.plots.style import TARGET, label_of, style_of
from dmimo_gym.scenario import Task, derived

_UNDER_THE_TARGET = 100  # Rates this many times under it, and hours without a violation, lie on the axis.


def draw_watts_by_hour(axes: Axes, task: Task, rows: Sequence[dict[str, Any]]) -> None:
    for index, row in enumerate(rows):
        _draw(axes, row, index, row["by_hour"]["power_w"])
    _frame(axes, task, "Power (W)")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())


def draw_violations_by_hour(axes: Axes, task: Task, rows: Sequence[dict[str, Any]]) -> None:
    """Of the class of users that uses most of its target in that hour."""
    for index, row in enumerate(rows):
        used = np.divide(row["by_hour"]["violation_rate"], task.scenario.violation_prob).max(axis=1)
        _draw(axes, row, index, np.maximum(used, 1 / _UNDER_THE_TARGET))
    axes.axhline(1, **TARGET)
    _frame(axes, task, "Violations / target")
    axes.set_ylim(bottom=1 / _UNDER_THE_TARGET)


def _draw(axes: Axes, row: dict[str, Any], index: int, values: Any) -> None:
    middles, style = np.add(row["by_hour"]["hour"], 0.5), style_of(row["policy"], index)
    axes.plot(middles, values, **style, markersize=3, markevery=(index % 2, 2), clip_on=False, label=label_of(row))


def _frame(axes: Axes, task: Task, label: str) -> None:
    days, slots = derived.activities(task.scenario).shape
    for slot in np.flatnonzero(derived.quiet_slots(task.scenario)) % slots:
        axes.axvspan(24 * slot / slots, 24 * (slot + 1) / slots, color="black", alpha=0.07 / days, linewidth=0)
    axes.set(
        yscale="log", xlim=(0, 24), xticks=range(0, 25, 6), xlabel="Hour (the quiet ones are shaded)", ylabel=label
    )
    axes.grid(alpha=0.25)
