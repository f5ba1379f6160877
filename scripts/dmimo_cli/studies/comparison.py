"""Several policies on the same channels."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from dmimo_cli.plots.comparison import comparison_panels
from dmimo_cli.plots.figure import check_figure_path
from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile, check_agent, open_agent, task_for_agents
from dmimo_cli.policies.entries import Entries, Entry
from dmimo_cli.runner.backends import open_backend
from dmimo_cli.runner.execute import run_jobs
from dmimo_cli.runner.job import Job, Result
from dmimo_cli.runner.rows import best_rule, gap_to_floor, with_difference
from dmimo_cli.storage.print_table import PrintTable
from dmimo_cli.studies.printing import Rows, line_of, methods_line
from dmimo_cli.summary import announce, describe
from dmimo_gym.evaluation import frames_for_layouts
from dmimo_gym.options import whole_number
from dmimo_gym.scenario import CELL_FREE_FAMILY, Task, task_to_json

FORMAT_VERSION = 1
NO_FLOOR = "The paper's schemes and the floor do not apply to the cell-free environment."


@dataclass(frozen=True)
class Comparison:
    task: Task
    frames: int
    seed: int
    rows: list[Result]  # Each with its `policy`, its `gap_to_floor` and its `difference` from the best rule.
    floor: Result | None

    @property
    def rows_with_floor(self) -> list[Result]:
        return [*self.rows, {"policy": named.FLOOR} | self.floor] if self.floor else self.rows

    def printable(self) -> Rows:
        return Rows(self.rows, self._print_table, partial(comparison_panels, self.task, self.rows))

    def _print_table(self) -> PrintTable:
        lines = [line_of({"policy": row["policy"]}, self.task, [row]) for row in self.rows_with_floor]
        frames = [row["frames"] for row in self.rows if "frames" in row] or [self.frames]
        return PrintTable(lines, methods_line([self.task], [self.seed], frames))

    def to_json(self) -> dict[str, Any]:
        floor = self.floor or {}
        about_floor = {
            "floor": floor.get("usage"),
            "floor_error": floor.get("error"),
            "floor_has_converged": floor.get("has_converged"),
            "floor_is_tight": floor.get("is_tight"),
            "floor_note": floor.get("reason") if floor else NO_FLOOR,
        }
        settings = task_to_json(self.task) | {"frames": self.frames, "seed": self.seed}
        return (
            {"format_version": FORMAT_VERSION}
            | settings
            | {"network": describe(self.task)}
            | about_floor
            | {"policies": self.rows}
        )


class Request(NamedTuple):
    """How to measure, and where. The arguments of `dmimo_cli.compare` say what these mean."""

    frames: int | None = None
    seed: int = 0
    layouts: int | None = None
    plot: str | os.PathLike[str] | None = None
    workers: int | None = None
    scheduler: str | None = None
    deterministic: bool = True


def compare_policies(task: Task, entries: Sequence[Entry], request: Request) -> Comparison:
    """The floor is added wherever there is one.

    So is a baseline as it was published, where the task's ranking changes it.
    """
    offer, seed = named.offer_for(task), request.seed
    frames, jobs = request.frames or offer.frames, []
    for entry in entries:
        published = named.published_task(entry, task) if isinstance(entry, str) else None
        for each in [] if entry == named.FLOOR else [task, published] if published else [task]:
            job = Job(each, entry, frames, seed, seed, interference=offer.has_range, layouts=request.layouts)
            jobs.append(
                dataclasses.replace(job, trade_off=request.plot is not None, deterministic=request.deterministic)
            )
    with open_backend(request.workers, request.scheduler) as backend:
        results = run_jobs([*jobs, *(Job(task, name, None) for name in offer.bounds)], backend)
    floor = results.pop() if offer.bounds else None
    runs = list(zip(jobs, results, strict=True))
    rules = {job.label: result for job, result in runs if isinstance(job.policy, str) and job.policy in offer.baselines}
    best, rows = best_rule(rules), []
    for job, result in runs:
        paired = with_difference(result, rules[best] if best else None)
        rows.append(
            {"policy": job.label}
            | {name: value for name, value in paired.items() if name != "batch_costs"}
            | {"gap_to_floor": gap_to_floor(result, floor), "best_rule": best}
        )
    return Comparison(task, frames, seed, rows, floor)


def run_comparison(
    env: Any, policies: Any, agents: Sequence[str], request: Request, options: dict[str, Any]
) -> Comparison:
    """What the command and the function share. The plot's path is checked here, and the caller draws it."""
    counts = {name: getattr(request, name) for name in ("frames", "layouts", "workers")}
    checked: dict[str, Any] = {
        name: whole_number(name, value, 1) for name, value in counts.items() if value is not None
    }
    request = request._replace(seed=whole_number("seed", request.seed, 0), **checked)
    opened = [open_agent(agent) for agent in agents]
    task = task_for_agents(env, options, opened)
    if request.layouts:
        task.require(CELL_FREE_FAMILY, "layouts")
        frames_for_layouts(task.scenario, request.layouts, request.frames or named.offer_for(task).frames)
    chosen = Entries(policies).for_task(task) or list(named.default_policies(task))
    for entry in chosen:
        if isinstance(entry, AgentFile):
            check_agent(entry, task)
    if request.plot is not None:
        check_figure_path(Path(request.plot))
    announce(task)
    return compare_policies(task, [*opened, *chosen], request)
