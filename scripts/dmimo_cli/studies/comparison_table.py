"""A comparison in the terminal."""

from collections.abc import Iterator

from rich import box
from rich.table import Table
from rich.text import Text

from dmimo_baselines.errors import format_loads
from dmimo_cli import terminal
from dmimo_cli.policies import named
from dmimo_cli.runner.job import Result
from dmimo_cli.runner.rows import difference_text, periods_of
from dmimo_cli.studies.comparison import NO_FLOOR, Comparison
from dmimo_cli.tasks import distinct_users
from dmimo_gym.evaluation import short_rate
from dmimo_gym.scenario import derived

_WIDE_COLUMNS = {"usage": 92, "power_w": 130}  # In a narrower terminal, padding would break the policies' names.
_VERDICT_COLOURS = {"meets": "green", "misses": "red", "undecided": "yellow"}
_AT_THE_TARGET = "The paper's schemes are calibrated to sit right at their target, so 'undecided' is normal for them."
_ASSUMPTIONS = (
    "They assume independent frames and steady traffic; the tightened rows are made stricter until they meet it."
)


def show_comparison(comparison: Comparison) -> None:
    scenario, console = comparison.task.scenario, terminal.console()
    loads, bounds, targets = (
        format_loads([values[user] for user in distinct_users(comparison.task)])
        for values in (scenario.load_kbps, scenario.delay_ms, scenario.violation_prob)
    )
    console.print(
        f"{comparison.task.env_id}: {loads} kbps, late by over {bounds} ms in at most {targets} of frames. "
        f"{comparison.frames:,} frames, seed {comparison.seed}."
    )
    console.print(_table(comparison, is_narrow=console.width < _WIDE_COLUMNS[comparison.task.family.cost]))
    for note in _notes(comparison):
        console.print(note)


def _table(comparison: Comparison, is_narrow: bool) -> Table:
    padding, has_packets = (0, 0 if is_narrow else 1), derived.has_packets(comparison.task.scenario)
    table = Table(box=box.SIMPLE_HEAD, padding=padding, pad_edge=False, collapse_padding=True, show_edge=False)
    table.add_column("Policy", overflow="fold")
    headings = [
        "Usage",
        "Gap",
        "Violation rate\n[95% interval]",
        *["Late\nshare"] * has_packets,
        "Verdict",
        "Delay\n(ms)",
        "Power",
        "Range\n(m^2)",
    ]
    if comparison.task.family.cost == "power_w":
        verdict = "Verdict" + "\n(pooled)" * derived.has_new_layouts(comparison.task.scenario)
        has_day = derived.spans_the_day(comparison.task.scenario)
        rates = [*headings[2 : 3 if is_narrow else 4], "Given\nup", verdict]
        if has_day:  # The late share often decides at night, and hardly anyone stays long enough to be given up.
            rates = ["User, and\nhours", *headings[2:4], verdict]
        parts = [] if is_narrow else ["Sleeping", "Waking", "Ready", "Transmitting", *["Delay\n(ms)"] * (not has_day)]
        headings = ["Watts", *["kWh\na day"] * has_day, "Above the\nbest rule", *rates, *parts]
    for heading in headings:
        table.add_column(Text(heading), justify="left" if heading.startswith(("V", "User")) else "right", no_wrap=True)
    for row in comparison.rows:
        cells = _cells(row, distinct_users(comparison.task))
        table.add_row(
            Text(row["policy"] + " *" * bool(row.get("warnings")) + f"\n({row.get('actions')})" * ("actions" in row)),
            *(cells.get(heading.split()[0], "") for heading in headings),
        )
    if (floor := comparison.floor) and floor["status"] == "ok":
        table.add_row(named.FLOOR, f"{floor['usage']:.4f}", "", f"+/- {floor['error']:.2g}", style="dim")
    return table


