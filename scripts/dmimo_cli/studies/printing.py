"""From a study's results to its table and its line for a paper's methods."""

import contextlib
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from dmimo_cli.plots.figure import Panels
from dmimo_cli.runner.job import Result
from dmimo_cli.runner.rows import periods_of, verdict_text
from dmimo_cli.storage.print_table import Line, PrintTable
from dmimo_gym.evaluation import mean_interval
from dmimo_gym.scenario import Task, derived, make_task, task_to_json

_LONGEST_VALUE = 40


class Rows(list[dict[str, Any]]):
    """What `compare` and `sweep` return: a list of rows, which `plot` and `table` can also print.

    Both are made when they are asked for, so they show a policy that the user has renamed by its new name.
    """

    def __init__(
        self, rows: Iterable[dict[str, Any]], table: Callable[[], PrintTable], panels: Callable[[], Panels]
    ) -> None:
        super().__init__(rows)
        self.table, self.panels, self.as_returned = table, panels, list(self)


def line_of(labels: dict[str, Any], task: Task, runs: Sequence[Result]) -> Line:
    """Of one policy's runs, one for each seed. With several, the cost's interval is over the seeds."""
    name, good = task.family.cost, [run for run in runs if run["status"] == "ok"]
    labels = labels | {
        "policy": labels["policy"] + "".join(f" ({run['actions']})" for run in good[:1] if "actions" in run)
    }
    counts = Counter(verdict_text(run) if run["status"] == "ok" else run["status"] for run in runs)
    verdict = ", ".join(text + f" ({count} of {len(runs)})" * (len(runs) > 1) for text, count in sorted(counts.items()))
    if not good:
        return Line(labels, name, verdict)
    costs, first = np.array([run[name] for run in good]), good[0]
    if "error" in first:  # The floor.
        return Line(
            labels, name, "lower bound", first[name], first[name] - first["error"], first[name] + first["error"]
        )
    if "violation_ci" not in first:  # Optimal-TS, which a policy that sees the queues can beat.
        return Line(labels, name, "computed, not run", first[name])
    interval = mean_interval(costs, 0.95) if len(good) > 1 else first[f"{name.removesuffix('_w')}_ci"]
    has_difference = len(runs) == 1 and first.get("difference") is not None
    difference = (first["difference"], *first["difference_ci"]) if has_difference else (None,) * 3
    return Line._make([labels, name, verdict, float(costs.mean()), *interval, *difference, *_worst_rates(task, good)])


def _worst_rates(task: Task, runs: Sequence[Result]) -> tuple[Any, ...]:
    targets = task.scenario.violation_prob

    def used(pair: tuple[Result, int]) -> float:
        rates, user = pair
        return float(
            max(rates[name][user][1] for name in rates.keys() & {"violation_ci", "late_share_ci"}) / targets[user]
        )

    periods = (rates for run in runs for rates in periods_of(run).values())
    rates, user = max(((rates, user) for rates in periods for user in range(len(targets))), key=used)
    late = rates["late_share"][user] if derived.has_packets(task.scenario) and "late_share" in rates else None
    return rates["violation_rate"][user], *rates["violation_ci"][user], late, targets[user]


def methods_line(tasks: Sequence[Task], seeds: Sequence[int], frames: Iterable[int], varied: Iterable[str] = ()) -> str:
    """It names the options that all the tasks share, and that are not their environment's own."""
    changes = [changed_options(task) for task in tasks]
    shared = [text for text in changes[0] if all(text in each for each in changes)]
    scenario = ", ".join(dict.fromkeys(task.env_id for task in tasks))
    scenario += f" with {', '.join(shared)}" * bool(shared) + f", varying {', '.join(varied)}" * bool(varied)
    seed = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
    least, most = (f"{pick(frames):,}" for pick in (min, max))
    length = least if least == most else f"{least} to {most}"
    return f"dmimo-gym {metadata.version('dmimo-gym')}; {scenario}; {seed}; {length} frames a run; 95% intervals."


def changed_options(task: Task) -> list[str]:
    usual = resized = make_task(task.env_id)
    with contextlib.suppress(ValueError):  # A default for each user or station follows their number.
        resized = make_task(task.env_id, stations=task.scenario.stations, users=task.scenario.users)
    own, *defaults = (
        {name: _value_text(value) for name, value in task_to_json(each, portable=True)["options"].items()}
        for each in (task, usual, resized)
    )
    return [f"{name}={text}" for name, text in own.items() if text != defaults[name not in ("stations", "users")][name]]


def _value_text(value: Any) -> str:
    """A long one is given by its digest, which still tells two studies apart."""
    if isinstance(value, dict) and "name" in value:
        return f"{value['name']} (sha256:{value['sha256'][:8]})"
    if isinstance(value, list | tuple) and value and all(np.isscalar(each) for each in value):
        text = "/".join(map(_value_text, value[:1] if len(set(value)) == 1 else value))
    else:
        text = f"{value:.12g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
    if text.startswith("sha256:"):
        return text[:15]
    return text if len(text) <= _LONGEST_VALUE else f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:8]}"
