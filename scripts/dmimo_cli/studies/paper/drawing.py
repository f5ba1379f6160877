"""Draw the paper's figures, each as PNG and PDF with a CSV of its points."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from dmimo_cli.plots.curves import Curves
from dmimo_cli.plots.network import draw_sites
from dmimo_cli.plots.style import new_figure, save_figure, style_of, variant_of
from dmimo_cli.storage import files
from dmimo_cli.studies.paper.figures import LAYOUTS, PANELS
from dmimo_gym import Scenario

Row = dict[str, Any]


def draw_layouts(folder: Path) -> None:
    figure, rows = new_figure(9.0, 4.8), []
    layouts = {"(a) one user": Scenario.single_user(), "(b) three users": Scenario.multi_user()}
    for axes, (title, scenario) in zip(figure.subplots(1, 2), layouts.items(), strict=True):
        for kind, sites in (("station", scenario.stations), ("user", scenario.users)):
            draw_sites(axes, kind, sites)
            for number, (x, y) in enumerate(sites, start=1):
                rows.append({"panel": title[1], "kind": kind, "number": number, "x_m": x, "y_m": y})
        axes.set(
            title=f"Fig. 5{title}",
            xlabel="x (m)",
            ylabel="y (m)",
            xlim=(-50, 50),
            ylim=(-50, 50),
            aspect="equal",
        )
        axes.grid(alpha=0.25)
        axes.legend(loc="upper left")
    _save(folder, LAYOUTS, figure, list(rows[0]), rows)


def draw_panel(folder: Path, name: str, rows: Sequence[Row]) -> None:
    panel, figure = PANELS[name], new_figure(8.8, 5.2)
    curves = Curves(figure.subplots())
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
    columns = ["scheme", "setting", panel.x_name, "status", "usage", "usage_ci_low", "usage_ci_high"]
    _save(
        folder,
        name,
        figure,
        [*columns, *["interfering_range_m2"] * panel.interference, "frames", "reason"],
        rows,
    )


def _save(folder: Path, name: str, figure: Figure, columns: Sequence[str], rows: Sequence[Row]) -> None:
    for suffix in ("png", "pdf"):
        save_figure(figure, folder / f"fig{name}.{suffix}")
    files.write_csv(folder / f"fig{name}.csv", columns, ({column: row[column] for column in columns} for row in rows))
