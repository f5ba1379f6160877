"""The plot of a training run, with the baselines drawn across it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dmimo_cli.plots.curves import axis_label
from dmimo_cli.plots.style import new_figure, save_figure, style_of
from dmimo_cli.policies import named
from dmimo_gym.scenario import Task

if TYPE_CHECKING:
    from dmimo_agents.training.curve import CurvePoint

_SMOOTHING_POINTS = 60
# A baseline that needs this many times the agent's stations is named in the legend, but left off the axis.
_FAR_ABOVE = 1.35


def plot_learning_curve(
    path: Path, task: Task, curve: Sequence["CurvePoint"], rows: Sequence[dict[str, Any]] = ()
) -> None:
    """`rows` are those of a comparison, its floor included."""
    cost = task.family.cost
    groups = np.array_split(
        np.array([(point.steps, getattr(point, cost), point.violation_rate) for point in curve]),
        min(len(curve), _SMOOTHING_POINTS),
    )
    steps, usage, violation_rate = np.array([group.mean(axis=0) for group in groups]).T
    figure, colour = new_figure(8.6, 5.6), style_of(named.PPO)["color"]
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    top.plot(steps / 1e6, usage, ".-", color=colour, label="PPO while it explores")
    levels = [usage[-1], np.quantile(usage, 0.8)]
    for row in (row for row in rows if cost in row):
        is_near = row[cost] < _FAR_ABOVE * usage[-1]
        label = f"{row['policy']}: {task.family.cost_text.format(row[cost])}" + (
            ", misses" if row.get("verdict") == "misses" else ""
        )
        if row["policy"] == named.PPO:
            top.plot(
                steps[-1] / 1e6,
                row[cost],
                "*",
                color=colour,
                markersize=13,
                markeredgecolor="white",
                label=label,
                zorder=5,
            )
        else:
            top.axhline(
                row[cost],
                **style_of(row["policy"]) | {"marker": ""},
                label=label + ("" if is_near else " (above)"),
            )
        levels += [row[cost]] if is_near else []
    margin = max(0.12 * np.ptp(levels), 0.01 * max(levels), 1e-3)
    top.set(ylim=(min(levels) - margin, max(levels) + 3 * margin), ylabel=axis_label(cost), title=task.env_id)
    top.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    target = min(task.scenario.violation_prob)
    bottom.plot(steps / 1e6, violation_rate, ".-", color=colour, clip_on=False)
    bottom.axhline(target, color="black", linestyle="--", label="Target")
    bottom.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(target) - 1))
    bottom.set(
        ylim=(0, max(violation_rate.max(), 10 * target)),
        xlabel="Training frames (millions)",
        ylabel="Violation rate",
    )
    bottom.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    save_figure(figure, path)
