"""Learners, by tasks, by seeds. The runs go through the sweep's workers, its store and its checks."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dmimo_cli.policies import named
from dmimo_cli.policies.learners import FORM, REFERENCES, Learner, learner_from
from dmimo_cli.runner.execute import Backend, open_backend, run_jobs
from dmimo_cli.runner.job import Job
from dmimo_cli.runner.learning import machine, versions
from dmimo_cli.runner.result import Result, best_rule
from dmimo_cli.runner.store import FolderStore, Store
from dmimo_cli.runner.study import MAX_RUNS, Study
from dmimo_cli.storage import files
from dmimo_cli.studies.benchmark.printing import printable_rows, save_outputs
from dmimo_cli.studies.benchmark.results import (
    RESULTS,
    Problem,
    Results,
    Run,
    free_name,
    problem_of,
    read_results,
    references_for,
)
from dmimo_cli.studies.benchmark.suites import SUITES
from dmimo_cli.studies.printing import Rows, shown_metrics
from dmimo_cli.summary import announce
from dmimo_cli.tasks import task_from
from dmimo_gym.checks import invalid
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.report import PASSED

STORE = "runs"
DEFAULT_SUITE = "quick"


def run_benchmark(learners: Any, tasks: Any, folder: Path | None, study: Study, references: bool = True) -> Rows:
    """`study.steps` is the budget, and `study.frames` are those of each evaluation. None is the suite's."""
    to_run, stored = _opened(learners)
    if to_run or tasks is not None or study.steps or study.frames or study.metric or not stored:
        suite = next((each.suite for each in stored.values() if each.suite in SUITES), DEFAULT_SUITE)
        results, own_tasks = _plan(suite if tasks is None else tasks, study)
    else:
        results, own_tasks = dataclasses.replace(next(iter(stored.values())), learners={}), []
    for path, each in stored.items():
        results.require_comparable(each, path)
    if not to_run and not stored and not references_for(results):
        raise ValueError(f"There is nothing to show: no results ship for {results.about()}. Give a learner. {FORM}")
    if folder:
        _check_folder(folder, results, [each.name for each in to_run], stored)
    if to_run:
        results = _run(to_run, own_tasks, results, folder, study)
    elif stored:
        results = dataclasses.replace(results, problems=next(iter(stored.values())).problems)
    for each in stored.values():
        results = results.adding(each.learners)
    rows = printable_rows(results, references_for(results) if references or not results.learners else {})
    if folder:
        results.save(folder / RESULTS)
        save_outputs(folder, rows)
    return rows


def _opened(learners: Any) -> tuple[list[Learner], dict[Path, Results]]:
    """The learners to run, each with a name of its own, and the results files to merge."""
    if isinstance(learners, Mapping):
        given = list(learners.items())
    else:
        given = [(None, each) for each in (learners if isinstance(learners, list | tuple) else [learners])]
    to_run, stored = list[Learner](), {}
    for name, each in given:
        if isinstance(each, str | os.PathLike) and _is_results_path(Path(each)):
            stored[Path(each)] = _renamed(read_results(Path(each)), name, each)
        else:
            learner = learner_from(os.fspath(each) if isinstance(each, os.PathLike) else each, name)
            to_run.append(dataclasses.replace(learner, name=free_name(learner.name, (one.name for one in to_run))))
    return to_run, stored


def _is_results_path(path: Path) -> bool:
    """A reference learner's name wins over a folder of the same name."""
    return path.suffix.lower() == ".json" or (str(path) not in REFERENCES.values() and (path / RESULTS).is_file())


def _renamed(results: Results, name: str | None, path: object) -> Results:
    if name is None:
        return results
    if len(results.learners) != 1:
        raise ValueError(f"{path} holds {len(results.learners)} learners, so one name cannot be given to it.")
    return dataclasses.replace(results, learners={str(name): runs for runs in results.learners.values()})


def _plan(tasks: Any, study: Study) -> tuple[Results, list[Task]]:
    suite = tasks if isinstance(tasks, str) and tasks in SUITES else None
    given = SUITES[suite].env_ids if suite else tasks if isinstance(tasks, list | tuple) else [tasks]
    try:
        own = [task_from(each, {}) for each in given]
    except ValueError as error:
        hint = f" The suites are {', '.join(SUITES)}." if str(error).startswith("Unknown environment") else ""
        raise ValueError(f"{error}{hint}") from error
    problems: list[Problem] = []
    for problem in (problem_of(task, study.frames, study.for_task(task).metric) for task in own):
        if any(problem.task == each.task for each in problems):
            raise ValueError(f"tasks has {problem.task} twice.")
        is_taken = any(problem.short_name == each.short_name for each in problems)
        problems.append(problem._replace(short_name=problem.short_name + f"-{len(problems) + 1}" * is_taken))
    if not problems:
        raise invalid("tasks", tasks, f"it must be one of {', '.join(SUITES)}, or a list of environments")
    usual = SUITES[suite or ("cell-free" if any(task.is_cell_free for task in own) else "paper")].frames
    frames = study.steps or usual
    is_official = frames == usual and all(each.rule for each in problems)
    return Results(suite if is_official else None, frames, problems), own


