"""Several policies on the same channels, and their table in the terminal."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dmimo_baselines.baseline import format_loads
from dmimo_cli.plots.comparison import comparison_panels
from dmimo_cli.plots.figure import Panels, check_figure_path
from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile, check_agent
from dmimo_cli.policies.entries import Entries, Entry
from dmimo_cli.runner.execute import open_backend, run_jobs
from dmimo_cli.runner.job import Job
from dmimo_cli.runner.result import Result, best_rule, metric_text
from dmimo_cli.runner.study import Study
from dmimo_cli.storage.table import Column, Table
from dmimo_cli.studies.printing import PrintTable, Rows, line_of, methods_line, packet_columns, shown_metrics
from dmimo_cli.summary import announce, describe, plain_console
from dmimo_cli.tasks import distinct_users, short_class_names
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.state import POWER_PARTS
from dmimo_gym.core.task import Task, task_to_json
from dmimo_gym.evaluation.plan import frames_for_layouts
from dmimo_gym.evaluation.report import NO_TARGET, short_rate
from dmimo_gym.paper.scenario import Scenario

FORMAT_VERSION = 1
NO_LOWER_BOUND = "The paper's schemes and the lower bound do not apply to the cell-free environment."

_ABOVE = "Above the\nbest rule"
_BATCHES = ("batch_costs", "batch_metric")
_WIDE_COLUMNS = {"usage": 92, "power_w": 140}  # In a narrower terminal, padding would break the policies' names.
_VERDICT_COLOURS = {"meets": "green", "misses": "red", "undecided": "yellow", NO_TARGET: ""}
_AT_THE_TARGET = "The paper's schemes are calibrated to sit right at their target, so 'undecided' is normal for them."
_ASSUMPTIONS = (
    "They assume independent frames and steady traffic; the tightened rows are made stricter until they meet it."
)


@dataclass(frozen=True)
class Comparison:
    task: Task
    frames: int
    seed: int
    rows: list[Result]  # Each with its `policy`, its `gap_to_floor` and its `difference` from the best rule.
    lower_bound: Result | None

    @property
    def rows_with_bound(self) -> list[Result]:
        return [*self.rows, self.lower_bound] if self.lower_bound else self.rows

    def printable(self) -> Rows:
        records = [dict(row.record) for row in self.rows]
        return Rows(records, partial(self._print_table, records), partial(self._panels, records))

    def _panels(self, records: list[dict[str, Any]]) -> Panels:
        return comparison_panels(self.task, [Result.of(each) for each in records])

    def _print_table(self, records: list[dict[str, Any]]) -> PrintTable:
        """`records` are the rows as the user has them, perhaps with other names."""
        rows = dataclasses.replace(self, rows=[Result.of(each) for each in records]).rows_with_bound
        frames = [row.frames for row in self.rows if row.frames] or [self.frames]
        lines = [line_of({"policy": row.policy}, self.task, [row]) for row in rows]
        return PrintTable(lines, methods_line([self.task], [self.seed], frames, rows))

    def to_json(self) -> dict[str, Any]:
        bound = self.lower_bound.record if self.lower_bound else {"reason": NO_LOWER_BOUND}
        return {
            "format_version": FORMAT_VERSION,
            **task_to_json(self.task),
            "frames": self.frames,
            "seed": self.seed,
            "network": describe(self.task),
            "floor": bound.get("usage"),
            "floor_error": bound.get("error"),
            "floor_has_converged": bound.get("has_converged"),
            "floor_is_tight": bound.get("is_tight"),
            "floor_note": bound.get("reason"),
            "policies": [row.record for row in self.rows],
        }


def compare_policies(task: Task, entries: Sequence[Entry], study: Study, trade_off: bool = False) -> Comparison:
    """The lower bound is added wherever there is one.

    So is a baseline as it was published, where the task's ranking changes it.
    """
    known, jobs = named.policies_for(task), []
    frames = study.frames or known.frames
    study = dataclasses.replace(study.for_task(task), frames=frames, interference=known.has_range)
    for entry in entries:
        if entry != named.LOWER_BOUND:
            jobs.append(Job(task, entry, study, study.seed, trade_off))
        if isinstance(entry, str) and (published := named.published_task(entry, task)):
            jobs.append(Job(published, entry, study, study.seed, trade_off))
    with open_backend(study) as backend:
        results = run_jobs([*jobs, *(Job(task, name, Study(fresh=study.fresh)) for name in known.bounds)], backend)
    bound = results.pop().named(named.LOWER_BOUND) if known.bounds else None
    runs = list(zip(jobs, results, strict=True))
    rules = {job.label: result for job, result in runs if isinstance(job.policy, str) and job.policy in known.baselines}
    best, rows = best_rule(rules, study.metric), []
    for job, result in runs:
        row = result.named(job.label).paired_with(rules[best] if best else None)
        record = row.adding(gap_to_floor=result.gap_to(bound), best_rule=best).record
        rows.append(Result.of({name: value for name, value in record.items() if name not in _BATCHES}))
    return Comparison(task, frames, study.seed, rows, bound)


def run_comparison(
    task: Task, agents: Sequence[AgentFile], policies: Any, study: Study, plot: Path | None
) -> Comparison:
    """What the command and the function share. The plot's path is checked here, and the caller draws it."""
    study = study.for_task(task)
    if study.layouts:
        task.require(CellFreeScenario, "layouts")
        frames_for_layouts(task.scenario, study.layouts, study.frames or named.policies_for(task).frames)
    chosen = Entries(policies).for_task(task) or list(named.default_policies(task))
    for entry in chosen:
        if isinstance(entry, AgentFile):
            check_agent(entry, task)
    if plot is not None:
        check_figure_path(plot)
    announce(task)
    return compare_policies(task, [*agents, *chosen], study, trade_off=plot is not None)


