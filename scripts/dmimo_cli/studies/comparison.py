"""Several policies on the same channels, as a table or as JSON."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from dmimo_baselines.errors import format_loads
from dmimo_cli import terminal
from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.runner.backends import open_backend
from dmimo_cli.runner.execute import run_jobs
from dmimo_cli.runner.job import Job, Result, usual_frames
from dmimo_gym.scenario import Task, derived, task_to_json

FORMAT_VERSION = 1
_ROOMY_COLUMNS = 92  # In a narrower terminal, padding would break the policies' names.
_VERDICT_COLOURS = {"meets": "green", "misses": "red", "undecided": "yellow"}
_AT_THE_TARGET = "The paper's schemes are calibrated to sit right at their target, so 'undecided' is normal for them."
_ASSUMPTIONS = (
    "They assume independent frames and steady traffic; the tightened rows are made stricter until they meet it."
)


@dataclass(frozen=True)
class Comparison:
    task: Task
    frames: int
    seed: int
    rows: list[Result]  # Each with its `policy`, and its `gap_to_floor`.
    floor: Result | None

    @property
    def rows_with_floor(self) -> list[Result]:
        return [*self.rows, {"policy": named.FLOOR} | (self.floor or {})]

    def to_json(self) -> dict[str, Any]:
        floor = self.floor or {}
        about_floor = {
            "floor": floor.get("usage"),
            "floor_is_tight": floor.get("is_tight"),
            "floor_note": floor.get("reason"),
        }
        settings = task_to_json(self.task) | {"frames": self.frames, "seed": self.seed}
        return {"format_version": FORMAT_VERSION} | settings | about_floor | {"policies": self.rows}

    def show(self) -> None:
        scenario, console = self.task.scenario, terminal.console()
        console.print(
            f"{self.task.env_id}: {format_loads(scenario.load_kbps)} kbps, "
            f"late by over {format_loads(scenario.delay_ms)} ms "
            f"in at most {format_loads(scenario.violation_prob)} of frames. {self.frames:,} frames, seed {self.seed}."
        )
        console.print(self._table(is_narrow=console.width < _ROOMY_COLUMNS))
        for note in self._notes():
            console.print(note)

    def _table(self, is_narrow: bool) -> Table:
        padding = (0, 0 if is_narrow else 1)
        table = Table(box=box.SIMPLE_HEAD, padding=padding, pad_edge=False, collapse_padding=True, show_edge=False)
        table.add_column("Policy", overflow="fold")
        for heading in (
            "Usage",
            "Gap",
            "Violation rate\n[95% interval]",
            "Verdict",
            "Delay\n(ms)",
            "Power",
            "Range\n(m²)",
        ):
            table.add_column(Text(heading), justify="left" if heading.startswith("V") else "right", no_wrap=True)
        for row in self.rows:
            table.add_row(Text(row["policy"]), *_cells(row))
        if self.floor and self.floor["status"] == "ok":
            table.add_row(named.FLOOR, f"{self.floor['usage']:.4f}", style="dim")
        return table

    def _notes(self) -> list[str]:
        notes = [f"{row['policy']}: {row['reason']}" for row in self.rows if row["status"] != "ok"]
        if self.floor and self.floor["status"] != "ok":
            notes.append(f"There is no floor: {self.floor['reason']}")
        elif self.floor:
            weaker = (
                ""
                if self.floor["is_tight"]
                else " With so many stations it is a weaker bound, so the gaps are overstated."
            )
            notes.append(f"The gap is to the floor, the least usage that carries the load with no delay bound.{weaker}")
        if len(self.task.scenario.users) > 1:
            notes.append("Violation rates and delays have one line for each user.")
        return [*notes, _AT_THE_TARGET, *([_ASSUMPTIONS] if derived.has_memory(self.task.scenario) else [])]


def compare_policies(
    task: Task, entries: Sequence[str | AgentFile], frames: int | None, seed: int, workers: int | None
) -> Comparison:
    frames = frames or usual_frames(task.scenario)
    jobs = [
        Job(task, entry, frames, seed, seed, interference=derived.has_path_loss(task.scenario)) for entry in entries
    ]
    with open_backend(workers) as backend:
        results = run_jobs(jobs, backend)
    floor = next((result for job, result in zip(jobs, results, strict=True) if job.policy == named.FLOOR), None)
    rows = [
        {"policy": job.label} | result | {"gap_to_floor": gap_to_floor(result, floor)}
        for job, result in zip(jobs, results, strict=True)
        if job.policy != named.FLOOR
    ]
    return Comparison(task, frames, seed, rows, floor)


def gap_to_floor(result: Result, floor: Result | None) -> float | None:
    return float(result["usage"] / floor["usage"] - 1) if "usage" in result and floor and floor.get("usage") else None


def short_rate(rate: float) -> str:
    return "0" if rate == 0 else f"{rate:.2g}" if rate >= 0.01 else f"{rate:.1e}".replace("e-0", "e-")


def _cells(row: Result) -> list[Text]:
    if row["status"] != "ok":
        most = (
            f"at most {format_loads(row['max_load_kbps'])} kbps".replace(",", ",\n") if row.get("max_load_kbps") else ""
        )
        return [Text(), Text(), Text(most), Text(row["status"], "red")]
    intervals = zip(row.get("violation_rate", ()), row.get("violation_ci", ()), strict=True)
    return [
        Text(f"{row['usage']:.4f}"),
        Text("" if row["gap_to_floor"] is None else f"{row['gap_to_floor']:z.1%}"),
        Text(
            "\n".join(f"{short_rate(rate)} [{short_rate(low)}, {short_rate(high)}]" for rate, (low, high) in intervals)
        ),
        Text(row.get("verdict", ""), _VERDICT_COLOURS.get(row.get("verdict", ""), "")),
        Text("\n".join(f"{delay:.1f}" for delay in row.get("mean_delay_ms", ()))),
        Text(f"{row['mean_power']:.2f}" if "mean_power" in row else ""),
        Text("" if row["interfering_range_m2"] is None else f"{row['interfering_range_m2']:.0f}"),
    ]