def _check_folder(folder: Path, results: Results, names: Sequence[str], stored: Mapping[Path, Results]) -> None:
    """Its results file is written anew, and must lose no learner."""
    files.require_writable(folder)
    if not (folder / RESULTS).is_file():
        own = {path.resolve() for path in stored} | {(folder / STORE).resolve()}
        others = [path for path in folder.iterdir() if not path.name.startswith(".") and path.resolve() not in own]
        if others:
            raise FileExistsError(f"{folder} is not empty, and holds no benchmark. Choose another folder.")
        return
    try:
        results.require_comparable(earlier := read_results(folder), folder)
    except ValueError as error:
        raise FileExistsError(f"{error} Choose another folder.") from error
    kept = dataclasses.replace(results, learners={name: earlier.learners.get(name, []) for name in names})
    for each in stored.values():
        kept = kept.adding(each.learners)
    if lost := [name for name in earlier.learners if name not in kept.learners]:
        raise FileExistsError(
            f"{folder} holds the results of {', '.join(lost)}. List those learners too, or choose another folder."
        )


def _run(
    learners: Sequence[Learner], tasks: Sequence[Task], results: Results, folder: Path | None, study: Study
) -> Results:
    if (runs := len(learners) * len(tasks) * study.seeds) > MAX_RUNS:
        raise ValueError(f"The benchmark has {runs:,} runs, and the limit is {MAX_RUNS:,}.")
    store = FolderStore(folder / STORE, keeps_earlier_versions=False) if folder else None
    studies = [
        dataclasses.replace(
            study.for_task(task), steps=results.frames, frames=each.evaluation_frames, seed=each.evaluation_seed
        )
        for each, task in zip(results.problems, tasks, strict=True)
    ]
    with open_backend(study) as backend:
        announce(*tasks)
        problems = [
            problem if problem.rule else _with_best_rule(problem, task, own, backend, store)
            for problem, task, own in zip(results.problems, tasks, studies, strict=True)
        ]
        planned = [
            (problem, Job(task, learner, own, seed))
            for learner in learners
            for problem, task, own in zip(problems, tasks, studies, strict=True)
            for seed in range(study.seeds)
        ]
        measured = run_jobs([job for _, job in planned], backend, store, "Benchmark")
    by_learner: dict[str, list[Run]] = {}
    for (problem, job), result in zip(planned, measured, strict=True):
        by_learner.setdefault(job.label, []).append(_run_of(problem, job, result))
    return dataclasses.replace(results, problems=problems, learners=by_learner)


def _with_best_rule(problem: Problem, task: Task, study: Study, backend: Backend, store: Store | None) -> Problem:
    """Our strongest rules are measured on the learners' channels, and the others too if none of those meets.

    With a metric, any rule may be the best.
    """
    usual, rules = named.policies_for(task).usual, dict[str, Result]()
    strongest = [name for name in usual if name in ("QueueAware", "LookAhead") or study.metric]
    for names in (strongest, [name for name in usual if name not in strongest]):
        rules |= zip(names, run_jobs([Job(task, name, study) for name in names], backend, store, "Rules"), strict=True)
        if (best := best_rule(rules, study.metric)) and rules[best].verdict != "misses" and best in strongest:
            break
    if best is None:
        reason = next((each.reason or each.verdict_reason for each in rules.values()), "")
        raise ValueError(
            f"No rule of ours meets the target of {problem.task}, so there is nothing to score by. {reason}"
        )
    if rules[best].verdict not in PASSED:
        warnings.warn(
            f"On {problem.task}, the best rule {best} was not shown to meet the target: {rules[best].verdict_reason}. "
            "A learner may not be either, and then scores 0. Raise evaluation_frames.",
            stacklevel=2,
        )
    labels = {name: f"{name} ({each.actions})" if each.actions else name for name, each in rules.items()}
    problem = problem._replace(rule=labels[best], rule_cost=rules[best].cost)
    if not study.metric:
        return problem
    usable = {name: each for name, each in rules.items() if each.status == "ok" and each.verdict != "misses"}
    if not usable[best].metrics[study.metric][0]:
        raise ValueError(f"On {problem.task}, the best rule's {study.metric} is 0, so there is nothing to divide by.")
    return problem._replace(rules={labels[name]: each.metrics[study.metric][0] for name, each in usable.items()})


def _run_of(problem: Problem, job: Job, result: Result) -> Run:
    """A run whose process was lost has no frames and no curve."""
    lost: Run = {"frames": None, "seconds": None, "counted": True, "curve": []}
    return {
        "task": problem.task,
        "policy": job.label,
        "seed": job.training_seed,
        "status": result.status,
        "verdict": result.verdict or None,
        "reason": result.reason or result.verdict_reason or None,
        "cost": result.cost if result.status == "ok" else None,
        "cost_ci": list(result.cost_ci) or None,
        "metrics": {name: result.metrics[name][0] for name in shown_metrics(job.task, [result])},
        "target_used": result.target_used(job.task),
        "actions": result.actions or None,
        "warnings": list(result.warnings),
        "code": job.code_digest,
        **result.record.get("learning", lost | {"versions": versions(), "machine": machine()}),
    }
