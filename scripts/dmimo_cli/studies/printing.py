"""From a study's results to its table for a paper, and its line for the paper's methods."""

import contextlib
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmimo_cli.plots.figure import Panels
from dmimo_cli.runner.result import Result, metric_text, plus_minus
from dmimo_cli.storage import files
from dmimo_cli.storage.table import Column, Row, Table, literal
from dmimo_cli.tasks import distinct_users, short_class_names
from dmimo_gym.core import kinds
from dmimo_gym.core.own_code import is_stored_stage
from dmimo_gym.core.task import Task, make_task, task_to_json
from dmimo_gym.evaluation.intervals import mean_interval
from dmimo_gym.evaluation.report import BUILT_IN_METRICS, short_rate, target_used

_LONGEST_VALUE = 40
_FORMS = {".tex": "latex", ".md": "markdown", ".csv": "csv"}
_NO_COLUMNS = ("labels", "metrics", "metric")
COSTS = {"usage": ("Usage", 4), "power_w": ("Power (W)", 2)}  # The heading, and the digits.


class Line(NamedTuple):
    """One policy's runs in a table. The rates are those of the user, period and run that come closest to the target."""

    labels: dict[str, Any]  # The policy, after whatever else tells the lines apart.
    cost_name: str
    verdict: str
    cost: float | None = None
    cost_ci_low: float | None = None
    cost_ci_high: float | None = None
    difference: float | None = None  # From the best rule, paired.
    difference_ci_low: float | None = None
    difference_ci_high: float | None = None
    violation_rate: float | None = None
    violation_ci_low: float | None = None
    violation_ci_high: float | None = None
    late_share: float | None = None  # With packets.
    target: float | None = None
    late_packet_share: float | None = None
    target_used: float | None = None  # The highest of all the judged figures, over its target.
    metrics: Mapping[str, tuple[float, float, float]] = {}  # Those that are shown, with their intervals.
    metric: str = ""  # The one that the difference is of, in place of the cost.

    def cost_text(self, name: str) -> str:
        if self.cost is None or name != self.cost_name:
            return ""
        _, digits = COSTS[name]
        return (
            f"{self.cost:.{digits}f}" if self.cost_ci_high is None else plus_minus(self.cost, self.cost_ci_high, digits)
        )

    def difference_text(self) -> str:
        if self.difference is None or self.difference_ci_high is None:
            return ""
        text = plus_minus(self.difference, self.difference_ci_high, COSTS[self.cost_name][1], "+z")
        if self.metric:
            text = metric_text(self.difference, self.difference_ci_high, like=self.metrics[self.metric][0])
        return text if self.difference or self.difference_ci_high else "0"

    def violation_text(self) -> str:
        interval = (self.violation_ci_low or 0, self.violation_ci_high or 0)
        return "" if self.violation_rate is None else short_rate(self.violation_rate, interval)


class PrintTable(NamedTuple):
    lines: Sequence[Line]
    methods: str

    def text(self, form: str) -> str:
        fields = [Column(name, attrgetter(name)) for name in Line._fields if name not in _NO_COLUMNS]
        names = list(dict.fromkeys(name for line in self.lines for name in line.metrics))
        fields += [
            Column(name + end, partial(_metric_cell, name=name, text=itemgetter(index)))
            for name in names
            for index, end in enumerate(("", "_ci_low", "_ci_high"))
        ]
        metric = next((line.metric for line in self.lines if line.metric), "")
        fields += [Column("metric", lambda line: metric)] if metric else []
        shown = {
            name: Column(name, partial(_metric_cell, name=name, text=_with_error), is_named=True) for name in names
        }
        figures: list[Column[Line]] = [
            *(Column(heading, partial(Line.cost_text, name=name)) for name, (heading, _) in COSTS.items()),
            *(shown[name] for name in names if name == metric),
            Column("Above the best rule", Line.difference_text),  # It follows the figure that it is of.
            *(shown[name] for name in names if name != metric),
            Column("Violation rate", Line.violation_text),
            _rate_column("Late share", "late_share"),
            _rate_column("Late packets", "late_packet_share"),
            _rate_column("Target", "target"),
            Column("Used", lambda line: "" if line.target_used is None else f"{line.target_used:.2f}"),
        ]
        filled = [column for column in figures if any(map(column.cell, self.lines))]
        verdict = Column[Line]("Verdict", attrgetter("verdict"), is_text=True)
        table = Table([*self._labels("Policy"), *filled, verdict], self.lines)
        return table_text(form, table, Table([*self._labels("policy"), *fields], self.lines), self.methods)

    def save(self, path: Path) -> None:
        check_table_path(path)
        files.write_text(path, self.text(_FORMS[path.suffix.lower()]))

    def _labels(self, policy_heading: str) -> list[Column[Line]]:
        def column(name: str) -> Column[Line]:
            return Column(policy_heading if name == "policy" else name, lambda line: line.labels[name], is_text=True)

        return [column(name) for name in self.lines[0].labels]


