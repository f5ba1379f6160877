"""The plot of a training run, with the baselines drawn across it."""

import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dmimo_cli.plots.figure import TARGET, Panel, Panels, axis_label, label_of, style_of
from dmimo_cli.runner.result import Result
from dmimo_cli.storage import run_folder
from dmimo_gym.arrays import Floats
from dmimo_gym.atomic import newest
from dmimo_gym.core.picture import VERMILION
from dmimo_gym.core.task import Task

_SMOOTHING_POINTS = 60
# A baseline that needs this many times the agent's stations is named in the legend, but left off the axis.
_FAR_ABOVE = 1.35
_CURVE: dict[str, Any] = {"color": VERMILION, "marker": ".", "markersize": 2.5, "label": "While it explores"}
_STEPS = "Training frames (millions)"


def run_panels(folder: Path) -> Panels:
    """With the run's closing comparison, if it has one. There, the agent comes first."""
    _, task = run_folder.find_model(folder)
    curve = list(csv.DictReader(newest(folder / run_folder.CURVE).read_text(encoding="utf-8").splitlines()))
    if task is None or not curve:
        raise ValueError(f"{folder} has no learning curve.")
    results = json.loads(path.read_bytes()) if (path := folder / run_folder.RESULTS).is_file() else {}
    rows = [Result.of(each).as_stored_for(task) for each in results.get("policies", [])]
    if results.get("floor"):
        rows.append(Result.of({"policy": "Floor", "usage": results["floor"]}))
    names = ("steps", task.scenario.cost, "violation_rate", "reward")
    points = np.array([[point[name] for name in names] for point in curve], float)
    groups = np.array_split(points, min(len(curve), _SMOOTHING_POINTS))
    steps, costs, rates, rewards = np.array([group.mean(axis=0) for group in groups]).T
    panels = {"cost": Panel(lambda axes: _draw_costs(axes, task, steps / 1e6, costs, rows))}
    if task.scenario.has_target:
        panels["violations"] = Panel(lambda axes: _draw_rates(axes, task, steps / 1e6, rates), 1.3)
    if "reward" in task.scenario.own_stages or not task.scenario.has_target:
        panels["reward"] = Panel(lambda axes: _draw_rewards(axes, steps / 1e6, rewards, rows), 1.7)
    return panels


def _draw_rewards(axes: Axes, steps: Floats, rewards: Floats, rows: Sequence[Result]) -> None:
    axes.plot(steps, rewards, **_CURVE)
    for index, row in ((index, row) for index, row in enumerate(rows) if row.status == "ok"):
        _draw_level(axes, row, index, steps[-1], row.record["mean_reward"])
    axes.set(xlim=(0, 1.04 * steps[-1]), xlabel=_STEPS, ylabel=axis_label("reward"))


def _draw_level(axes: Axes, row: Result, index: int, end: float, level: float, label: str | None = None) -> None:
    """The agent is a star at the end, and a baseline is a line."""
    if index == 0:
        axes.plot(end, level, "*", color=VERMILION, markersize=10, mec="white", label=label, zorder=5)
    else:
        marks: dict[str, Any] = {"markevery": (1 + index % 4, 4), "label": label}
        axes.plot(np.linspace(0, end, 17), np.full(17, level), **style_of(row.policy) | marks)


def _draw_costs(axes: Axes, task: Task, steps: Floats, costs: Floats, rows: Sequence[Result]) -> None:
    cost, levels = task.scenario.cost, [costs[-1], np.quantile(costs, 0.8)]
    axes.plot(steps, costs, **_CURVE)
    for index, row in ((index, row) for index, row in enumerate(rows) if row.status == "ok"):
        is_near = bool(row.cost < _FAR_ABOVE * costs[-1])
        label = label_of(row) if is_near else f"{label_of(row)} (above)"
        _draw_level(axes, row, index, steps[-1], row.cost, label)
        if is_near:
            levels.append(row.cost)
    margin = max(0.12 * np.ptp(levels), 0.01 * max(levels), 1e-3)
    axes.set(ylim=(min(levels) - margin, max(levels) + 3 * margin), xlim=(0, 1.04 * steps[-1]))
    axes.set(xlabel=_STEPS, ylabel=axis_label(cost), title=task.env_id)


def _draw_rates(axes: Axes, task: Task, steps: Floats, rates: Floats) -> None:
    target = min(task.scenario.violation_prob)
    axes.plot(steps, rates, **_CURVE, clip_on=False)
    axes.axhline(target, **TARGET)
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(target) - 1))
    axes.set(
        ylim=(0, max(rates.max(), 10 * target)), xlim=(0, 1.04 * steps[-1]), xlabel=_STEPS, ylabel="Violation rate"
    )
