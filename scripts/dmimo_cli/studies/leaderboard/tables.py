"""The leaderboard's results, as one table for each task."""

import math
import statistics
from collections.abc import Sequence

from dmimo_agents.training_range import outside_the_range
from dmimo_cli.policies import named
from dmimo_cli.runner.job import Job, Result
from dmimo_cli.runner.rows import (
    best_rule,
    difference_text,
    gap_to_floor,
    paired_difference,
    verdict_text,
    with_difference,
)
from dmimo_cli.storage.markdown import literal, markdown_table
from dmimo_cli.storage.print_table import PrintTable
from dmimo_cli.studies.leaderboard.protocol import PROTOCOLS, SEED
from dmimo_cli.studies.printing import changed_options, line_of, methods_line
from dmimo_cli.tasks import distinct_users, short_name
from dmimo_gym.evaluation import short_rate
from dmimo_gym.scenario import Task, derived, make_task

# For each policy, the results of its training seeds. Most have one.
Standings = dict[str, list[Result]]
_MEETS = "meets (pooled)"
_ABOVE, _ENERGY = "Above the best rule", "kWh a day"
_COST_HEADINGS = {"usage": ["Usage", "Gap to floor"], "power_w": ["Watts", _ABOVE, "Given up"]}


def standings(jobs: Sequence[Job], results: Sequence[Result]) -> dict[Task, Standings]:
    tables: dict[Task, Standings] = {}
    for job, result in zip(jobs, results, strict=True):
        if result["status"] == "failed":
            raise ValueError(f"{job.label} failed on {job.task.env_id}, so there is no table. {result['reason']}")
        tables.setdefault(job.task, {}).setdefault(job.label, []).append(result)
    return tables


def mean_cost(results: list[Result]) -> float | None:
    """The usage or, in the cell-free environment, the watts."""
    return (
        statistics.mean(each.get("power_w") or each["usage"] for each in results)
        if results[0]["status"] == "ok"
        else None
    )


def section(task: Task, table: Standings) -> str:
    """Only policies whose every run meets are ranked. The others follow them, and the floor comes first."""

    def meets(name: str) -> bool:
        return all(each.get("verdict") == "meets" for each in table[name])

    names = sorted(
        table, key=lambda name: (name != named.FLOOR, not meets(name), mean_cost(table[name]) or float("inf"))
    )
    infeasible = [name for name in names if mean_cost(table[name]) is None]
    names = [name for name in names if table[name][0].get("tightening") != 1]  # That is the scheme itself.
    ranks = {name: str(rank) for rank, name in enumerate(filter(meets, names), start=1)}
    headings = [
        "Rank",
        "Policy",
        *_COST_HEADINGS[task.family.cost],
        "Violation rate [95% interval]",
    ]
    headings += [*["Late share"] * derived.has_packets(task.scenario), "Verdict"]
    load = f"at {task.scenario.load_kbps[0]:g} kbps"
    if derived.spans_the_day(task.scenario):
        load, headings = "over a day", [_ENERGY if each == "Given up" else each for each in headings]
    rows = [
        {"Rank": ranks.get(name, ""), "Policy": _title(name, task, table[name][0])} | _cells(name, task, table)
        for name in names
        if name not in infeasible
    ]
    frames = max(each.get("frames", 0) for results in table.values() for each in results)
    text = markdown_table(headings, ([row.get(heading, "") for heading in headings] for row in rows))
    text += f"\nInfeasible: {', '.join(_title(name, task, {}) for name in infeasible)}.\n" * bool(infeasible)
    return f"## {task.env_id}{_sizes(task)} {load}\n\n{frames / 1e6:.3g} million frames.\n\n{text}"


def against_the_best_rule(tables: dict[Task, Standings]) -> str:
    """One row for each shipped agent, on its default scenario."""
    rows = []
    for task, table in tables.items():
        if task == make_task(task.env_id) and named.SHIPPED in table and (best := _best_rule(task, table)):
            own, rule = _cells(named.SHIPPED, task, table), _cells(best, task, table)
            costs = [mean_cost(table[name]) or math.nan for name in (named.SHIPPED, best)]
            unit, builds_on = " W" * (task.family.cost == "power_w"), table[named.SHIPPED][0].get("builds_on")
            rows.append([
                task.env_id, best, rule["Usage"] + unit, own["Usage"] + unit, builds_on or "no rule",
                own[_ABOVE], f"{costs[0] / costs[1] - 1:+.1%}", own["Verdict"],
            ])  # fmt: skip
    headings = ["Task", "Best rule", "Its cost", "Shipped agent", "Builds on", "Paired difference", "Share", "Verdict"]
    return f"## The shipped agents against the best rule\n\n{markdown_table(headings, rows)}" * bool(rows)


def print_table(tables: dict[Task, Standings]) -> PrintTable:
    lines, has_several_ids = [], len({task.env_id for task in tables}) > 1
    for task, table in tables.items():
        scenario = ", ".join([short_name(task)] * has_several_ids + changed_options(task)) or "default"
        rule = table[best][0] if (best := _best_rule(task, table)) else None
        for name, runs in table.items():
            labels = {"Scenario": scenario} if len(tables) > 1 else {}
            lines.append(line_of(labels | {"policy": name}, task, [with_difference(run, rule) for run in runs]))
    frames = [PROTOCOLS[task.env_id].frames for task in tables]
    return PrintTable(lines, methods_line(list(tables), [SEED], frames))


