"""A grid of options, by policies, by seeds."""

import dataclasses
import itertools
import json
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dmimo_agents.extra import require_train_extra
from dmimo_cli.flags import all_options
from dmimo_cli.plots.figure import save_figure
from dmimo_cli.plots.sweep import sweep_panels
from dmimo_cli.policies import named
from dmimo_cli.policies.entries import Entries
from dmimo_cli.runner.execute import open_backend, run_jobs
from dmimo_cli.runner.job import Job
from dmimo_cli.runner.result import Result
from dmimo_cli.runner.store import EARLIER_AGENTS, FolderStore
from dmimo_cli.runner.study import MAX_RUNS, Study
from dmimo_cli.storage import files
from dmimo_cli.studies.printing import PrintTable, Rows, line_of, methods_line
from dmimo_cli.summary import announce
from dmimo_cli.tasks import task_from
from dmimo_gym.checks import invalid
from dmimo_gym.core.own_code import OwnMetrics, OwnStage
from dmimo_gym.core.task import Task

FORMAT_VERSION = 1
MANIFEST, RESULTS, PLOT, STORE, LOWER_BOUNDS = "sweep.json", "results.csv", "usage.png", "runs", "floors"
TABLES = "table.tex", "table.md", "table.csv"
EARLIER_RESULTS = "results-with-earlier-agent.csv"


def run_sweep(
    env: Any, vary: Mapping[str, Sequence[Any]], policies: Any, folder: Path, study: Study, options: dict[str, Any]
) -> Rows:
    entries, seeds = Entries(policies), study.seeds
    vary = {name: _with_own_names(name, values) for name, values in vary.items()}
    points = _grid(vary, options, seeds * max(len(entries), 1))
    tasks = [task_from(env, options | point) for point in points]
    labelled = [(point, job) for point, task in zip(points, tasks, strict=True) for job in _jobs(task, entries, study)]
    jobs = [job for _, job in labelled]
    # Where some points have full buffers, their throughput is plotted for all.
    metric = next((job.study.metric for job in jobs if job.study.metric), "")
    results = [each.adding(metric=metric) for each in _run_in(folder, jobs, list(vary), study)]
    rows = [
        {"env_id": job.task.env_id}
        | {name: _as_cell(value) for name, value in point.items()}
        | {"policy": job.label, "seed": job.study.seed}
        | result.flat()
        for (point, job), result in zip(labelled, results, strict=True)
    ]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    rows = [dict.fromkeys(columns) | row for row in rows]
    files.write_csv(folder / RESULTS, columns, rows)
    lengths = [result.frames or job.study.frames or 0 for job, result in zip(jobs, results, strict=True)]
    methods = methods_line(tasks, range(seeds), lengths, results, vary)
    groups = [(rows[first], jobs[first].task, results[first : first + seeds]) for first in range(0, len(jobs), seeds)]
    table = partial(_print_table, groups, [*vary, "policy"], methods)
    printable = Rows(rows, table, partial(sweep_panels, rows, list(vary), metric))
    save_figure(printable.panels(), folder / PLOT, (folder / PLOT).with_suffix(".pdf"))
    printed = table()
    for name in TABLES:
        printed.save(folder / name)
    return printable


def _jobs(task: Task, entries: Entries, study: Study) -> list[Job]:
    known, study = named.policies_for(task), study.for_task(task)
    return [
        Job(task, entry, dataclasses.replace(study, frames=study.frames or known.frames, seed=seed), seed)
        for entry in entries.for_task(task) or known.schemes or known.usual
        for seed in range(study.seeds)
    ]


