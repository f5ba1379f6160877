"""Several policies on the same channels."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmimo_cli.plots.style import check_figure_path
from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile, check_agent, open_agent, task_for_agents
from dmimo_cli.policies.entries import Entries, Entry
from dmimo_cli.runner.backends import open_backend
from dmimo_cli.runner.execute import run_jobs
from dmimo_cli.runner.job import Job, Result
from dmimo_cli.runner.rows import gap_to_floor
from dmimo_cli.summary import announce, describe
from dmimo_gym.options import whole_number
from dmimo_gym.scenario import Task, task_to_json

FORMAT_VERSION = 1
NO_FLOOR = "The paper's schemes and the floor do not apply to the cell-free environment."


@dataclass(frozen=True)
class Comparison:
    task: Task
    frames: int
    seed: int
    rows: list[Result]  # Each with its `policy`, and its `gap_to_floor`.
    floor: Result | None

    @property
    def rows_with_floor(self) -> list[Result]:
        return [*self.rows, {"policy": named.FLOOR} | self.floor] if self.floor else self.rows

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


def compare_policies(
    task: Task,
    entries: Sequence[Entry],
    frames: int | None,
    seed: int,
    workers: int | None,
    scheduler: str | None = None,
) -> Comparison:
    """The floor is added wherever there is one.

    So is a baseline as it was published, where the task's ranking changes it.
    """
    offer = named.offer_for(task)
    frames = frames or offer.frames
    jobs = []
    for entry in entries:
        published = named.published_task(entry, task) if isinstance(entry, str) else None
        tasks = [] if entry == named.FLOOR else [task, published] if published else [task]
        jobs += [Job(each, entry, frames, seed, seed, interference=offer.has_range) for each in tasks]
    with open_backend(workers, scheduler) as backend:
        results = run_jobs([*jobs, *(Job(task, name, None) for name in offer.bounds)], backend)
    floor = results.pop() if offer.bounds else None
    rows = [
        {"policy": job.label} | result | {"gap_to_floor": gap_to_floor(result, floor)}
        for job, result in zip(jobs, results, strict=True)
    ]
    return Comparison(task, frames, seed, rows, floor)


def run_comparison(
    env: Any,
    policies: Any,
    agents: Sequence[str],
    frames: int | None,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    plot: str | os.PathLike[str] | None,
    options: dict[str, Any],
) -> Comparison:
    """What the command and the function share. `plot` is checked here, and drawn by the caller."""
    frames, workers = (
        None if value is None else whole_number(name, value, 1)
        for name, value in (("frames", frames), ("workers", workers))
    )
    opened = [open_agent(agent) for agent in agents]
    task = task_for_agents(env, options, opened)
    chosen = Entries(policies).for_task(task) or list(named.default_policies(task))
    for entry in chosen:
        if isinstance(entry, AgentFile):
            check_agent(entry, task)
    if plot is not None:
        check_figure_path(Path(plot))
    announce(task)
    return compare_policies(task, [*opened, *chosen], frames, whole_number("seed", seed, 0), workers, scheduler)
