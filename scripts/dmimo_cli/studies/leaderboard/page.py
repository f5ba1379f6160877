"""The leaderboard's page: a table for each task, and two plots."""

import math
import statistics
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes

from dmimo_agents.policies.training_range import outside_the_range
from dmimo_cli.plots.comparison import draw_trade_off
from dmimo_cli.plots.figure import Curves, Panel, save_figure, style_of
from dmimo_cli.policies import named
from dmimo_cli.runner.job import Job
from dmimo_cli.runner.result import Result, best_rule, plus_minus
from dmimo_cli.storage import files
from dmimo_cli.storage.table import Column, Table, literal
from dmimo_cli.studies.leaderboard.protocol import PROTOCOLS, SEED, TRAINING_SEEDS
from dmimo_cli.studies.printing import PrintTable, changed_options, counted_verdicts, line_of, methods_line
from dmimo_cli.tasks import distinct_users, short_name
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.core.task import Task, make_task
from dmimo_gym.evaluation.report import short_rate
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

_GENERALISED = ("QueueAware", "LookAhead", named.SHIPPED)

PAGE, PLOT = "leaderboard.md", "images/usage_against_load.png"
TRADE_OFF = "images/watts_against_violations.png"
_ABOUT_THE_TRADE_OFF = f"""
Policies also differ in how much of the target they use. The curves show the rules at other settings than their own.
A policy with several training seeds shows its first.

![Watts against the violation rate]({TRADE_OFF})
"""
_INTRODUCTION = f"""<!-- `dmimo leaderboard` writes this page; edit the command, not the page. -->
# Leaderboard

Every row is `evaluate(policy, env, frames, seed={SEED})`, and nothing was tuned on that seed. `±` is the half-width of
the 95% interval. Only policies that [meet the target](evaluation.md) are ranked. To put your own through the protocol:

```sh
dmimo leaderboard multi-user --policy mine.py:make
```

- † marks the paper's schemes as published. They sit right at their target, so `undecided` is normal for them.
- "Tightened, 7.45" means that the scheme was [designed](baselines.md#beyond-the-papers-assumptions) for the target
  raised to the power 7.45.
- *Floor* is a [lower bound](baselines.md#the-lower-bound) on the usage of any policy that meets the target.
- An agent's row says which rule it [builds on](training.md#shipped-agents).
- PPO is `train(env, seed)` for the seeds 0 to {TRAINING_SEEDS - 1}, with their spread and the worst one's rate.
- Plain PPO and Graph PPO learn from nothing. They are `train(env)` with `policy="MlpPolicy"`, and with `rule="none"`,
  for {PROTOCOLS[CELL_FREE].training_seeds} seeds on 5,000,000 frames.
  In the city, they have one seed and {PROTOCOLS[CITY].training_steps:,} frames.

The tables are for the default loads. The command above also prints the others of this figure.

![The gap to the lower bound against the load]({PLOT})
"""


class Standing(NamedTuple):
    """One policy on one task."""

    task: Task
    name: str
    runs: list[Result]  # One for each training seed, paired with the best rule. Most policies have one.
    lower_bound: Result | None

    @property
    def is_feasible(self) -> bool:
        return self.runs[0].status == "ok"

    @property
    def meets(self) -> bool:
        return all(run.verdict == "meets" for run in self.runs)

    @property
    def cost(self) -> float:
        return statistics.mean(run.cost for run in self.runs) if self.is_feasible else math.inf

    @property
    def gap(self) -> float | None:
        is_compared = self.is_feasible and self.name != named.LOWER_BOUND
        return Result.of({"usage": self.cost}).gap_to(self.lower_bound) if is_compared else None

    def title(self) -> str:
        name, first = self.name, self.runs[0]
        if name == named.LOWER_BOUND:
            return f"*{name}*" if first.is_tight else f"*{name}* (a weaker bound)"
        if name in named.policies_for(self.task).schemes:
            return f"{name} †"
        if "builds_on" in first.record:
            return f"{name} (on {first.builds_on or 'no rule'})"
        if first.tightening is not None:
            return name.replace(named.TIGHTENED, f" (tightened, {first.tightening:.3g})")
        if named.is_known(name, self.task):
            return name
        return f"{literal(name)} ({first.actions})" if first.actions else literal(name)

    def cost_text(self) -> str:
        first, digits = self.runs[0], self._digits
        if not self.is_feasible:
            return "infeasible"
        if first.error is not None:
            return f"{self.cost:.4f} ± {first.error:.4f}" + ("" if first.has_converged else " (not converged)")
        if len(self.runs) > 1:
            return f"{self.cost:.{digits}f} (sd {statistics.stdev(run.cost for run in self.runs):.{digits}f})"
        return plus_minus(self.cost, first.cost_ci[1], digits)

    def difference_text(self) -> str:
        return self.runs[0].difference_text(self._digits) if len(self.runs) == 1 else ""

    def verdict_text(self) -> str:
        first = self.runs[0]
        if len(self.runs) > 1:
            return counted_verdicts([run.verdict for run in self.runs])
        return f"{first.verdict_text}: {first.verdict_reason}" if first.verdict_reason else first.verdict_text

    def violation_text(self) -> str:
        texts = [
            (who, short_rate(rates.violation_rate[user], rates.violation_ci[user]))
            for who, rates, user in self._worst()
        ]
        return "\n".join(f"{who}: {text}" if who else text for who, text in texts)

    def late_share_text(self) -> str:
        if self.task.scenario.spans_the_day:
            return "\n".join(short_rate(rates.late_share[user]) for _, rates, user in self._worst())
        shares = [share for run in self.runs for share in run.late_share]
        return short_rate(max(shares)) if shares else ""

    def _worst(self) -> list[tuple[str, Result, int]]:
        """The run and user with the highest upper bound. Over a day, each class of users in its worse period."""
        if not (users := [(run, user) for run in self.runs for user in range(len(run.violation_ci))]):
            return []
        run, worst_user = max(users, key=lambda pair: pair[0].violation_ci[pair[1]][1])
        if not run.by_period:
            return [("", run, worst_user)]
        lines = []
        for user in distinct_users(self.task):
            period, rates = max(run.periods.items(), key=lambda pair: pair[1].late_share_ci[user][1])
            lines.append((f"user {user + 1}, {period} hours", rates, user))
        return lines

    @property
    def _digits(self) -> int:
        return 2 if self.task.is_cell_free else 4


