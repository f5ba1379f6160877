"""The leaderboard's page: a table for each task, and two plots."""

import statistics
from collections.abc import Iterable
from functools import partial
from operator import attrgetter
from pathlib import Path

from matplotlib.axes import Axes

from dmimo_agents.policies.training_range import outside_the_range
from dmimo_cli.plots.comparison import draw_trade_off
from dmimo_cli.plots.figure import Curves, Panel, save_figure, style_of
from dmimo_cli.policies import named
from dmimo_cli.runner.result import Result
from dmimo_cli.storage import files
from dmimo_cli.storage.table import Column, Table
from dmimo_cli.studies.leaderboard.scoreboard import learners_section, scoreboard, suite_tables
from dmimo_cli.studies.leaderboard.standing import Standing, Standings
from dmimo_cli.studies.printing import (
    PrintTable,
    changed_options,
    line_of,
    methods_line,
    packet_columns,
)
from dmimo_cli.studies.protocol import PROTOCOLS, SEED, TRAINING_SEEDS
from dmimo_cli.tasks import short_name
from dmimo_gym.cell_free.scenario import CellFreeScenario
from dmimo_gym.cell_free.tasks import CELL_FREE, CITY
from dmimo_gym.core.task import Task, make_task
from dmimo_gym.paper.tasks import MULTI_USER, SINGLE_USER

_GENERALISED = ("QueueAware", "LookAhead", named.SHIPPED)

PAGE, PLOT = "leaderboard.md", "images/usage_against_load.png"
TRADE_OFF = "images/watts_against_violations.png"
_TABLE_MARKS = "<!-- `dmimo leaderboard` writes this table. -->", "<!-- End of its table. -->"
_SCOREBOARD_MARKS = "<!-- `dmimo leaderboard` writes the scoreboard. -->", "<!-- End of the scoreboard. -->"
_HEADLINE = {
    SINGLE_USER: "[One user](docs/environments.md), stations on",
    MULTI_USER: "Three users",
    "DMIMO-Bursty-v0": "Bursty traffic",
    "DMIMO-Mobile-v0": "Moving users",
    CELL_FREE: "[Cell-free network](docs/cell-free.md), watts",
    CITY: "[City](docs/city.md) over a day, watts",
}
_ABOUT_THE_TRADE_OFF = f"""
Policies also differ in how much of the target they use. The curves show the rules at other settings than their own.
A policy with several training seeds shows its first.

![Watts against the share that is late]({TRADE_OFF})
"""
_INTRODUCTION = f"""<!-- `dmimo leaderboard` writes this page from leaderboard.json; edit the command, not the page. -->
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
- *Target used* is the highest of the judged figures over its target, of any user and in any period. A policy can save
  power by using more of it.
- An agent's row says which rule it [builds on](training.md#shipped-agents).
- PPO is `train(env, seed)` for the seeds 0 to {TRAINING_SEEDS - 1}, with their spread and the worst one's rate.

The tables are for the default loads. The command above also prints the others of this figure.

![The gap to the lower bound against the load]({PLOT})
"""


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
        *_share_columns(task),
        Column("Target used", Standing.used_text),
        Column("Verdict", Standing.verdict_text),
    ]
    text = Table(columns, rows).markdown()
    if task.scenario.has_packets:
        delays: list[Column[Standing]] = packet_columns(task, lambda each: each.runs[0])
        measured = [each for each in rows if each.runs[0].packet_delay_ms]
        text += f"\n{Table([Column('Policy', Standing.title), *delays], measured).markdown()}"
    if infeasible := [each.title() for each in ordered if not each.is_feasible]:
        text += f"\nInfeasible: {', '.join(infeasible)}.\n"
    load = "over a day" if task.scenario.spans_the_day else f"at {task.scenario.load_kbps[0]:g} kbps"
    frames = max(run.frames for each in ordered for run in each.runs)
    return f"## {task.env_id}{_sizes(task)} {load}\n\n{frames / 1e6:.3g} million frames.\n\n{text}"


def _share_columns(task: Task) -> list[Column[Standing]]:
    columns = [Column("Users and hours", Standing.lines_text)] if task.scenario.spans_the_day else []
    columns.append(
        Column("Violation rate [95% interval]", lambda each: each.share_text("violation_rate", "violation_ci"))
    )
    if task.scenario.has_packets:
        columns.append(Column("Late share", lambda each: each.share_text("late_share")))
        columns.append(
            Column("Late packets", lambda each: each.share_text("late_packet_share", "late_packet_share_ci"))
        )
    return columns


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
        Column("Target used", lambda agent: rule_of(agent).used_text()),
        Column("Shipped agent", cost),
        Column("Target used", Standing.used_text),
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
    return PrintTable(lines, methods_line(list(tables), [SEED], frames, _all_runs(tables)))


def _all_runs(tables: dict[Task, Standings]) -> list[Result]:
    return [run for table in tables.values() for each in table.values() for run in each.runs]


