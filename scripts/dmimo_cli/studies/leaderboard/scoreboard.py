"""The learners' part of the leaderboard: the reference learners' results, and those that others have added."""

from functools import partial
from pathlib import Path

from dmimo_cli.storage.table import Column, Table
from dmimo_cli.studies.benchmark.printing import ScoreTable, printable_rows, score_text
from dmimo_cli.studies.benchmark.results import official, read_results, references_for
from dmimo_cli.studies.benchmark.scoring import ALL
from dmimo_cli.studies.benchmark.suites import SUITES

ADDED = "scoreboard"  # A folder of results files, beside the page.


def suite_tables(folder: Path) -> dict[str, ScoreTable]:
    """For each suite that has any results."""
    suites = {name: official(name) for name in SUITES}
    suites = {name: results.adding(references_for(results, suffix="")) for name, results in suites.items()}
    for path in sorted((folder / ADDED).glob("*.json")):
        added = read_results(path)
        if added.suite is None or not all(run["counted"] for runs in added.learners.values() for run in runs):
            raise ValueError(f"{path} is not an official result, so it cannot be on the scoreboard.")
        suites[added.suite].require_comparable(added, path)
        suites[added.suite] = suites[added.suite].adding(added.learners)
    return {name: printable_rows(results, {}).table() for name, results in suites.items() if results.learners}


def scoreboard(tables: dict[str, ScoreTable]) -> str:
    """The README's: a row for each learner, and a column for each suite."""
    overall = {(suite, row["policy"]): row for suite, each in tables.items() for row in each.rows if row["task"] == ALL}

    def cell(learner: str, suite: str) -> str:
        row = overall.get((suite, learner))
        return "not run" if row is None else f"{score_text(row)}, {row['met']} of {len(row['runs'])}"

    columns = [Column[str](f"`{suite}`", partial(cell, suite=suite)) for suite in SUITES]
    learners = sorted(
        {name for _, name in overall},
        key=lambda name: [-overall.get((suite, name), {"score": 0})["score"] for suite in SUITES],
    )
    return Table([Column("Learner", str, is_text=True), *columns], learners).markdown()


def learners_section(tables: dict[str, ScoreTable]) -> str:
    introduction = (
        "## Learning from nothing\n\nThese are results of [the benchmark for learners](benchmark.md). A learner that "
        "is missing from a suite has not been run on it.\n"
    )
    return "\n".join([introduction, *(f"### {name}\n\n{table.text('markdown')}" for name, table in tables.items())])
