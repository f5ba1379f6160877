"""Where finished runs are kept, and which of them may be used again."""

import dataclasses
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.policies.learners import NoPolicyError
from dmimo_cli.runner.job import Job, Record
from dmimo_cli.runner.result import Result, this_version
from dmimo_cli.storage import files
from dmimo_gym.evaluation.behaviour import Behaviour, is_same

FORMAT_VERSION = 1
# It is stored with each result. Raise it with a correction, and say below what that outdates.
REVISION = 2
_BEFORE_VERSIONS_WERE_STORED = "0.2.0 or earlier"

# The digests of shipped agents that have been replaced since, by release. The keys of their stored results hold these.
# Graph PPO was a weaker learner then, with its name as its key.
_EARLIER_GRAPH_PPO = {named.GRAPH_PPO: named.GRAPH_PPO}
_AGENTS_OF_0_2 = _EARLIER_GRAPH_PPO | {
    "DMIMO-Bursty-v0": "347b60452cee820630e3fe7414b6fb31b2f3307c8d27ccd39e7c28b6fe91d683",
    "DMIMO-CellFree-v0": "9a9b250f2fbd16a2d6f9257e2a8644b276060ab6e1e8dbd8d07041af1ae10fa0",
    "DMIMO-City-v0": "237ad58e811fc726a8629924b2dacf5cee373af5d03c1d9e4b97f9790a11b65d",
    "DMIMO-Large-v0": "4931b95269e6e1fa04232937142b50c7b55fdb7769303f57d3a8763c51263167",
    "DMIMO-Mobile-v0": "00512c6c97ca138651c0c00b52eab89d56b37f7af7706a247e63c43198e2b27f",
    "DMIMO-MultiUser-v0": "cf52c9a05467dc2c46adafd14712f9bf76efb842593fa3baa2b19fd339f64578",
    "DMIMO-SingleUser-v0": "5d770f27a3fafd0d27035eef4bb46012b8816d8417d221cf2c9b0c37db0e2aad",
    "DMIMO-SlowFading-v0": "e3f146ae71f2ce0ef1492744e2b5a8f8f65c4a6d34e53163bdab4e68d7fd09f7",
}
_AGENTS_OF_0_1 = _AGENTS_OF_0_2 | {
    "DMIMO-Bursty-v0": "905660bc8b5d9804420e30f802c47fed7246a2df82bd4d708f8cec5569f4ac0d",
    "DMIMO-CellFree-v0": "5f76ca12be42a672b0bbeb1fcd947a001a287fad03c56ed1487b1c9919940b9f",
    "DMIMO-Large-v0": "87258163d6718214452dc1283f716a88a4d3804e5a5932abb5e262818b624f73",
    "DMIMO-Mobile-v0": "86d090db6244494f0f1f5de72c946a526007268013db9b6a817763a6c00ecb13",
    "DMIMO-MultiUser-v0": "157dc9f52a076973563f5085636d3e6f6ee79c831df91521955442847cffb69a",
}
EARLIER_AGENTS = (_AGENTS_OF_0_1, _AGENTS_OF_0_2, _EARLIER_GRAPH_PPO)


# Takes the jobs, and yields the index and the result of each.
Runner = Callable[[Sequence[Job]], Iterator[tuple[int, Record]]]


class Store(Protocol):
    def get(self, job: Job) -> Record | None:
        """A result with a user's code has that code's `behaviour` and `code` digest, if they were stored."""

    def put(self, job: Job, result: Record) -> None: ...


class FolderStore:
    """One file for each run. A result from it also names the `version` that measured it."""

    def __init__(self, folder: Path, keeps_earlier_versions: bool = True) -> None:
        files.require_writable(folder)
        self._folder, self._keeps_earlier_versions = folder, keeps_earlier_versions

    def get(self, job: Job) -> Record | None:
        if not (path := self._folder / f"{job.key}.json").is_file():
            return None
        stored = files.read_versioned_json(path, "result", FORMAT_VERSION)
        result, version = Result.of(stored["result"]), stored.get("version", _BEFORE_VERSIONS_WERE_STORED)
        if is_outdated(job, result, stored.get("revision", 1)):
            return None
        if job.study.metric and result.status == "ok" and job.study.metric not in result.metrics:
            return None  # It is from before that figure was measured.
        if version != this_version() and not self._keeps_earlier_versions:
            return None
        return result.as_stored_for(job.task).record | {"version": version, "code": stored.get("code")}

    def put(self, job: Job, result: Record) -> None:
        about = {"format_version": FORMAT_VERSION, "revision": REVISION, "version": this_version()}
        files.write_json(self._folder / f"{job.key}.json", about | {"code": job.code_digest, "result": result})