def _run_in(folder: Path, jobs: Sequence[Job], varied: list[str], study: Study) -> list[Result]:
    if study.scheduler is None and any(job.needs_torch for job in jobs):
        require_train_extra()
    tasks = list({id(job.task): job.task for job in jobs}.values())
    manifest = {"format_version": FORMAT_VERSION, "varied": varied, "runs": sorted({job.key for job in jobs})}
    # A sweep that began without lower bounds goes on without them, so that its table keeps its columns.
    has_bounds = _check_folder(folder, manifest, jobs).get("floors", False)
    manifest["floors"] = has_bounds and all(named.policies_for(task).bounds for task in tasks)
    with open_backend(study) as backend:
        announce(*tasks)
        files.write_json(folder / MANIFEST, manifest)
        results = run_jobs(jobs, backend, FolderStore(folder / STORE), "Sweeping")
        if not manifest["floors"]:
            return results
        bound_jobs = [Job(job.task, named.LOWER_BOUND, Study(fresh=study.fresh)) for job in jobs]
        bounds = run_jobs(bound_jobs, backend, FolderStore(folder / LOWER_BOUNDS), "Lower bounds")
    return [result.adding(gap_to_floor=result.gap_to(bound)) for result, bound in zip(results, bounds, strict=True)]


def _print_table(
    groups: list[tuple[dict[str, Any], Task, list[Result]]], labels: list[str], methods: str
) -> PrintTable:
    """A group is the row of its first seed, its task, and the results of all its seeds."""
    return PrintTable(
        [line_of({name: row[name] for name in labels}, task, runs) for row, task, runs in groups], methods
    )


def _with_own_names(option: str, values: Any) -> Any:
    """Each function of the user's gets a name that no other value has, so that two lambdas do not share a row."""
    declared = all_options().get(option)
    if declared is None or not declared.kind.takes_code or not isinstance(values, list | tuple):
        return values
    stages = [declared.check(option, value) for value in values]
    taken = {each for each in stages if isinstance(each, str)} | set(declared.kind.allowed.split(", "))
    for index, stage in enumerate(stages):
        if isinstance(stage, OwnStage | OwnMetrics) and not isinstance(values[index], str):
            names = (stage.name, *(f"{stage.name} ({number})" for number in range(2, len(values) + 2)))
            stages[index] = stage.pinned(name := next(name for name in names if name not in taken))
            taken.add(name)
    return stages


def _grid(vary: Mapping[str, Sequence[Any]], options: dict[str, Any], runs_each: int) -> list[dict[str, Any]]:
    runs = runs_each
    for name, values in vary.items():
        if name in options:
            raise ValueError(f"{name} is both fixed and varied. Give it once.")
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) == 0:
            raise invalid(name, values, "vary takes a list of values for each option")
        if len(set(map(_as_cell, values))) < len(values):
            raise invalid(name, values, "a value appears twice")
        runs *= len(values)
    if runs > MAX_RUNS:
        raise ValueError(f"The sweep has {runs:,} runs, and the limit is {MAX_RUNS:,}.")
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]


def _as_cell(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray | np.generic):
        plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        return json.dumps(plain, default=float) if isinstance(plain, list | tuple) else plain
    return value if isinstance(value, int | float) else "none" if value is None else str(value)


def _check_folder(folder: Path, manifest: dict[str, Any], jobs: Sequence[Job]) -> dict[str, Any]:
    """Returns the settings of the sweep that the folder holds, or those of a new one."""
    files.require_writable(folder)
    if (folder / MANIFEST).is_file():
        stored = files.read_versioned_json(folder / MANIFEST, "sweep", FORMAT_VERSION)
        earlier = [sorted({job.key_with(digests) for job in jobs}) for digests in EARLIER_AGENTS]
        if stored.get("runs") in earlier and stored["runs"] != manifest["runs"]:
            _set_earlier_agent_aside(folder)
        elif stored.get("runs") != manifest["runs"]:
            raise FileExistsError(
                f"{folder} holds a different sweep: other options, policies, seeds or frames. Choose another folder."
            )
        return stored
    if any(not path.name.startswith(".") for path in folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty, and holds no sweep. Choose another folder.")
    return {"floors": True}


def _set_earlier_agent_aside(folder: Path) -> None:
    """Its runs stay in the store, under keys of their own."""
    if (folder / RESULTS).is_file():
        (folder / RESULTS).replace(folder / EARLIER_RESULTS)
    warnings.warn(
        f"The shipped agent has been trained anew, or Graph PPO replaced, since {folder} was begun. So those rows "
        f"are measured again. Any earlier table is kept as {EARLIER_RESULTS}.",
        stacklevel=6,
    )
