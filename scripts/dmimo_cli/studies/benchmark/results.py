"""A benchmark's results file: every run with what it was measured on. Files from different people merge."""

import dataclasses
import json
import math
import re
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

import dmimo_agents
from dmimo_cli.policies import named
from dmimo_cli.storage import files
from dmimo_cli.studies.benchmark.suites import BEST_RULES, SUITE_VERSION, SUITES
from dmimo_cli.studies.printing import COSTS, changed_options
from dmimo_cli.studies.protocol import PROTOCOLS, SEED
from dmimo_cli.tasks import short_name
from dmimo_gym.core.task import Task, make_task
from dmimo_gym.evaluation.report import NO_TARGET, PASSED

RESULTS, FORMAT_VERSION = "results.json", 1
Run = dict[str, Any]  # docs/benchmark.md lists its entries.
_LONGEST_TITLE = 60
_NUMBER, _NOTHING = (int, float), type(None)
# What the tables and the figures read of a run, and of a point of its curve.
_RUN_TYPES: dict[str, Any] = {"task": str, "policy": str, "seed": int, "status": str, "counted": bool, "curve": list}
_RUN_TYPES |= dict.fromkeys(("cost", "target_used", "frames", "seconds"), (*_NUMBER, _NOTHING))
_RUN_TYPES |= dict.fromkeys(("verdict", "reason", "actions"), (str, _NOTHING)) | {"versions": dict, "warnings": list}
_POINT_TYPES = dict.fromkeys(("frames", "cost", "target_used"), _NUMBER)


class Problem(NamedTuple):
    """A task, and what its scores rest on."""

    task: str  # Its id, with the options that are not that id's own.
    short_name: str  # For files and panels.
    cost_name: str
    evaluation_frames: int
    evaluation_seed: int
    rule: str = ""
    rule_cost: float = math.nan
    metric: str = ""  # What is scored in place of the cost.
    rules: Mapping[str, float] = {}  # With one, its value for each rule that did not miss the target.

    @property
    def title(self) -> str:
        """Many options would fill a table or a figure. The table's caption then has them."""
        return self.task if len(self.task) <= _LONGEST_TITLE else f"{self.short_name}, changed"

    def score(self, run: Run) -> float:
        if run["verdict"] not in PASSED:
            return 0.0
        if not self.metric:
            return float(self.rule_cost / max(run["cost"], 1e-12))
        best = self.rules[self.rule]  # Where that is positive, this is the ratio to it.
        return float(max(1 + (run["metrics"][self.metric] - best) / abs(best), 0.0))

    def is_same_as(self, other: Self) -> bool:
        return self._replace(rule="", rule_cost=0, rules={}) == other._replace(rule="", rule_cost=0, rules={})


@dataclass(frozen=True)
class Results:
    suite: str | None  # None unless the tasks, the budget and the evaluation are all a suite's.
    frames: int
    problems: list[Problem]
    learners: dict[str, list[Run]] = field(default_factory=dict)
    suite_version: int = SUITE_VERSION

    def require_comparable(self, other: Self, source: object) -> None:
        if other.suite_version != self.suite_version:
            raise ValueError(
                f"{source} has results of suite version {other.suite_version}, and the others are of version "
                f"{self.suite_version}. Scores of different versions cannot be compared, so they are not merged."
            )
        are_alike = len(self.problems) == len(other.problems) and all(
            map(Problem.is_same_as, self.problems, other.problems)
        )
        if other.frames != self.frames or not are_alike:
            raise ValueError(f"{source} is of {other.about()}, and cannot be merged with {self.about()}.")

    def about(self) -> str:
        if self.suite:
            return f"the suite {self.suite}, version {self.suite_version}"
        tasks = ", ".join(
            f"{each.task} ({each.metric or 'evaluated'} on {each.evaluation_frames:,} frames)" for each in self.problems
        )
        return f"{tasks}, with a budget of {self.frames:,} frames"

    def adding(self, learners: Mapping[str, list[Run]]) -> Self:
        """Another learner of a name that is taken gets a number. The very same runs are not added twice."""
        merged = dict(self.learners)
        for name, runs in learners.items():
            if not any(
                _measured(runs) == _measured(each) for each in merged.values() if each[0]["policy"].startswith(name)
            ):
                own = free_name(name, merged)
                merged[own] = [run | {"policy": own} for run in runs]
        return dataclasses.replace(self, learners=merged)

    def scored(self, runs: Iterable[Run]) -> list[Run]:
        """By these results' rules, whatever scores a file has brought."""
        problems = {each.task: each for each in self.problems}
        return [run | {"score": problems[run["task"]].score(run)} for run in runs]

    def save(self, path: Path) -> None:
        runs = self.scored(run for each in self.learners.values() for run in each)
        about: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "suite": self.suite,
            "suite_version": self.suite_version,
        }
        about |= {"official": self.suite is not None, "frames": self.frames}
        about |= {"seeds": sorted({run["seed"] for run in runs}), "tasks": [each._asdict() for each in self.problems]}
        lines = ",\n".join(json.dumps(run, allow_nan=False) for run in runs)  # One a run, so that changes can be read.
        files.write_text(path, f'{json.dumps(about, indent=2)[:-2]},\n  "runs": [\n{lines}\n]}}\n')