class Checks:
    """The short runs that show how a user's code behaves now. Jobs that would have the same one share it."""

    def __init__(self, run: Runner) -> None:
        self._run, self._found = run, dict[Any, Record]()

    def results(self, jobs: Sequence[Job], again: bool = False) -> dict[str, Record]:
        """By the jobs' keys."""
        found = {} if again else self._found
        checks = list({_subject(job): job for job in jobs if _subject(job) not in found}.values())
        for index, result in self._run(
            [dataclasses.replace(job, notes_behaviour=True, measures=False) for job in checks]
        ):
            found[_subject(checks[index])] = refuse_if_fatal(result)
        return {job.key: found[_subject(job)] for job in jobs}

    def behaviours(self, jobs: Sequence[Job], again: bool = False) -> dict[str, Behaviour | None]:
        return {key: result.get("behaviour") for key, result in self.results(jobs, again).items()}


def _subject(job: Job) -> Any:
    """Our own policies on one task share the run of its stages, and a learner's seeds share its trial."""
    if job.has_learner:
        return job.label, id(job.task)
    return job.key if job.has_own_policy else id(job.task)


def refuse_if_fatal(result: Record) -> Record:
    if result.get("is_fatal"):
        raise NoPolicyError(result["reason"].removeprefix("NoPolicyError: "))
    return result


def reusable(jobs: Sequence[Job], store: Store, checks: Checks, description: str) -> dict[str, Record]:
    """The stored results that still hold, by their keys. It says what it reuses, and why it does not reuse the rest."""
    stored = {job.key: result for job in jobs if not job.study.fresh and (result := store.get(job))}
    doubts = _doubts([job for job in jobs if job.has_own_code and job.key in stored], stored, checks)
    for label, reason in dict.fromkeys((job.label, doubts[job.key]) for job in jobs if job.key in doubts):
        print(f"{label} is measured again: {reason}.", file=sys.stderr)
    if kept := {key: result for key, result in stored.items() if key not in doubts}:
        versions = Counter(Result.of(each).version for each in kept.values())
        earlier = "".join(
            f", {count} from version {name}" for name, count in versions.items() if name != this_version()
        )
        print(f"{description}: reused {len(kept)} of {len(jobs)} runs{earlier}. --fresh reuses none.", file=sys.stderr)
    return kept


def _doubts(jobs: Sequence[Job], stored: Mapping[str, Record], checks: Checks) -> dict[str, str]:
    """Why the stored result of each of these jobs with a user's code cannot be trusted, if it cannot."""
    doubts, checked = {}, []
    for job in jobs:
        if stored[job.key].get("code") != job.code_digest:
            doubts[job.key] = "your code has changed"
        elif "behaviour" in stored[job.key]:
            checked.append(job)
        elif job.code_digest:
            doubts[job.key] = "it was stored without the short run that would show your code to act the same"
    now = checks.behaviours(checked)
    changed = [job for job in checked if not is_same(now[job.key], stored[job.key]["behaviour"])]
    again = checks.behaviours(changed, again=True)
    for job in changed:
        if now[job.key] is None:
            doubts[job.key] = "your code fails in a short run"
        elif is_same(now[job.key], again[job.key]):
            doubts[job.key] = "your code acts otherwise than it did, so something that it reads has changed"
        else:
            doubts[job.key] = "your code is not repeatable. Seed its random numbers, or use NumPy's global generator"
    return doubts


def is_outdated(job: Job, result: Result, revision: int) -> bool:
    return revision < 2 and result.status == "ok" and _was_wrong_in_revision_1(job, result)


def _was_wrong_in_revision_1(job: Job, result: Result) -> bool:
    scenario, verdict = job.task.scenario, result.verdict
    if job.policy == named.LOWER_BOUND:  # It ignored the data that may be dropped, and could fail to converge.
        return True
    if isinstance(job.policy, AgentFile) and job.policy.may_need_more_than_raw_observations():
        return True
    if verdict == "undecided":  # A settled queue could be taken for a growing one.
        return any(high == 1 for _, high in result.violation_ci)
    if job.policy == "QueueAware" and verdict == "misses":  # Its trials were too short for the target.
        return True
    # `meets` ignored the late share of packets, and queues that wander too slowly. Only a user's agent can do that.
    return verdict == "meets" and (scenario.has_packets or isinstance(job.policy, AgentFile))