def generalisation(tables: dict[Task, Standings]) -> str:
    """One row for each other cell-free scenario."""

    def scenario(task: Task) -> str:
        text = ", ".join(changed_options(task))
        return f"{text} (outside the agent's range)" if outside_the_range(task) else text

    def watts(task: Task, name: str) -> str:
        if (each := tables[task].get(name)) is None:
            return ""
        if not each.is_feasible:
            return each.cost_text()
        return f"{each.cost_text()} ({each.used_text()})" + ("" if each.meets else f", {each.verdict_text()}")

    def above(task: Task) -> str:
        return agent.difference_text() if (agent := tables[task].get(named.SHIPPED)) else ""

    columns = [
        Column("Watts with", scenario),
        *(Column(name, partial(watts, name=name)) for name in _GENERALISED),
        Column("Above the best rule", above),
    ]
    introduction = (
        "The same agent elsewhere, against rules that tune themselves anew. In brackets is the share of the target "
        "that each uses. All meet, unless marked."
    )
    return f"{introduction}\n\n{Table(columns, list(tables)).markdown()}"


def _sizes(task: Task) -> str:
    if not isinstance(scenario := task.scenario, CellFreeScenario) or not scenario.has_new_layouts:
        return ""
    users = "user slots" if scenario.users_come_and_go else "users"
    return f", {scenario.station_count} stations and {scenario.user_count} {users} on {scenario.area_m:g} m"


def headline(tables: dict[Task, Standings]) -> str:
    """The README's table. A scheme of the paper counts unless it misses, since it is designed to sit at the target."""

    def cell(task: Task, names: Iterable[str]) -> str:
        usable = (tables[task][name] for name in names if name in tables[task])
        each = min(
            (each for each in usable if each.is_feasible and not each.misses), key=attrgetter("cost"), default=None
        )
        if each is None:
            return ""
        cost = f"{each.cost:.2f}" if task.is_cell_free else f"{each.cost:.3f}"
        is_best = each.meets and each.cost == min(other.cost for other in tables[task].values() if other.meets)
        return (f"**{cost}**" if is_best else cost) + (f" ({each.used_text()})" if each.used_text() else "")

    def schemes(task: Task) -> list[str]:
        return [name + suffix for name in named.policies_for(task).schemes for suffix in ("", named.TIGHTENED)]

    def lead(task: Task) -> str:
        agent = tables[task][named.SHIPPED]
        if not agent.meets:
            return agent.runs[0].verdict
        return f"{agent.cost / tables[task][agent.runs[0].best_rule].cost - 1:+z.1%}"

    columns: list[Column[Task]] = [
        Column("Task", lambda task: _HEADLINE[task.env_id]),
        Column("Paper's best scheme", lambda task: cell(task, schemes(task))),
        Column("Our best rule", lambda task: cell(task, [tables[task][named.SHIPPED].runs[0].best_rule])),
        Column("Shipped agent", lambda task: cell(task, [named.SHIPPED])),
        Column("Agent against rule", lead),
        Column("Lower bound", lambda task: cell(task, [named.LOWER_BOUND])),
    ]
    return Table(columns, [task for task in map(make_task, _HEADLINE) if task in tables]).markdown()


def write_pages(folder: Path, tables: dict[Task, Standings]) -> list[Path]:
    """The page in `folder`, and the marked tables of a README beside that folder. Returns what it wrote."""
    suites, readme = suite_tables(folder), folder.parent / "README.md"
    _write_page(folder, tables, learners_section(suites))
    text = readme.read_text(encoding="utf-8") if readme.is_file() else ""
    if _TABLE_MARKS[0] not in text:
        return [folder / PAGE]
    for (start, end), table in ((_TABLE_MARKS, headline(tables)), (_SCOREBOARD_MARKS, scoreboard(suites))):
        before, _, rest = text.partition(start)
        if end in rest:
            text = f"{before}{start}\n\n{table}\n{rest[rest.index(end) :]}"
    files.write_text(readme, text)
    return [folder / PAGE, readme]


def _write_page(folder: Path, tables: dict[Task, Standings], learners: str) -> None:
    files.require_writable((folder / PLOT).parent)
    _plot(folder / PLOT, tables)
    cell_free = {task: table for task, table in tables.items() if PROTOCOLS[task.env_id].variations}
    variations = dict(list(cell_free.items())[1:])
    sections = {task: section(task, table) for task, table in tables.items() if task == make_task(task.env_id)}
    for task, table in list(cell_free.items())[:1]:
        _plot_trade_off(folder / TRADE_OFF, task, table)
        sections[task] += _ABOUT_THE_TRADE_OFF + (f"\n{generalisation(variations)}" if variations else "")
    versions = " and ".join(sorted({run.version for run in _all_runs(tables)}))
    closing = f"These rows were measured with dmimo-gym {versions}.\n"
    parts = [_INTRODUCTION, against_the_best_rule(tables), learners, *sections.values(), closing]
    files.write_text(folder / PAGE, "\n".join(parts))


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
