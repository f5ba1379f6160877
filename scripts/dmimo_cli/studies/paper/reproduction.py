"""From figure names to a folder of figures and claims."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dmimo_cli.runner.backends import Backend
from dmimo_cli.runner.execute import run_jobs
from dmimo_cli.runner.rows import flatten
from dmimo_cli.storage import files
from dmimo_cli.storage.markdown import markdown_table
from dmimo_cli.studies.paper.claims import Finding, judge_claims
from dmimo_cli.studies.paper.drawing import draw_layouts, draw_panel
from dmimo_cli.studies.paper.figures import LAYOUTS, PANELS, points_of

STORE = "points"


def reproduce_figures(
    figures: Sequence[str], quick: bool, folder: Path, backend: Backend
) -> tuple[list[Finding], list[str]]:
    """Returns the claims' findings, and why any points failed."""
    points = [(name, point) for name in figures if name in PANELS for point in points_of(PANELS[name], quick)]
    results = run_jobs([point.job for _, point in points], backend, folder / STORE, "Reproducing")
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name, _ in points}
    for (name, point), result in zip(points, results, strict=True):
        rows[name].append(
            {"scheme": point.scheme, "setting": point.setting, PANELS[name].x_name: point.x} | flatten(result)
        )
    if LAYOUTS in figures:
        draw_layouts(folder)
    for name, own in rows.items():
        draw_panel(folder, name, own)
    if findings := judge_claims(rows):
        files.write_csv(folder / "claims.csv", Finding._fields, (finding._asdict() for finding in findings))
        files.write_text(folder / "claims.md", markdown_table(("Claim", "Figures", "Verdict", "Evidence"), findings))
    return findings, [result["reason"] for result in results if result["status"] == "failed"]
