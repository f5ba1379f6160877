"""Draw the paper's figures, each as PNG and PDF with a CSV of its points."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from dmimo_cli.plots.curves import Curves
from dmimo_cli.plots.figure import Panel, Panels, save_figure
from dmimo_cli.plots.network import draw_map
from dmimo_cli.plots.style import style_of, variant_of
from dmimo_cli.storage import files
from dmimo_cli.studies.paper.figures import LAYOUTS, PANELS
from dmimo_gym import Scenario

Row = dict[str, Any]


def draw_layouts(folder: Path) -> None:
    layouts = {"(a) one user": Scenario.single_user(), "(b) three users": Scenario.multi_user()}
    rows = [
        {"panel": title[1], "kind": kind, "number": number, "x_m": x, "y_m": y}
        for title, scenario in layouts.items()
        for kind, sites in (("station", scenario.stations), ("user", scenario.users))
        for number, (x, y) in enumerate(sites, start=1)
    ]
    panels = {
        title: Panel(partial(draw_map, stations=each.stations, users=each.users, title=f"Fig. 5{title}"), 3.0)
        for title, each in layouts.items()
    }
    _save(folder, LAYOUTS, panels, list(rows[0]), rows)


def draw_panel(folder: Path, name: str, rows: Sequence[Row]) -> None:
    panel = PANELS[name]
    columns = ["scheme", "setting", panel.x_name, "status", "usage", "usage_ci_low", "usage_ci_high"]
    columns += [*["interfering_range_m2"] * panel.interference, "frames", "reason"]
    _save(folder, name, {name: Panel(lambda axes: _draw_curves(axes, name, rows), 3.0)}, columns, rows)


def _draw_curves(axes: Axes, name: str, rows: Sequence[Row]) -> None:
    panel, curves = PANELS[name], Curves(axes)
    for index, setting in enumerate(panel.settings):
        for scheme in panel.schemes:
            own = sorted(
                (row for row in rows if (row["scheme"], row["setting"]) == (scheme, setting)),
                key=lambda row: row[panel.x_name],
            )
            x, y, statuses = ([row[column] for row in own] for column in (panel.x_name, panel.y_name, "status"))
            curves.add(
                f"{scheme}, {setting}".rstrip(", "),
                variant_of(style_of(scheme), index, len(panel.settings)),
                x,
                y,
                statuses,
            )
    curves.finish(f"Fig. {name}: {panel.title}", panel.x_name, panel.y_name)


def _save(folder: Path, name: str, panels: Panels, columns: Sequence[str], rows: Sequence[Row]) -> None:
    save_figure(panels, folder / f"fig{name}.png", folder / f"fig{name}.pdf")
    files.write_csv(folder / f"fig{name}.csv", columns, ({column: row[column] for column in columns} for row in rows))
