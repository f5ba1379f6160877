"""From a benchmark's runs to its rows: a score for each learner on each task, and one over all tasks."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dmimo_cli.studies.benchmark import statistics
from dmimo_cli.studies.benchmark.results import Problem, Results, Run
from dmimo_gym.arrays import Floats
from dmimo_gym.evaluation.report import NO_TARGET, PASSED

ALL = "all"
Row = dict[str, Any]


def rows_of(results: Results, learners: Mapping[str, list[Run]]) -> list[Row]:
    """The rows for all tasks come last. A learner that lacks a task has none."""
    by_task, overall = [], []
    for name, unscored in learners.items():
        runs = [run | {"policy": name} for run in results.scored(unscored)]
        groups = [(problem, [run for run in runs if run["task"] == problem.task]) for problem in results.problems]
        by_task += [
            _row(results, problem.task, own, statistics.mean) | _costs(problem, own) for problem, own in groups if own
        ]
        if all(own for _, own in groups):
            overall.append(_row(results, ALL, runs, statistics.interquartile_mean))
    return [*by_task, *overall]


def scores_of(runs: Sequence[Run]) -> list[Floats]:
    tasks = sorted({run["task"] for run in runs})
    return [np.array([run["score"] for run in runs if run["task"] == task]) for task in tasks]


def has_interval(row: Row) -> bool:
    """With one seed there is nothing to resample, and `score_ci` is the score itself."""
    return len(row["runs"]) > len({run["task"] for run in row["runs"]})


def _row(results: Results, task: str, runs: list[Run], statistic: Any) -> Row:
    score, interval = statistics.with_interval(statistic, scores_of(runs))
    is_counted = all(run["counted"] or run["status"] != "ok" for run in runs)
    return {
        "task": task,
        "policy": runs[0]["policy"],
        "score": score,
        "score_ci": interval,
        "met": sum(run["verdict"] in PASSED for run in runs),
        "counted": is_counted,
        "official": results.suite is not None and is_counted,
        "suite": results.suite,
        "suite_version": results.suite_version,
        "remarks": ", ".join(_remarks(runs, is_counted)),
        "runs": runs,
    }


def _remarks(runs: Sequence[Run], is_counted: bool) -> Iterator[str]:
    if not is_counted:
        yield "not counted"
    outcomes = [run["verdict"] or "failed" for run in runs]
    for outcome, word in (("misses", "missed"), ("undecided", "undecided"), ("failed", "failed")):
        if outcome in outcomes:
            yield f"{outcomes.count(outcome)} {word}"
    if any(run["actions"] == "sampled" for run in runs):
        yield "sampled"


def _costs(problem: Problem, runs: Sequence[Run]) -> Row:
    """Over the runs that were evaluated, whether or not they met the target."""
    evaluated = [run for run in runs if run["verdict"]]
    names = [
        name for run in evaluated[:1] for name in run["metrics"] if all(name in own["metrics"] for own in evaluated)
    ]
    return {
        "cost": float(np.mean([run["cost"] for run in evaluated])) if evaluated else None,
        "cost_sd": float(np.std([run["cost"] for run in evaluated], ddof=1)) if len(evaluated) > 1 else None,
        "cost_name": problem.cost_name,
        "metric": problem.metric or None,
        "metrics": {name: float(np.mean([run["metrics"][name] for run in evaluated])) for name in names},
        "target_used": max((run["target_used"] for run in evaluated if run["verdict"] != NO_TARGET), default=None),
        "best_rule": problem.rule,
        "best_rule_cost": problem.rule_cost,
        "best_rule_metric": problem.rules.get(problem.rule),
    }


def improvements(row: Row, rows: Sequence[Row]) -> list[Row]:
    """For a row of all tasks: the probability that its learner improves on each other one in `rows`."""
    others = [each for each in rows if each["task"] == ALL and each is not row]
    chances = (
        statistics.with_interval(statistics.improvement, scores_of(row["runs"]), scores_of(each["runs"]))
        for each in others
    )
    return [
        {"policy": other["policy"], "probability": chance, "probability_ci": interval}
        for other, (chance, interval) in zip(others, chances, strict=True)
    ]
