"""From figure names to a folder of figures and claims."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import rich.table
from matplotlib.axes import Axes
from rich.text import Text

from dmimo_cli.plots.figure import Curves, Panel, Panels, save_figure, style_of, variant_of
from dmimo_cli.plots.network import draw_map
from dmimo_cli.runner.execute import Backend, run_jobs
from dmimo_cli.runner.store import FolderStore
from dmimo_cli.storage import files
from dmimo_cli.storage.table import markdown_table
from dmimo_cli.studies.paper.claims import Finding, judge_claims
from dmimo_cli.studies.paper.figures import LAYOUTS, PANELS, points_of
from dmimo_gym.paper.scenario import Scenario

STORE = "points"
_HEADINGS = ("Claim", "Figures", "Verdict", "Evidence")
Row = dict[str, Any]


def reproduce_figures(
    figures: Sequence[str], quick: bool, folder: Path, backend: Backend, fresh: bool = False
) -> tuple[list[Finding], list[str]]:
    """Returns the claims' findings, and why any points failed."""
    points = [(name, point) for name in figures if name in PANELS for point in points_of(PANELS[name], quick)]
    results = run_jobs(
        [point.job.afresh(fresh) for _, point in points], backend, FolderStore(folder / STORE), "Reproducing"
    )
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name, _ in points}
    for (name, point), result in zip(points, results, strict=True):
        rows[name].append(
            {"scheme": point.scheme, "setting": point.setting, PANELS[name].x_name: point.x} | result.flat()
        )
    if LAYOUTS in figures:
        draw_layouts(folder)
    for name, own in rows.items():
        draw_panel(folder, name, own)
    if findings := judge_claims(rows):
        files.write_csv(folder / "claims.csv", Finding._fields, (finding._asdict() for finding in findings))
        files.write_text(folder / "claims.md", markdown_table(_HEADINGS, findings))
    return findings, [result.reason for result in results if result.status == "failed"]


def claims_table(findings: Sequence[Finding]) -> rich.table.Table:
    """For the terminal, where its long texts must be folded."""
    table = rich.table.Table(*_HEADINGS, show_lines=True)
    for finding in findings:
        table.add_row(*map(Text, finding))
    return table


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
    if panel.interference:
        columns.append("interfering_range_m2")
    columns += ["frames", "reason"]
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