def show_comparison(comparison: Comparison) -> None:
    scenario, console = comparison.task.scenario, plain_console()
    loads, bounds, targets = (
        format_loads([values[user] for user in distinct_users(comparison.task)])
        for values in (scenario.load_kbps, scenario.delay_ms, scenario.violation_prob)
    )
    counted = "frames, data and packets" if scenario.has_packets else "frames"
    demand = f"{loads} kbps, late by over {bounds} ms in at most {targets} of {counted}"
    console.print(
        f"{comparison.task.env_id}: {demand if scenario.has_target else 'full buffers, with no delay target'}. "
        f"{comparison.frames:,} frames, seed {comparison.seed}."
    )
    is_narrow = console.width < _WIDE_COLUMNS[scenario.cost]
    if scenario.has_target:
        console.print(_table(comparison, is_narrow).terminal(is_narrow))
    if names := shown_metrics(comparison.task, comparison.rows):
        console.print(*[""] * scenario.has_target, _metrics_table(comparison, names).terminal(is_narrow), sep="")
    if measured := [row for row in comparison.rows if row.packet_delay_ms]:
        console.print("", _packets_table(comparison.task, measured).terminal(is_narrow), sep="")
    for note in _notes(comparison):
        console.print(note)


def _table(comparison: Comparison, is_narrow: bool) -> Table[Result]:
    task, bound = comparison.task, comparison.lower_bound
    columns = _cell_free_columns(task, is_narrow) if task.is_cell_free else _papers_columns(task)
    rows = comparison.rows_with_bound if bound and bound.status == "ok" else comparison.rows
    if any(row.metric for row in rows):  # The difference is then beside the metric.
        columns = [each for each in columns if each.heading != _ABOVE]
    return Table([Column("Policy", _title, is_text=True), *columns], rows)


def _metrics_table(comparison: Comparison, names: Sequence[str]) -> Table[Result]:
    def column(name: str) -> Column[Result]:
        return Column(name, lambda row: metric_text(*row.metrics[name][::2]) if name in row.metrics else "")

    columns = [column(name) for name in names]
    if metric := next((row.metric for row in comparison.rows if row.metric), None):
        columns.insert(names.index(metric) + 1, Column(_ABOVE, lambda row: row.difference_text(0)))
    if not comparison.task.scenario.has_target:
        columns += [_figure("Watts", lambda row: row.power_w, ".2f"), _verdict_column("Verdict")]
    return Table([Column("Policy", _title, is_text=True), *columns], comparison.rows)


def _packets_table(task: Task, rows: Sequence[Result]) -> Table[Result]:
    return Table([Column("Policy", _title, is_text=True), *packet_columns(task, lambda row: row)], rows)


def _title(row: Result) -> str:
    title = f"{row.policy} *" if row.warnings else row.policy
    return f"{title}\n({row.actions})" if row.actions else title


def _papers_columns(task: Task) -> list[Column[Result]]:
    return [
        _figure("Usage", lambda row: row.usage, ".4f"),
        _figure("Gap", lambda row: row.gap_to_floor, "z.1%"),
        *_rate_columns(task, with_late_share=task.scenario.has_packets),
        _verdict_column("Verdict"),
        *([] if task.scenario.has_packets else [_delay_column(task)]),
        _figure("Power", lambda row: row.mean_power, ".2f"),
        _figure("Range\n(m^2)", lambda row: row.interfering_range_m2, ".0f"),
    ]


def _cell_free_columns(task: Task, is_narrow: bool) -> list[Column[Result]]:
    watts = _figure("Watts", lambda row: row.power_w, ".2f")
    above = Column[Result](_ABOVE, lambda row: row.difference_text(2))
    verdict = _verdict_column("Verdict\n(pooled)" if task.scenario.has_new_layouts else "Verdict")
    parts = [] if is_narrow else [_power_part_column(part) for part in POWER_PARTS]
    if task.scenario.spans_the_day:  # The late share often decides at night, and few stay long enough to be given up.
        energy = _figure("kWh\na day", lambda row: row.energy_kwh_per_day, ".3f")
        who = _by_user(
            "Users, and\nhours", task, lambda rates, user, period: f"{short_class_names(task)[user]}, {period}"
        )
        return [watts, energy, above, who._replace(is_text=True), *_rate_columns(task, not is_narrow), verdict, *parts]
    given_up = _figure("Given\nup", lambda row: row.given_up_share, ".2%")
    return [watts, above, *_rate_columns(task, with_late_share=not is_narrow), given_up, verdict, *parts]