def table_text(form: str, printed: Table[Row], plain: Table[Row], methods: str) -> str:
    """A CSV file gets the `plain` table, whose cells are numbers."""
    if kinds.choice(*_FORMS.values()).check("form", form) == "csv":
        return Table([*plain.columns, Column("methods", lambda row: methods)], plain.rows).csv()
    return printed.latex(methods) if form == "latex" else f"{printed.markdown()}\n{literal(methods)}\n"


def _metric_cell(line: Line, name: str, text: Callable[[tuple[float, float, float]], Any]) -> Any:
    return text(line.metrics[name]) if name in line.metrics else ""


def _with_error(figures: tuple[float, float, float]) -> str:
    mean, _, high = figures
    return metric_text(mean, high)


def shown_metrics(task: Task, results: Sequence[Result]) -> list[str]:
    """The study's, then the user's own, and without a target all that are built in."""
    built_in = () if task.scenario.has_target else BUILT_IN_METRICS
    names = (*(each.metric for each in results), *task.scenario.metric_names, *built_in)
    return [name for name in dict.fromkeys(names) if any(name in each.metrics for each in results)]


def _rate_column(heading: str, name: str) -> Column[Line]:
    return Column(heading, lambda line: "" if getattr(line, name) is None else short_rate(getattr(line, name)))


def packet_columns(task: Task, result_of: Callable[[Row], Result]) -> list[Column[Row]]:
    """The packets' delays and, where users come and go, how stays fare. Each class of users has a line."""

    def column(heading: str, values: Callable[[Result], Sequence[Any]], text: Callable[[Any], str]) -> Column[Row]:
        def cell(row: Row) -> str:
            by_user = values(result_of(row))
            return "\n".join(text(by_user[user]) for user in distinct_users(task) if by_user)

        return Column(heading, cell)

    def delay(heading: str, name: str, form: str = "{:g}") -> Column[Row]:
        return column(heading, lambda result: result.packet_delay_ms[name], form.format)

    columns = [column("Users", lambda result: short_class_names(task), str)] if len(distinct_users(task)) > 1 else []
    columns += [
        delay("A packet's delay\n(ms): mean", "mean", "{:.1f}"),
        *(delay(name, name) for name in ("p50", "p95", "p99")),
    ]
    if task.scenario.users_come_and_go:
        columns.append(column("Stays with a\nlate packet", lambda result: result.late_stay_share, "{:.1%}".format))
        columns.append(
            column("Late packets in\nthe first second", lambda result: result.first_second_late_share, short_rate)
        )
    return columns


def check_table_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMS:
        raise ValueError(f"{path} must end in .tex, .md or .csv.")
    files.require_writable(path.parent)


class Rows(list[dict[str, Any]]):
    """What `compare`, `sweep` and `benchmark` return: a list of rows, which `plot` and `table` can also print.

    Both are made when they are asked for, so they show a policy that the user has renamed by its new name.
    """

    def __init__(self, rows: Iterable[dict[str, Any]], table: Callable[[], Any], panels: Callable[[], Panels]) -> None:
        super().__init__(rows)
        self.table, self.panels, self.as_returned = table, panels, list(self)


