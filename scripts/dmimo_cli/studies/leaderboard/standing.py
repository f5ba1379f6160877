"""One policy on one task of the leaderboard, and the texts of its cells."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from dmimo_cli.policies import named
from dmimo_cli.runner.job import Job
from dmimo_cli.runner.result import Result, best_rule, plus_minus
from dmimo_cli.storage.table import literal
from dmimo_cli.studies.printing import counted_verdicts
from dmimo_cli.tasks import distinct_users, short_class_names
from dmimo_gym.core.task import Task
from dmimo_gym.evaluation.report import short_rate

_MANY_TIMES = 10  # The target. From here on, a percentage is hard to read.


class Standing(NamedTuple):
    """One policy on one task."""

    task: Task
    name: str
    runs: list[Result]  # One for each training seed, paired with the best rule. Most policies have one.
    lower_bound: Result | None

    @property
    def is_feasible(self) -> bool:
        return self.runs[0].status == "ok"

    @property
    def meets(self) -> bool:
        return all(run.verdict == "meets" for run in self.runs)

    @property
    def misses(self) -> bool:
        return any(run.verdict == "misses" for run in self.runs)

    @property
    def cost(self) -> float:
        return statistics.mean(run.cost for run in self.runs) if self.is_feasible else math.inf

    @property
    def gap(self) -> float | None:
        is_compared = self.is_feasible and self.name != named.LOWER_BOUND
        return Result.of({"usage": self.cost}).gap_to(self.lower_bound) if is_compared else None

    def title(self) -> str:
        name, first = self.name, self.runs[0]
        if name == named.LOWER_BOUND:
            return f"*{name}*" if first.is_tight else f"*{name}* (a weaker bound)"
        if name in named.policies_for(self.task).schemes:
            return f"{name} †"
        if "builds_on" in first.record:
            return f"{name} (on {first.builds_on or 'no rule'})"
        if first.tightening is not None:
            return name.replace(named.TIGHTENED, f" (tightened, {first.tightening:.3g})")
        if named.is_known(name, self.task):
            return name
        return f"{literal(name)} ({first.actions})" if first.actions else literal(name)

    def cost_text(self) -> str:
        first, digits = self.runs[0], self._digits
        if not self.is_feasible:
            return "infeasible"
        if first.error is not None:
            return f"{self.cost:.4f} ± {first.error:.4f}" + ("" if first.has_converged else " (not converged)")
        if len(self.runs) > 1:
            return f"{self.cost:.{digits}f} (sd {statistics.stdev(run.cost for run in self.runs):.{digits}f})"
        return plus_minus(self.cost, first.cost_ci[1], digits)

    def difference_text(self) -> str:
        return self.runs[0].difference_text(self._digits) if len(self.runs) == 1 else ""

    def verdict_text(self) -> str:
        first = self.runs[0]
        if len(self.runs) > 1:
            return counted_verdicts([run.verdict for run in self.runs])
        return f"{first.verdict_text}: {first.verdict_reason}" if first.verdict_reason else first.verdict_text

    def used_text(self) -> str:
        """The share of its target that it uses."""
        if not self.runs[0].violation_ci:
            return ""
        most = max(run.target_used(self.task) or 0.0 for run in self.runs)
        return f"{most:.0%}" if most < _MANY_TIMES else f"{most:,.0f} times"

    def share_text(self, name: str, interval: str | None = None) -> str:
        """The judged figure `name`, with a line for each of `lines`. It is that of the user and run that do worst."""

        def text(users: list[int], period: str) -> str:
            records = (run.periods[period].record for run in self.runs)
            cases = [
                (record[name][user], record[interval][user] if interval else None)
                for record in records
                for user in users
            ]
            return short_rate(*max(cases, key=lambda case: (case[0], case[1] or ())))

        return "\n".join(text(users, period) for users, period in self.lines()) if self.runs[0].violation_ci else ""

    def lines(self) -> list[tuple[list[int], str]]:
        """The users and the period of each. Over a day, that is each class in each period."""
        users, periods = distinct_users(self.task), self.runs[0].by_period
        return [([user], period) for user in users for period in periods] or [(users, "")]

    def lines_text(self) -> str:
        names = short_class_names(self.task)
        return "\n".join(f"{names[users[0]]}, {period} hours" for users, period in self.lines())

    @property
    def _digits(self) -> int:
        return 2 if self.task.is_cell_free else 4


Standings = dict[str, Standing]


def standings(jobs: Sequence[Job], results: Sequence[Result]) -> dict[Task, Standings]:
    runs: dict[Task, dict[str, list[Result]]] = {}
    for job, result in zip(jobs, results, strict=True):
        runs.setdefault(job.task, {}).setdefault(job.label, []).append(result)
    return {task: _standings_of(task, by_name) for task, by_name in runs.items()}


def _standings_of(task: Task, runs: dict[str, list[Result]]) -> Standings:
    best = best_rule({name: runs[name][0] for name in named.policies_for(task).baselines if name in runs})
    rule, bound = (runs[name][0] if name in runs else None for name in (best or "", named.LOWER_BOUND))
    return {
        name: Standing(task, name, [run.named(name).paired_with(rule).adding(best_rule=best) for run in own], bound)
        for name, own in runs.items()
    }


def require_success(jobs: Sequence[Job], results: Sequence[Result]) -> None:
    for job, result in zip(jobs, results, strict=True):
        if result.status == "failed":
            raise ValueError(f"{job.label} failed on {job.task.env_id}, so there is no table. {result.reason}")