def _figure(heading: str, value: Callable[[Result], float | None], form: str) -> Column[Result]:
    return Column(heading, lambda row: "" if row.status != "ok" or value(row) is None else format(value(row), form))


def _by_user(heading: str, task: Task, text: Callable[[Result, int, str], str]) -> Column[Result]:
    """A line for each class of users and each period. `text` gets the period's rates, the user and its name."""

    def cell(row: Result) -> str:
        users = distinct_users(task) if row.violation_rate else []
        return "\n".join(text(rates, user, period) for user in users for period, rates in row.periods.items())

    return Column(heading, cell)


def _rate_columns(task: Task, with_late_share: bool) -> list[Column[Result]]:
    rates = _by_user("", task, lambda rates, user, _: short_rate(rates.violation_rate[user], rates.violation_ci[user]))

    def rates_or_remark(row: Result) -> str:
        if row.error is not None:
            return f"+/- {row.error:.2g}"
        if row.max_load_kbps:
            return f"at most {format_loads(row.max_load_kbps)} kbps".replace(",", ",\n")
        return str(rates.cell(row))

    columns = [Column("Violation rate\n[95% interval]", rates_or_remark, is_text=True)]
    if with_late_share:
        columns.append(_by_user("Late\nshare", task, lambda rates, user, _: short_rate(rates.late_share[user])))
    if task.scenario.has_packets:
        columns.append(
            _by_user("Late\npackets", task, lambda rates, user, _: short_rate(rates.late_packet_share[user]))
        )
    return columns


def _delay_column(task: Task) -> Column[Result]:
    return _by_user("Delay\n(ms)", task, lambda rates, user, _: f"{rates.mean_delay_ms[user]:.1f}")


def _power_part_column(part: str) -> Column[Result]:
    return _figure(part.title(), lambda row: row.power_parts_w[part], ".1f")


def _verdict_column(heading: str) -> Column[Result]:
    def verdict(row: Result) -> str:
        return row.verdict if row.status == "ok" else row.status

    return Column(heading, verdict, is_text=True, colour=lambda row: _VERDICT_COLOURS.get(row.verdict, "red"))


def _notes(comparison: Comparison) -> Iterator[str]:
    task, bound = comparison.task, comparison.lower_bound
    yield from (f"* {row.policy}: {note}" for row in comparison.rows_with_bound for note in row.warnings)
    for row in comparison.rows:
        if row.status != "ok":
            yield f"{row.policy}: {row.reason}"
        elif row.verdict_reason:
            more = f" That would take about {row.frames_to_settle:,} frames." if row.frames_to_settle else ""
            yield f"{row.policy}: {row.verdict}, because {row.verdict_reason}.{more}"
    if any(row.actions == "deterministic" for row in comparison.rows):
        yield "A model can do much better or worse with sampled actions. To see, add --sampled."
    if bound is None:
        yield from _cell_free_notes(comparison)
    elif bound.status != "ok":
        yield f"There is no lower bound: {bound.reason}"
    else:
        weaker = "" if bound.is_tight else " Here it is a weaker bound, so the gaps are overstated."
        yield f"The gap is to Floor, a lower bound on the usage of any policy that meets the target.{weaker}"
    if len(distinct_users(task)) == task.scenario.user_count > 1:
        yield "Violation rates and delays have one line for each user."
    schemes = (*named.policies_for(task).schemes, "Semi-random")
    if isinstance(task.scenario, Scenario) and any(row.policy.startswith(schemes) for row in comparison.rows):
        yield _AT_THE_TARGET
        if task.scenario.has_memory:
            yield _ASSUMPTIONS


def _cell_free_notes(comparison: Comparison) -> Iterator[str]:
    if best := next((row.best_rule for row in comparison.rows), None):
        by = next((f" by {row.metric}" for row in comparison.rows if row.metric), "")
        paired = "Differences from it are paired on the same layouts, with 95% intervals."
        yield f"The best rule here{by} is {best}. {paired}"
    if not comparison.task.scenario.has_target:
        yield "The throughput is that of all users. The fairness is Jain's index of the users in one layout."
        if named.policies_for(comparison.task).baseline_task is not comparison.task:
            yield "The power rules set the users' powers. For your policy to do so too, add 'power' to the control."
        return
    if comparison.task.scenario.has_new_layouts:
        yield "Rates and verdicts are pooled over layouts, and over users who are placed at random and ask alike."
    else:
        yield "With fixed sites and gains, there is one layout."
    if comparison.task.scenario.spans_the_day:
        yield "Each class of users must meet its target in the quietest quarter of the hours, and in the other hours."
    else:
        yield "'Given up' is the share of users who stay above ten times the target."
    yield NO_LOWER_BOUND
