"""A benchmark's tables, for a terminal and for a paper, and the files that it leaves in its folder."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from dmimo_cli.plots.figure import save_figure
from dmimo_cli.storage import files
from dmimo_cli.storage.table import Column, Table
from dmimo_cli.studies.benchmark.figures import benchmark_panels
from dmimo_cli.studies.benchmark.results import Problem, Results, Run
from dmimo_cli.studies.benchmark.scoring import ALL, Row, has_interval, improvements, rows_of
from dmimo_cli.studies.printing import COSTS, Rows, table_text
from dmimo_cli.summary import plain_console
from dmimo_gym.evaluation.report import BUILT_IN_METRICS, NO_TARGET, short_figure

FORMS = {"tex": "latex", "md": "markdown", "csv": "csv"}
_FEWEST_SEEDS = 5
_IN_A_CSV = "policy task score score_ci_low score_ci_high cost cost_sd cost_name best_rule best_rule_cost target_used"
_IN_A_CSV += " met runs most_frames counted official suite suite_version remarks"


def printable_rows(results: Results, references: Mapping[str, list[Run]]) -> Rows:
    """The reference learners are in the tables and the figures. They are among the rows only if there are no others."""
    rows = rows_of(results, results.learners or references)
    beside = rows_of(results, references) if results.learners else []
    for row in rows:
        if row["task"] == ALL:
            row["improves_on"] = improvements(row, [*rows, *beside])
    return Rows(
        rows,
        lambda: ScoreTable(results, [*rows, *beside], len(rows)),
        lambda: benchmark_panels(results.problems, [*rows, *beside]),
    )


class ScoreTable(NamedTuple):
    results: Results
    rows: Sequence[Row]
    own_rows: int  # The first so many are the user's.

    def text(self, form: str) -> str:
        return table_text(form, self.scores(), self._plain(), self.methods())

    def scores(self) -> Table[Row]:
        """Task by task, and within a task by the score."""
        scored = {each.metric for each in self.results.problems}
        metrics = [name for name in self._metrics() if name in scored or name not in BUILT_IN_METRICS]
        titles = {each.task: each.title.removeprefix("DMIMO-").replace("-v0", "") for each in self.results.problems}
        columns = [
            Column[Row]("Task", lambda row: titles.get(row["task"], ALL), is_text=True),
            Column[Row]("Learner", itemgetter("policy"), is_text=True),
            Column[Row]("Score [95% interval]", score_text),
            Column[Row]("Cost ± sd", _cost_text),
            *(Column[Row](name, partial(_metric_text, name=name), is_named=True) for name in metrics),
            Column[Row]("Best rule", _best_rule_text),
            Column[Row]("Target used", lambda row: _used_text(row.get("target_used"))),
            Column[Row]("Met", _met_text),
            Column[Row]("Remarks", itemgetter("remarks"), is_text=True),
        ]
        return Table([each for each in columns if any(map(each.cell, self.rows))], self._ordered())

    def pairs(self) -> Table[Row]:
        """Each of the user's learners against each later one."""
        overall = [(index, row) for index, row in enumerate(self.rows) if row["task"] == ALL]
        pairs = [
            each | {"first": row["policy"]}
            for index, row in overall
            for each in (improvements(row, self.rows[index:]) if index < self.own_rows else ())
        ]
        columns = [
            Column[Row]("Learner", itemgetter("first"), is_text=True),
            Column[Row]("Improves on", itemgetter("policy"), is_text=True),
            Column[Row]("Probability", lambda pair: f"{pair['probability']:.2f}"),
            Column[Row]("95% interval", lambda pair: "[{:.2f}, {:.2f}]".format(*pair["probability_ci"])),
        ]
        return Table(columns, pairs)

    def methods(self) -> str:
        results, runs = self.results, [run for row in self.rows for run in row["runs"]]
        versions = " and ".join(sorted({str(run["versions"].get("dmimo-gym")) for run in runs}))
        suite = f"suite {results.suite}" if results.suite else "not an official suite, under the rules of suite"
        rules = " and ".join(dict.fromkeys(each.rule for each in results.problems))
        costs = " or ".join(
            dict.fromkeys("watts" if each.cost_name == "power_w" else "stations on" for each in results.problems)
        )
        score = f"the cost of {rules} over its own"
        if metrics := " or ".join(dict.fromkeys(each.metric for each in results.problems if each.metric)):
            own = f"its {metrics} over that of {rules}"
            score = own if all(each.metric for each in results.problems) else f"{score}, or {own},"
        if any(run["verdict"] != NO_TARGET for run in runs):
            score += " if it meets the target, and otherwise 0"
        return (
            f"dmimo-gym {versions}; {suite} version {results.suite_version}; {results.frames:,} frames to learn from. "
            f"The cost is in {costs}. A run scores {score}. {''.join(map(_about, results.problems))}"
            "A task has the mean score over the seeds, and 'all' the interquartile mean of all runs, with stratified "
            "bootstrap intervals."
        )

    def notes(self) -> Iterator[str]:
        """What a user must know of their own runs."""
        own = [row for row in self.rows[: self.own_rows] if row["task"] != ALL]
        for row in own:
            for run in row["runs"]:
                if run["status"] != "ok":
                    yield f"{row['policy']} scores 0 on {row['task']} with seed {run['seed']}. {run['reason']}"
                elif not run["counted"]:
                    how = "also ran environments that did not come" if run["frames"] else "took no frames"
                    yield f"{row['policy']} is not counted, so its score is not official: it {how} from make_envs."
                yield from (f"{row['policy']}: {each}" for each in run["warnings"])

    def caveats(self) -> Iterator[str]:
        own = [row for row in self.rows[: self.own_rows] if row["task"] != ALL]
        for row in own:
            if run := next((run for run in row["runs"] if run["verdict"] == "undecided"), None):
                yield f"{row['policy']} on {row['task']}, seed {run['seed']}: undecided, because {run['reason']}."
        if any(len(row["runs"]) < _FEWEST_SEEDS for row in own):
            yield f"With fewer than {_FEWEST_SEEDS} seeds the intervals are too narrow, and one seed gives none."

    def _metrics(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row.get("metrics", ())))

    def _ordered(self) -> list[Row]:
        tasks = [*(each.task for each in self.results.problems), ALL]
        return sorted(self.rows, key=lambda row: (tasks.index(row["task"]), -row["score"]))

    def _plain(self) -> Table[Row]:
        def flat(row: Row) -> Row:
            low, high = row["score_ci"] if has_interval(row) else (None, None)
            frames = max(run["frames"] or 0 for run in row["runs"])
            row = {**row, **row.get("metrics", {})}
            return row | {"score_ci_low": low, "score_ci_high": high, "runs": len(row["runs"]), "most_frames": frames}

        names = [*_IN_A_CSV.split(), *self._metrics(), *(("metric", "best_rule_metric") if self._metrics() else ())]
        columns = [Column[Row](name, partial(lambda row, name: row.get(name), name=name)) for name in names]
        return Table(columns, [flat(row) for row in self._ordered()])