Standings = dict[str, Standing]


def standings(jobs: Sequence[Job], results: Sequence[Result]) -> dict[Task, Standings]:
    runs: dict[Task, dict[str, list[Result]]] = {}
    for job, result in zip(jobs, results, strict=True):
        if result.status == "failed":
            raise ValueError(f"{job.label} failed on {job.task.env_id}, so there is no table. {result.reason}")
        runs.setdefault(job.task, {}).setdefault(job.label, []).append(result)
    return {task: _standings_of(task, by_name) for task, by_name in runs.items()}


def _standings_of(task: Task, runs: dict[str, list[Result]]) -> Standings:
    best = best_rule({name: runs[name][0] for name in named.policies_for(task).baselines if name in runs})
    rule, bound = (runs[name][0] if name in runs else None for name in (best or "", named.LOWER_BOUND))
    return {
        name: Standing(task, name, [run.named(name).paired_with(rule).adding(best_rule=best) for run in own], bound)
        for name, own in runs.items()
    }


def section(task: Task, table: Standings) -> str:
    """Only policies whose every run meets are ranked. The others follow them, and the lower bound comes first."""
    ordered = sorted(table.values(), key=lambda each: (each.name != named.LOWER_BOUND, not each.meets, each.cost))
    # A scheme that was tightened by a power of 1 is the scheme itself.
    rows = [each for each in ordered if each.is_feasible and each.runs[0].tightening != 1]
    ranks = {each.name: rank for rank, each in enumerate((each for each in rows if each.meets), start=1)}
    columns: list[Column[Standing]] = [
        Column("Rank", lambda each: ranks.get(each.name, "")),
        Column("Policy", Standing.title),
        *_cost_columns(task),
        Column("Violation rate [95% interval]", Standing.violation_text),
    ]
    if task.scenario.has_packets:
        columns.append(Column("Late share", Standing.late_share_text))
    text = Table([*columns, Column("Verdict", Standing.verdict_text)], rows).markdown()
    if infeasible := [each.title() for each in ordered if not each.is_feasible]:
        text += f"\nInfeasible: {', '.join(infeasible)}.\n"
    load = "over a day" if task.scenario.spans_the_day else f"at {task.scenario.load_kbps[0]:g} kbps"
    frames = max(run.frames for each in ordered for run in each.runs)
    return f"## {task.env_id}{_sizes(task)} {load}\n\n{frames / 1e6:.3g} million frames.\n\n{text}"


def _cost_columns(task: Task) -> list[Column[Standing]]:
    if not task.is_cell_free:
        gap = Column[Standing]("Gap to lower bound", lambda each: "" if each.gap is None else f"{each.gap:z.1%}")
        return [Column("Usage", Standing.cost_text), gap]
    last = Column[Standing]("Given up", lambda each: f"{max(run.given_up_share for run in each.runs):.2%}")
    if task.scenario.spans_the_day:
        last = Column("kWh a day", lambda each: f"{statistics.mean(run.energy_kwh_per_day for run in each.runs):.3f}")
    return [Column("Watts", Standing.cost_text), Column("Above the best rule", Standing.difference_text), last]


