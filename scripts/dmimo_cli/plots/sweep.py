"""The plot of a sweep: usage, power or a metric against the first varied option, with 95% intervals."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dmimo_cli.plots.figure import Curves, Panel, Panels, literal, style_of, variant_of
from dmimo_gym.core.task import make_task
from dmimo_gym.evaluation.intervals import mean_interval

Row = dict[str, Any]
# Values that span more than this ratio get a logarithmic axis.
_LOGARITHMIC_FROM = 50


def sweep_panels(rows: Sequence[Row], varied: Sequence[str], metric: str = "") -> Panels:
    panels = {"metric": Panel(lambda axes: _draw(axes, rows, varied, metric))} if metric else {}
    return panels | {"cost": Panel(lambda axes: _draw(axes, rows, varied, _shared_cost(rows)), is_shown=not metric)}


def _draw(axes: Axes, rows: Sequence[Row], varied: Sequence[str], cost: str) -> None:
    """Each policy has a curve for each combination of the other varied options."""
    x_name, others = (varied[0], varied[1:]) if varied else ("env_id", [])
    values = list(dict.fromkeys(row[x_name] for row in rows))
    is_numeric = all(isinstance(value, int | float) for value in values)
    positions = (
        {value: value for value in sorted(values)}
        if is_numeric
        else {value: position for position, value in enumerate(values)}
    )
    series: dict[tuple[str, str], dict[Any, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        series[row["policy"], "".join(f", {name}={row[name]}" for name in others)][row[x_name]].append(row)
    curves = Curves(axes)
    settings = list(dict.fromkeys(key[1] for key in series))
    names = list(dict.fromkeys(key[0] for key in series))
    for (policy, setting), runs in series.items():
        present = [value for value in positions if value in runs]
        usage, low, high, statuses = zip(*(summarise(runs[value], cost) for value in present), strict=True)
        errors = np.abs(np.array([low, high]) - usage)
        style = variant_of(style_of(policy, names.index(policy)), settings.index(setting), len(settings))
        curves.add(policy + setting, style, [positions[value] for value in present], usage, statuses, errors)
    if not is_numeric:
        axes.set_xticks(range(len(values)), [literal(str(value)) for value in values])
    elif min(values) > 0 and max(values) > _LOGARITHMIC_FROM * min(values):
        axes.set_xscale("log")
    curves.finish(rows[0]["env_id"], x_name, cost)


def _shared_cost(rows: Sequence[Row]) -> str:
    costs = {make_task(env_id).scenario.cost for env_id in {row["env_id"] for row in rows}}
    return costs.pop() if len(costs) == 1 else "usage"


def summarise(runs: Sequence[Row], cost: str) -> tuple[float, float, float, str]:
    """The mean figure of one point's seeds, its interval, and the status to mark it with."""
    good = [run for run in runs if run["status"] == "ok"]
    if not good:
        return np.nan, np.nan, np.nan, runs[0]["status"]
    usages = np.array([run[cost] for run in good])
    low, high = (good[0][f"{'power' if cost == 'power_w' else cost}_ci_{end}"] for end in ("low", "high"))
    own = (usages[0], usages[0]) if low is None else (low, high)
    low, high = mean_interval(usages, 0.95) if len(good) > 1 else own
    return (
        float(usages.mean()),
        low,
        high,
        "misses" if any(run["verdict"] == "misses" for run in good) else "ok",
    )
