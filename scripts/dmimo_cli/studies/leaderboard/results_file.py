"""The results behind the leaderboard's page, in one file that is kept beside it."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dmimo_cli.runner.job import Job, Record
from dmimo_cli.runner.result import Result, this_version
from dmimo_cli.runner.store import REVISION, Store, is_outdated
from dmimo_cli.storage import files
from dmimo_cli.studies.printing import changed_options

RESULTS, FORMAT_VERSION = "leaderboard.json", 1
# To keep the file small: what no table needs, the batches that paired intervals rest on, and the digits.
_LEFT_OUT = ("delay_levels_ms", "delay_ccdf", "packet_delay_ccdf", "by_hour", "class_names", "code")
_MOST_BATCHES, _DIGITS = 100, 7


class ResultsFile:
    """A `Store` for these jobs. What it lacks is looked for in `others`, unless it is to be measured `again`."""

    def __init__(self, path: Path, jobs: Sequence[Job], others: Store, again: Collection[str]) -> None:
        self._path, self._jobs, self._others, self._again = path, jobs, others, again
        stored = files.read_versioned_json(path, "leaderboard", FORMAT_VERSION)["runs"] if path.is_file() else []
        self._runs = {run["key"]: run for run in stored}

    def get(self, job: Job) -> Record | None:
        if job.policy in self._again:
            return None
        run = self._runs.get(job.key)
        if run is None or is_outdated(job, Result.of(run["result"]), run["revision"]):
            if (result := self._others.get(job)) is None:
                return None
            self._add(job, result)
        return dict(self._runs[job.key]["result"])

    def put(self, job: Job, result: Record) -> None:
        self._others.put(job, result)
        self._add(job, result)

    def results(self) -> list[Result]:
        """Of all the jobs, as the file has them. So the page is the same, whether or not they have just been run."""
        return [Result.of(self._runs[job.key]["result"]) for job in self._jobs]

    def _add(self, job: Job, result: Record) -> None:
        about = {"task": job.task.env_id, "options": changed_options(job.task), "policy": job.label, "key": job.key}
        self._runs[job.key] = about | {"revision": REVISION, "result": _shortened({"version": this_version()} | result)}
        runs = ",\n".join(json.dumps(self._runs[each.key]) for each in self._jobs if each.key in self._runs)
        files.write_text(self._path, f'{{"format_version": {FORMAT_VERSION}, "runs": [\n{runs}\n]}}\n')


def _shortened(result: Record) -> Any:
    kept = {name: each for name, each in result.items() if name not in _LEFT_OUT and each is not None}
    if len(costs := kept.get("batch_costs") or ()) > _MOST_BATCHES:
        # Each is the mean over an equal stretch of the batches, wherever that begins and ends.
        ends = np.linspace(0, len(costs), _MOST_BATCHES + 1)
        sums = np.interp(ends, np.arange(len(costs) + 1), np.cumsum([0, *costs]))
        kept["batch_costs"] = (np.diff(sums) / np.diff(ends)).tolist()
    return json.loads(json.dumps(kept, allow_nan=False), parse_float=lambda text: float(f"{float(text):.{_DIGITS}g}"))