def line_of(labels: dict[str, Any], task: Task, runs: Sequence[Result]) -> Line:
    """Of one policy's runs, one for each seed. With several, the cost's interval is over the seeds."""
    name, good = task.scenario.cost, [run for run in runs if run.status == "ok"]
    verdict = counted_verdicts([run.verdict_text if run.status == "ok" else run.status for run in runs])
    if not good:
        return Line(labels, name, verdict)
    costs, first = np.array([run.cost for run in good]), good[0]
    if first.actions:
        labels = labels | {"policy": f"{labels['policy']} ({first.actions})"}
    if first.error is not None:
        return Line(labels, name, "lower bound", first.cost, first.cost - first.error, first.cost + first.error)
    if not first.violation_ci:  # Optimal-TS, which a policy that sees the queues can beat.
        return Line(labels, name, "computed, not run", first.cost)
    interval = mean_interval(costs, 0.95) if len(good) > 1 else first.cost_ci
    difference = (first.difference, *first.difference_ci) if len(runs) == 1 and first.difference_ci else (None,) * 3
    rates = _worst_rates(task, good) if task.scenario.has_target else (None,) * 7
    metrics = {each: _over_seeds(good, each) for each in shown_metrics(task, good)}
    return Line._make(
        [labels, name, verdict, float(costs.mean()), *interval, *difference, *rates, metrics, first.metric]
    )


def _over_seeds(runs: Sequence[Result], metric: str) -> tuple[float, float, float]:
    figures = [run.metrics[metric] for run in runs]
    means = np.array([mean for mean, _, _ in figures])
    return figures[0] if len(runs) == 1 else (float(means.mean()), *mean_interval(means, 0.95))


def counted_verdicts(verdicts: Sequence[str]) -> str:
    if len(verdicts) == 1:
        return verdicts[0]
    return ", ".join(f"{text} ({count} of {len(verdicts)})" for text, count in sorted(Counter(verdicts).items()))


def _worst_rates(task: Task, runs: Sequence[Result]) -> tuple[Any, ...]:
    targets = task.scenario.violation_prob

    def used(pair: tuple[Result, int]) -> float:
        rates, user = pair
        return float(target_used(rates.record, targets, at_most=True)[user])

    periods = (rates for run in runs for rates in run.periods.values())
    rates, user = max(((rates, user) for rates in periods for user in range(len(targets))), key=used)
    late = rates.late_share[user] if task.scenario.has_packets and rates.late_share else None
    packets = rates.late_packet_share[user] if rates.late_packet_share else None
    most_used = max(run.target_used(task) or 0.0 for run in runs)
    return rates.violation_rate[user], *rates.violation_ci[user], late, targets[user], packets, most_used


def methods_line(
    tasks: Sequence[Task],
    seeds: Sequence[int],
    frames: Iterable[int],
    results: Iterable[Result],
    varied: Iterable[str] = (),
) -> str:
    """It names the options that all the tasks share, and that are not their environment's own."""
    changes = [changed_options(task) for task in tasks]
    shared = [text for text in changes[0] if all(text in each for each in changes)]
    scenario = ", ".join(dict.fromkeys(task.env_id for task in tasks))
    if shared:
        scenario += f" with {', '.join(shared)}"
    if varied:
        scenario += f", varying {', '.join(varied)}"
    seed = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
    least, most = (f"{pick(frames):,}" for pick in (min, max))
    length = least if least == most else f"{least} to {most}"
    versions = " and ".join(sorted({each.version for each in results}))
    return f"dmimo-gym {versions}; {scenario}; {seed}; {length} frames a run; 95% intervals."


def changed_options(task: Task) -> list[str]:
    usual = resized = make_task(task.env_id)
    with contextlib.suppress(ValueError):  # A default for each user or station follows their number.
        resized = make_task(task.env_id, stations=task.scenario.stations, users=task.scenario.users)
    own, preset, with_own_sites = (
        {name: _value_text(value) for name, value in task_to_json(each, portable=True)["options"].items()}
        for each in (task, usual, resized)
    )
    defaults = with_own_sites | {name: preset[name] for name in ("stations", "users")}
    return [f"{name}={text}" for name, text in own.items() if text != defaults[name]]


def _value_text(value: Any) -> str:
    """A long one is given by its digest, which still tells two studies apart."""
    if is_stored_stage(value):
        return f"{value['name']} (sha256:{value['sha256'][:8]})"
    if isinstance(value, dict) and all(map(is_stored_stage, value.values())):
        return " and ".join(f"{name}: {_value_text(each)}" for name, each in value.items())
    if isinstance(value, list | tuple) and value and all(np.isscalar(each) for each in value):
        text = "/".join(map(_value_text, value[:1] if len(set(value)) == 1 else value))
    else:
        text = f"{value:.12g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
    if text.startswith("sha256:"):
        return text[:15]
    return text if len(text) <= _LONGEST_VALUE else f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:8]}"