def _cells(row: Result, shown: list[int]) -> dict[str, Text]:
    """By the first word of their headings. In the cell-free environment, only the `shown` users get a line."""
    if row["status"] != "ok":
        most = f"at most {format_loads(row['max_load_kbps'])} kbps" if row.get("max_load_kbps") else ""
        return {"Violation": Text(most.replace(",", ",\n")), "Verdict": Text(row["status"], "red")}
    watts = {name.title(): Text(f"{value:.1f}") for name, value in (row.get("power_parts_w") or {}).items()}
    if watts:
        watts |= {"Watts": Text(f"{row['power_w']:.2f}"), "Given": Text(f"{row['given_up_share']:.2%}")}
        watts["Above"] = Text(
            difference_text(row["difference"], row["difference_ci"], row["policy"] == row["best_rule"])
        )
        lines = [(user, period, rates) for user in shown for period, rates in periods_of(row).items()]
        watts["User,"] = Text("\n".join(f"{user + 1}, {period}" for user, period, _ in lines))
        watts["kWh"] = Text(f"{row['energy_kwh_per_day'] or 0:.3f}")
        row = row | {
            name: [rates[name][user] for user, _, rates in lines]
            for name in ("violation_rate", "violation_ci", "late_share")
        }
        row["mean_delay_ms"] = [row["mean_delay_ms"][user] for user, _, _ in lines]
    return watts | {
        "Usage": Text(f"{row['usage']:.4f}"),
        "Gap": Text("" if row["gap_to_floor"] is None else f"{row['gap_to_floor']:z.1%}"),
        "Violation": Text("\n".join(map(short_rate, row.get("violation_rate", ()), row.get("violation_ci", ())))),
        "Late": Text("\n".join(map(short_rate, row.get("late_share", ())))),
        "Verdict": Text(row.get("verdict", ""), _VERDICT_COLOURS.get(row.get("verdict", ""), "")),
        "Delay": Text("\n".join(f"{delay:.1f}" for delay in row.get("mean_delay_ms", ()))),
        "Power": Text(f"{row['mean_power']:.2f}" if "mean_power" in row else ""),
        "Range": Text("" if row["interfering_range_m2"] is None else f"{row['interfering_range_m2']:.0f}"),
    }


def _notes(comparison: Comparison) -> list[str]:
    scenario, floor = comparison.task.scenario, comparison.floor
    notes = [f"* {row['policy']}: {note}" for row in comparison.rows_with_floor for note in row.get("warnings", ())]
    for row in comparison.rows:
        if row["status"] != "ok":
            notes.append(f"{row['policy']}: {row['reason']}")
        elif row.get("verdict_reason"):
            more = f" That would take about {frames:,} frames." if (frames := row["frames_to_settle"]) else ""
            notes.append(f"{row['policy']}: {row['verdict']}, because {row['verdict_reason']}.{more}")
    if any(row.get("actions") == "deterministic" for row in comparison.rows):
        notes.append("A model can do much better or worse with sampled actions. To see, add --sampled.")
    if floor and floor["status"] != "ok":
        notes.append(f"There is no floor: {floor['reason']}")
    elif floor:
        weaker = "" if floor["is_tight"] else " Here it is a weaker bound, so the gaps are overstated."
        notes.append(f"The gap is to the floor, a usage that no policy can beat while it meets the target.{weaker}")
    else:
        notes += _cell_free_notes(comparison)
    if len(distinct_users(comparison.task)) == len(scenario.load_kbps) > 1:
        notes.append("Violation rates and delays have one line for each user.")
    if any(
        row["policy"].startswith((*named.offer_for(comparison.task).schemes, "Semi-random")) for row in comparison.rows
    ):
        notes += [_AT_THE_TARGET, *([_ASSUMPTIONS] if derived.has_memory(comparison.task.paper) else [])]
    return notes


def _cell_free_notes(comparison: Comparison) -> Iterator[str]:
    if best := next((row["best_rule"] for row in comparison.rows), None):
        yield f"The best rule here is {best}. Differences from it are paired on the same layouts, with 95% intervals."
    if derived.has_new_layouts(comparison.task.scenario):
        yield "Rates and verdicts are pooled over layouts, and over users who are placed at random and ask alike."
    else:
        yield "With fixed sites and gains, there is one layout."
    if derived.spans_the_day(comparison.task.scenario):
        yield "Each class of users must meet its target in the quietest quarter of the hours, and in the other hours."
    else:
        yield "'Given up' is the share of users who stay above ten times the target."
    yield NO_FLOOR
