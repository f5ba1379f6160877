"""A benchmark's figures: the scores, the performance profile, and each task's learning curves."""

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from dmimo_cli.plots.figure import TARGET, Panel, Panels, axis_label, literal, set_title, style_of
from dmimo_cli.studies.benchmark import statistics
from dmimo_cli.studies.benchmark.results import Problem
from dmimo_cli.studies.benchmark.scoring import ALL, Row, scores_of
from dmimo_gym.arrays import Floats
from dmimo_gym.core.picture import BLACK, BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, VERMILION
from dmimo_gym.evaluation.report import NO_TARGET

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY)
_DASHES = ("-", "--", "-.", (0, (1, 1)))  # So that a figure can be read in grey.
_RULE: dict[str, Any] = TARGET | {"label": "Best rule", "linestyle": (0, (2, 2))}
_OTHER_RULE: dict[str, Any] = {"color": GREY, "linewidth": 0.6, "markersize": 3, "markevery": (1, 2)}
_BAND: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}
_LEAST_SHOWN = 0.01  # Of the target. A log scale has no place for none at all.
_PROFILE_LEVELS, _PROFILE_RESAMPLES, _NAME_CHARACTERS = 400, 1000, 24
Styles = dict[str, dict[str, Any]]


def benchmark_panels(problems: Sequence[Problem], rows: Sequence[Row]) -> Panels:
    names = dict.fromkeys(row["policy"] for row in rows)
    styles = {
        name: {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
        for index, name in enumerate(names)
    }
    panels = {}
    if overall := [row for row in rows if row["task"] == ALL]:
        panels["scores"] = Panel(partial(_draw_scores, rows=overall, styles=styles), 0.7 + 0.3 * len(overall))
        panels["profile"] = Panel(partial(_draw_profile, rows=overall, styles=styles))
    for problem in problems:
        own: Any = {"problem": problem, "rows": [row for row in rows if row["task"] == problem.task], "styles": styles}
        runs = [run for row in own["rows"] for run in row["runs"]]
        if any("metric" in point for run in runs for point in run["curve"]):
            panels[f"metric_{problem.short_name}"] = Panel(partial(_draw_metrics, **own), 1.9, not overall)
        panels[f"cost_{problem.short_name}"] = Panel(partial(_draw_costs, **own), 1.9, not overall)
        if not any(run["verdict"] == NO_TARGET for run in runs):
            panels[f"violations_{problem.short_name}"] = Panel(partial(_draw_violations, **own), 1.7, not overall)
    return panels


def _label(row: Row) -> str:
    return literal(" ".join(row["policy"].split()) + " (not counted)" * (not row["counted"]))


def _draw_scores(axes: Axes, rows: Sequence[Row], styles: Styles) -> None:
    ordered = sorted(rows, key=lambda row: row["score"])
    for place, row in enumerate(ordered):
        colour = styles[row["policy"]]["color"]
        axes.plot(
            [run["score"] for run in row["runs"]], [place - 0.3] * len(row["runs"]), "|", color=colour, markersize=3
        )
        axes.plot(row["score_ci"], [place, place], color=colour, linewidth=7, alpha=0.45, solid_capstyle="butt")
        axes.plot(row["score"], place, "o", color=colour)
    axes.axvline(1, **_RULE)
    axes.plot([], [], "|", color=BLACK, markersize=3, label="One run")
    axes.set_yticks(range(len(ordered)), [textwrap.fill(_label(row), _NAME_CHARACTERS) for row in ordered])
    axes.set(xlabel="Interquartile mean score,\nwith its 95% interval", ylim=(-0.6, len(ordered) - 0.4))
    axes.grid(axis="x", alpha=0.25)


def _draw_profile(axes: Axes, rows: Sequence[Row], styles: Styles) -> None:
    """It starts under the lowest score of a run that met its target, so the first height is the share that did."""
    scores = [run["score"] for row in rows for run in row["runs"] if run["score"] > 0]
    levels = np.linspace(max(min([*scores, 0.95]) - 0.05, 0), max([*scores, 1]) + 0.02, _PROFILE_LEVELS)
    for row in rows:
        style, profile = styles[row["policy"]], statistics.share_above(levels)
        shares, band = statistics.with_interval(profile, scores_of(row["runs"]), resamples=_PROFILE_RESAMPLES)
        axes.plot(levels, shares, label=_label(row), **style)
        axes.fill_between(levels, *band, color=style["color"], **_BAND)
    axes.axvline(1, **_RULE)
    axes.set(xlabel=r"Score $\tau$", ylabel=r"Share of runs with a score above $\tau$", ylim=(-0.03, 1.03))
    axes.margins(x=0)
    axes.grid(alpha=0.25)


def _draw_metrics(axes: Axes, problem: Problem, rows: Sequence[Row], styles: Styles) -> None:
    _draw_curves(axes, rows, styles, "metric", -np.inf)
    for name, value in problem.rules.items():
        marks: dict[str, Any] = {"marker": style_of(name.partition(" (")[0])["marker"], "label": literal(name)}
        style = _RULE if name == problem.rule else _OTHER_RULE | marks
        axes.plot(np.linspace(0, 1, 9), np.full(9, value), transform=axes.get_yaxis_transform(), **style)
    axes.set_ylabel(axis_label(problem.metric))
    set_title(axes, literal(problem.title))


def _draw_costs(axes: Axes, problem: Problem, rows: Sequence[Row], styles: Styles) -> None:
    """The first frames cost so much that they would squeeze the rest, so the top is set by the later ones."""
    later = [each[len(each) // 8 :] for each in _draw_curves(axes, rows, styles, "cost")]
    axes.axhline(problem.rule_cost, **_RULE)
    if later and (top := 1.1 * max(problem.rule_cost, *map(np.max, later))) < axes.get_ylim()[1]:
        lowest = min(problem.rule_cost, axes.dataLim.ymin)
        axes.set_ylim(lowest - 0.05 * (top - lowest), top)
    axes.set_ylabel(axis_label(problem.cost_name))
    set_title(axes, literal(problem.title))


def _draw_violations(axes: Axes, problem: Problem, rows: Sequence[Row], styles: Styles) -> None:
    _draw_curves(axes, rows, styles, "target_used", _LEAST_SHOWN)
    axes.axhline(1, **TARGET)
    axes.set(yscale="log", ylabel="Violations / target")
    axes.set_ylim(0.6 * _LEAST_SHOWN, max(axes.get_ylim()[1], 10))
    axes.yaxis.set_major_formatter(lambda value, _: f"≤ {value:g}" if value == _LEAST_SHOWN else f"{value:,g}")


def _without_a_sliver(curve: list[dict[str, float]]) -> list[dict[str, float]]:
    """The last point may hold only the few frames by which a roll-out passed the budget, and would then jump."""
    lengths = np.diff([0, *(point["frames"] for point in curve)])
    return curve[:-1] if lengths[-1] < lengths.mean() / 2 else curve


def _draw_curves(axes: Axes, rows: Sequence[Row], styles: Styles, name: str, least: float = 0.0) -> list[Floats]:
    """The median over the seeds, in a band from the lowest to the highest. Returns the bands' tops."""
    tops = []
    for row in rows:
        if not (curves := [_without_a_sliver(run["curve"]) for run in row["runs"] if run["curve"]]):
            continue
        frames = [point["frames"] for point in max(curves, key=lambda curve: curve[-1]["frames"])]
        by_seed = [
            np.interp(
                frames, [point["frames"] for point in curve], [point.get(name, np.nan) for point in curve], right=np.nan
            )
            for curve in curves
        ]
        low, middle, high = np.maximum(np.nanquantile(by_seed, [0, 0.5, 1], axis=0), least)
        axes.plot(frames, middle, label=_label(row), marker="o" if len(frames) == 1 else "", **styles[row["policy"]])
        axes.fill_between(frames, low, high, color=styles[row["policy"]]["color"], **_BAND)
        tops.append(high)
    axes.set_xlabel("Frames of training")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.grid(alpha=0.25)
    return tops