def _measured(runs: list[Run]) -> list[Run]:
    return [run | {"policy": "", "score": 0} for run in runs]


def free_name(name: str, taken: Iterable[str]) -> str:
    taken = set(taken)
    return next(each for each in (name, *(f"{name} ({n})" for n in range(2, len(taken) + 2))) if each not in taken)


def official(suite: str) -> Results:
    """With no runs yet."""
    return Results(suite, SUITES[suite].frames, [problem_of(make_task(each)) for each in SUITES[suite].env_ids])


def problem_of(task: Task, evaluation_frames: int | None = None, metric: str | None = None) -> Problem:
    """It has its rule only where that is stored: for a suite's task, evaluated as the suites do."""
    options = changed_options(task)
    usual = PROTOCOLS[task.env_id].frames if not options else named.policies_for(task).frames
    name = f"{task.env_id} ({', '.join(options)})" if options else task.env_id
    problem = Problem(name, short_name(task), task.scenario.cost, evaluation_frames or usual, SEED, metric=metric or "")
    if metric or name not in BEST_RULES or problem.evaluation_frames != usual:
        return problem
    return problem._replace(rule=BEST_RULES[name][0], rule_cost=BEST_RULES[name][1])


def read_results(path: Path) -> Results:
    """A file, or the folder of one. It is plain JSON, and nothing in it is run."""
    path = path / RESULTS if path.is_dir() else path
    stored = files.read_versioned_json(path, "benchmark", FORMAT_VERSION)
    if "suite_version" not in stored:
        raise ValueError(f"{path} does not describe a benchmark: it has no suite_version.")
    try:
        results = _results_of(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {'it lacks ' * isinstance(error, KeyError)}{error}.") from error
    if results.suite is None or results.suite_version != SUITE_VERSION:
        return results
    if results.suite not in SUITES:
        raise ValueError(f"{path} names the suite {results.suite!r}, which does not exist.")
    (own := official(results.suite)).require_comparable(dataclasses.replace(results, suite=None), path)
    return dataclasses.replace(own, learners=results.learners)


def _results_of(stored: dict[str, Any]) -> Results:
    _check_types(stored, {"suite": (str, _NOTHING), "suite_version": int, "frames": int, "tasks": list, "runs": list})
    tasks = [{"metric": "", "rules": {}} | each for each in stored["tasks"]]
    for each in tasks:
        _check_types(each, Problem.__annotations__ | {"rule_cost": _NUMBER, "rules": dict})
        _check_metrics(each["rules"])
        if each["metric"] and not each["rules"][each["rule"]]:
            raise ValueError(f"the best rule of {each['task']} has a metric of 0")
        if not re.fullmatch(r"[\w-]+", each["short_name"]) or each["cost_name"] not in COSTS:
            raise ValueError(f"the task {each['task']} has an unknown short_name or cost_name")
    problems = [Problem._make(each[name] for name in Problem._fields) for each in tasks]
    learners, seen = dict[str, list[Run]](), set()
    for run in stored["runs"]:
        _check_types(run, _RUN_TYPES)
        for point in run["curve"]:
            _check_types(point, _POINT_TYPES)
            _check_metrics({"metric": point.get("metric", 0)})
        _check_metrics(run.setdefault("metrics", {}))
        if (problem := next((each for each in problems if each.task == run["task"]), None)) is None:
            raise ValueError(f"a run is of {run['task']}, which is not among its tasks")
        needed = [run["cost"], *([] if run["verdict"] == NO_TARGET else [run["target_used"]])]
        if run["verdict"] is not None and (None in needed or problem.metric not in ("", *run["metrics"])):
            raise ValueError("a run has a verdict, but no cost, no target_used or no metric")
        if (key := (run["policy"], run["task"], run["seed"])) in seen:
            raise ValueError(f"it has seed {run['seed']} of {run['policy']} on {run['task']} twice")
        seen.add(key)
        learners.setdefault(run["policy"], []).append(run)
    if not problems:
        raise ValueError("it has no tasks")
    return Results(stored["suite"], stored["frames"], problems, learners, stored["suite_version"])


def _check_types(record: Any, types: Mapping[str, Any]) -> None:
    for name, kind in types.items():
        value = record[name]
        if not isinstance(value, kind) or (isinstance(value, _NUMBER) and not 0 <= value < math.inf):
            raise ValueError(f"{name} cannot be {reprlib.repr(value)}")


def _check_metrics(values: Any) -> None:
    """They may be negative."""
    if not isinstance(values, dict) or not all(isinstance(x, _NUMBER) and math.isfinite(x) for x in values.values()):
        raise ValueError(f"metrics cannot be {reprlib.repr(values)}")


def references_for(results: Results, suffix: str = " (reference)") -> dict[str, list[Run]]:
    """The reference learners' runs that ship with the package, if these results can be compared with them."""
    path = Path(dmimo_agents.__file__).parent / "learners" / "results" / f"{results.suite}.json"
    if (
        results.suite not in SUITES
        or not path.is_file()
        or (stored := read_results(path)).suite_version != results.suite_version
    ):
        return {}
    own = [_measured(runs) for runs in results.learners.values()]
    return {name + suffix: runs for name, runs in stored.learners.items() if _measured(runs) not in own}