def score_text(row: Row) -> str:
    return f"{row['score']:.3f}" + (" [{:.3f}, {:.3f}]".format(*row["score_ci"]) if has_interval(row) else "")


def _digits(row: Row, cost: float | None) -> str:
    return "" if cost is None else f"{cost:.{COSTS[row['cost_name']][1]}f}"


def _metric_text(row: Row, name: str) -> str:
    return short_figure(row["metrics"][name]) if name in row.get("metrics", ()) else ""


def _best_rule_text(row: Row) -> str:
    """Of the figure that is scored."""
    return short_figure(row["best_rule_metric"]) if row.get("metric") else _digits(row, row.get("best_rule_cost"))


def _about(problem: Problem) -> str:
    text = "" if problem.title == problem.task else f"'{problem.title}' is {problem.task}. "
    values = ", ".join(f"{name} {short_figure(value)}" for name, value in problem.rules.items())
    return text + (values and f"On {problem.short_name}, the rules' {problem.metric}: {values}. ")


def _met_text(row: Row) -> str:
    return "" if all(run["verdict"] == NO_TARGET for run in row["runs"]) else f"{row['met']}/{len(row['runs'])}"


def _cost_text(row: Row) -> str:
    return " ± ".join(_digits(row, row[name]) for name in ("cost", "cost_sd") if row.get(name) is not None)


def _used_text(used: float | None) -> str:
    return "" if used is None else f"{used:.2f}" if used < 100 else f"{used:.0f}"


def save_outputs(folder: Path, rows: Rows) -> None:
    table, panels = rows.table(), rows.panels()
    pairs = table.pairs()
    for suffix, form in FORMS.items():
        files.write_text(folder / f"table.{suffix}", table.text(form))
        if pairs.rows:
            about = "The probability that a run of one learner scores more than a run of another on the same task."
            files.write_text(folder / f"improvement.{suffix}", table_text(form, pairs, pairs, about))
    figures = {name: [name] for name in ("scores", "profile") if name in panels}
    for problem in table.results.problems:
        names = [f"{kind}_{problem.short_name}" for kind in ("metric", "cost", "violations")]
        figures[f"curves_{problem.short_name}"] = [name for name in names if name in panels]
    for figure, names in figures.items():
        own = {name: panels[name]._replace(is_shown=True) for name in names}
        save_figure(own, folder / f"{figure}.png", folder / f"{figure}.pdf")


def show_benchmark(rows: Rows) -> None:
    table, console = rows.table(), plain_console()
    console.print(table.scores().terminal())
    if (pairs := table.pairs()).rows:
        console.print("", pairs.terminal(), sep="")
    for line in dict.fromkeys((table.methods(), *table.caveats(), *table.notes())):
        console.print(line)