def against_the_best_rule(tables: dict[Task, Standings]) -> str:
    """One row for each shipped agent, on its default scenario."""

    def rule_of(agent: Standing) -> Standing:
        return tables[agent.task][agent.runs[0].best_rule]

    def cost(each: Standing) -> str:
        return f"{each.cost_text()} W" if each.task.is_cell_free else each.cost_text()

    defaults = (table for task, table in tables.items() if task == make_task(task.env_id))
    agents = [each for table in defaults if (each := table.get(named.SHIPPED)) and each.runs[0].best_rule]
    columns: list[Column[Standing]] = [
        Column("Task", lambda agent: agent.task.env_id),
        Column("Best rule", lambda agent: rule_of(agent).name),
        Column("Its cost", lambda agent: cost(rule_of(agent))),
        Column("Shipped agent", cost),
        Column("Builds on", lambda agent: agent.runs[0].builds_on or "no rule"),
        Column("Paired difference", Standing.difference_text),
        Column("Share", lambda agent: f"{agent.cost / rule_of(agent).cost - 1:+.1%}"),
        Column("Verdict", Standing.verdict_text),
    ]
    return f"## The shipped agents against the best rule\n\n{Table(columns, agents).markdown()}" if agents else ""


def print_table(tables: dict[Task, Standings]) -> PrintTable:
    lines, has_several_ids = [], len({task.env_id for task in tables}) > 1
    for task, table in tables.items():
        parts = [short_name(task), *changed_options(task)] if has_several_ids else changed_options(task)
        labels = {"Scenario": ", ".join(parts) or "default"} if len(tables) > 1 else {}
        lines += [line_of(labels | {"policy": name}, task, each.runs) for name, each in table.items()]
    frames = [PROTOCOLS[task.env_id].frames for task in tables]
    return PrintTable(lines, methods_line(list(tables), [SEED], frames))


def generalisation(tables: dict[Task, Standings]) -> str:
    """One row for each other cell-free scenario."""

    def scenario(task: Task) -> str:
        text = ", ".join(changed_options(task))
        return f"{text} (outside the agent's range)" if outside_the_range(task) else text

    def watts(task: Task, name: str) -> str:
        if (each := tables[task].get(name)) is None:
            return ""
        return each.cost_text() if each.meets or not each.is_feasible else f"{each.cost_text()}, {each.verdict_text()}"

    def above(task: Task) -> str:
        return agent.difference_text() if (agent := tables[task].get(named.SHIPPED)) else ""

    columns = [
        Column("Watts with", scenario),
        *(Column(name, partial(watts, name=name)) for name in _GENERALISED),
        Column("Above the best rule", above),
    ]
    introduction = "The same agent elsewhere, against rules that tune themselves anew. All meet, unless marked."
    return f"{introduction}\n\n{Table(columns, list(tables)).markdown()}"


def _sizes(task: Task) -> str:
    if not isinstance(scenario := task.scenario, CellFreeScenario) or not scenario.has_new_layouts:
        return ""
    users = "user slots" if scenario.users_come_and_go else "users"
    return f", {scenario.station_count} stations and {scenario.user_count} {users} on {scenario.area_m:g} m"


def write_page(folder: Path, tables: dict[Task, Standings]) -> None:
    files.require_writable((folder / PLOT).parent)
    _plot(folder / PLOT, tables)
    cell_free = {task: table for task, table in tables.items() if PROTOCOLS[task.env_id].variations}
    variations = dict(list(cell_free.items())[1:])
    sections = {task: section(task, table) for task, table in tables.items() if task == make_task(task.env_id)}
    for task, table in list(cell_free.items())[:1]:
        _plot_trade_off(folder / TRADE_OFF, task, table)
        sections[task] += _ABOUT_THE_TRADE_OFF + (f"\n{generalisation(variations)}" if variations else "")
    files.write_text(folder / PAGE, "\n".join([_INTRODUCTION, against_the_best_rule(tables), *sections.values()]))


def _plot_trade_off(path: Path, task: Task, table: Standings) -> None:
    rows = [each.runs[0] for each in table.values() if each.is_feasible]
    save_figure({"trade_off": Panel(lambda axes: draw_trade_off(axes, task, rows))}, path)


def _plot(path: Path, tables: dict[Task, Standings]) -> None:
    """The gap to the lower bound, where the best policies can be told apart."""
    by_load = {
        env_id: {task.scenario.load_kbps[0]: table for task, table in tables.items() if task.env_id == env_id}
        for env_id in (SINGLE_USER, MULTI_USER)
    }
    panels = {env_id: Panel(partial(_draw_gaps, env_id=env_id, tables=own)) for env_id, own in by_load.items() if own}
    if panels:
        save_figure(panels, path)


def _draw_gaps(axes: Axes, env_id: str, tables: dict[float, Standings]) -> None:
    curves = Curves(axes)
    for name in dict.fromkeys(name for table in tables.values() for name in table if name != named.LOWER_BOUND):
        loads = [load for load in tables if name in tables[load]]
        own = [tables[load][name] for load in loads]
        gaps = [each.gap and 100 * each.gap for each in own]
        curves.add(name, style_of(name), loads, gaps, [each.runs[0].status for each in own])
    axes.set_yscale("symlog", linthresh=1)  # Within the lower bound's sampling error, a gap can be negative.
    axes.set_ylim(bottom=-0.1)
    axes.yaxis.set_major_formatter("{x:g}")
    curves.finish(env_id, "load_kbps", "Gap to the lower bound (%)")