def _best_rule(task: Task, table: Standings) -> str | None:
    return best_rule({rule: table[rule][0] for rule in named.offer_for(task).baselines if rule in table})


def generalisation(tables: dict[Task, Standings]) -> str:
    """One row for each other cell-free scenario."""
    names, rows = ("QueueAware", "LookAhead", named.SHIPPED), []
    for task, table in tables.items():
        cells = [_cells(name, task, table) if name in table else {} for name in names]
        watts = [
            each.get("Watts", "") + f", {each.get('Verdict')}" * (each.get("Verdict", _MEETS) != _MEETS)
            for each in cells
        ]
        scenario = ", ".join(changed_options(task)) + " (outside the agent's range)" * bool(outside_the_range(task))
        rows.append([scenario, *watts, cells[-1].get(_ABOVE, "")])
    introduction = "The same agent elsewhere, against rules that tune themselves anew. All meet, unless marked."
    return f"{introduction}\n\n{markdown_table(('Watts with', *names, _ABOVE), rows)}"


def _sizes(task: Task) -> str:
    if not derived.has_new_layouts(task.scenario):
        return ""
    scenario = task.cell_free
    users = "places" if derived.has_places(scenario) else "users"
    return f", {len(scenario.station_antennas)} stations and {len(scenario.load_kbps)} {users} on {scenario.area_m:g} m"


def _title(name: str, task: Task, result: Result) -> str:
    if name == named.FLOOR:
        return f"*{name}*" + ("" if result.get("is_tight", True) else " (a weaker bound)")
    if name in named.offer_for(task).schemes:
        return f"{name} †"
    if "builds_on" in result:
        return f"{name} (on {result['builds_on'] or 'no rule'})"
    if "tightening" in result:
        return name.replace(named.TIGHTENED, f" (tightened, {result['tightening']:.3g})")
    return name if named.is_known(name, task) else literal(name) + f" ({result.get('actions')})" * ("actions" in result)


def _cells(name: str, task: Task, table: Standings) -> dict[str, str]:
    results, usage = table[name], mean_cost(table[name])
    if usage is None:
        return dict.fromkeys(("Usage", "Watts"), "infeasible")
    if name == named.FLOOR:
        return {
            "Usage": f"{usage:.4f} ± {results[0]['error']:.4f}"
            + ("" if results[0]["has_converged"] else " (not converged)")
        }
    worst, user = max(
        ((each, user) for each in results for user in range(len(each["violation_ci"]))),
        key=lambda pair: pair[0]["violation_ci"][pair[1]][1],
    )
    digits = 2 if worst.get("power_w") else 4
    if len(results) == 1:
        spread, verdict = f"± {(worst.get('power_ci') or worst['usage_ci'])[1] - usage:.{digits}f}", verdict_text(worst)
    else:
        verdicts = [each["verdict"] for each in results]
        spread = f"(sd {statistics.stdev(mean_cost([each]) or 0 for each in results):.{digits}f})"
        verdict = ", ".join(f"{each} ({verdicts.count(each)} of {len(verdicts)})" for each in sorted(set(verdicts)))
    gap = gap_to_floor({"usage": usage}, table[named.FLOOR][0] if named.FLOOR in table else None)
    best = _best_rule(task, table)
    difference, interval = (best and len(results) == 1 and paired_difference(worst, table[best][0])) or (None, None)
    if worst.get("verdict_reason") and len(results) == 1:
        verdict += f": {worst['verdict_reason']}"
    return {
        _ABOVE: difference_text(difference, interval, name == best, digits),
        **dict.fromkeys(("Usage", "Watts"), f"{usage:.{digits}f} {spread}"),
        "Given up": f"{max(each.get('given_up_share') or 0 for each in results):.2%}",
        "Gap to floor": "" if gap is None else f"{gap:z.1%}",
        "Violation rate [95% interval]": short_rate(worst["violation_rate"][user], worst["violation_ci"][user]),
        "Late share": short_rate(max(max(each["late_share"]) for each in results)),
        "Verdict": verdict,
    } | (_day_cells(task, worst) if worst.get("by_period") else {})


def _day_cells(task: Task, result: Result) -> dict[str, str]:
    """One line for each class of users, in the period in which it comes closest to its target."""
    rates, late = [], []
    for user in distinct_users(task):
        period, worst = max(result["by_period"].items(), key=lambda pair: pair[1]["late_share_ci"][user][1])
        rate = short_rate(worst["violation_rate"][user], worst["violation_ci"][user])
        rates.append(f"user {user + 1}, {period} hours: {rate}")
        late.append(short_rate(worst["late_share"][user]))
    return {
        _ENERGY: f"{result['energy_kwh_per_day']:.3f}",
        "Violation rate [95% interval]": "<br>".join(rates),
        "Late share": "<br>".join(late),
    }
