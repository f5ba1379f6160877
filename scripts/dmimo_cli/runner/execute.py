"""Run the jobs that have no stored result yet, on the local cores with joblib or on a Dask cluster."""

import contextlib
import dataclasses
import io
import logging
import multiprocessing
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

import joblib

from dmimo_cli.policies import named
from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.runner.job import Job, Record, failure, run_job
from dmimo_cli.runner.result import Result
from dmimo_cli.runner.study import Study
from dmimo_cli.storage import files
from dmimo_gym.core.replayed import Replayed
from dmimo_gym.progress import progress_bar

FORMAT_VERSION = 1
# It is stored with each result. Raise it with a correction, and say below what that outdates.
REVISION = 2
# The digests of shipped agents that have been replaced since. The keys of their stored results hold these.
EARLIER_AGENTS = {
    "DMIMO-Bursty-v0": "905660bc8b5d9804420e30f802c47fed7246a2df82bd4d708f8cec5569f4ac0d",
    "DMIMO-CellFree-v0": "5f76ca12be42a672b0bbeb1fcd947a001a287fad03c56ed1487b1c9919940b9f",
    "DMIMO-Large-v0": "87258163d6718214452dc1283f716a88a4d3804e5a5932abb5e262818b624f73",
    "DMIMO-Mobile-v0": "86d090db6244494f0f1f5de72c946a526007268013db9b6a817763a6c00ecb13",
    "DMIMO-MultiUser-v0": "157dc9f52a076973563f5085636d3e6f6ee79c831df91521955442847cffb69a",
}

_CONNECT_SECONDS = 5
# Takes the jobs, and yields the index and the result of each.
Backend = Callable[[Sequence[Job]], Iterator[tuple[int, Record]]]


def run_jobs(
    jobs: Sequence[Job], backend: Backend, store: Path | None = None, description: str = "Evaluating"
) -> list[Result]:
    """The results in the order of `jobs`.

    Each is written to `store` as it finishes. Failures are not, and get another try.
    """
    keys = [job.key for job in jobs]
    results = {key: stored for key, job in zip(keys, jobs, strict=True) if store and (stored := _read(store, key, job))}
    waiting = {key: job for key, job in zip(keys, jobs, strict=True) if key not in results}
    if store:
        files.require_writable(store)
    with progress_bar() as bar:
        progress = bar.add_task(description, total=len(set(keys)), completed=len(results))
        waiting_keys = list(waiting)
        for index, result in backend(list(waiting.values())):
            results[waiting_keys[index]] = result
            if store and result["status"] != "failed":
                files.write_json(
                    store / f"{waiting_keys[index]}.json",
                    {
                        "format_version": FORMAT_VERSION,
                        "revision": REVISION,
                        "code": waiting[waiting_keys[index]].code_digest,
                        "result": result,
                    },
                )
            bar.advance(progress)
    return [Result.of(results[key]) for key in keys]


def _read(store: Path, key: str, job: Job) -> Record | None:
    if not (path := store / f"{key}.json").is_file():
        return None
    stored = files.read_versioned_json(path, "result", FORMAT_VERSION)
    is_stale = stored.get("code") != job.code_digest or is_outdated(
        job, Result.of(stored["result"]), stored.get("revision", 1)
    )
    return None if is_stale else dict(stored["result"])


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


@contextlib.contextmanager
def open_backend(study: Study) -> Iterator[Backend]:
    if study.scheduler is None:
        yield lambda jobs: _run_locally(jobs, study.workers or joblib.cpu_count())
    else:
        with _cluster(study.scheduler) as backend:
            yield backend


def _run_locally(jobs: Sequence[Job], workers: int) -> Iterator[tuple[int, Record]]:
    waiting = dict(enumerate(jobs))
    # joblib renews a worker that has grown, as by importing torch. It does so between runs, and nothing is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")

    def in_processes(indices: Sequence[int], processes: int) -> Iterator[tuple[int, Record]]:
        parallel = joblib.Parallel(processes, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        for index, result in parallel(joblib.delayed(_run_in_worker)(index, jobs[index]) for index in indices):
            del waiting[index]
            yield index, result

    while waiting:
        try:
            yield from in_processes(list(waiting), min(workers, len(jobs)))
        except BrokenExecutor:
            # A worker died, perhaps for lack of memory. Each job that may have been running is tried alone.
            for index in list(waiting)[:workers]:
                try:
                    yield from in_processes([index], 2)
                except BrokenExecutor as error:
                    del waiting[index]
                    yield index, failure(error)


def _run_in_worker(index: int, job: Job) -> tuple[int, Record]:
    if multiprocessing.current_process().name.startswith("LokyProcess"):
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C, and ends its workers.
    return index, run_job(job)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Backend]:
    try:
        import distributed
    except ImportError as error:
        raise ImportError(
            "A scheduler needs the cluster extra. In a clone of the project, run: pip install '.[cluster]'"
        ) from error
    warnings.filterwarnings("ignore", "Sending large graph")  # That is the one copy of a recording.
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"Cannot reach a Dask scheduler at {address}: {error}") from error

    def run(jobs: Sequence[Job]) -> Iterator[tuple[int, Record]]:
        if not client.nthreads():
            print(f"The scheduler at {address} has no workers yet. Waiting for some.", file=sys.stderr)
        shared: dict[Replayed, Any] = {}
        futures = {}
        for index, job in enumerate(jobs):
            packed, data = _without_data(job)
            for each in data:
                if each not in shared:  # As a task, not scattered, so that it outlives the loss of a worker.
                    shared[each] = client.submit(pickle.loads, pickle.dumps(each.detached()), pure=False)
            futures[client.submit(_run_with_data, packed, *(shared[each] for each in data), pure=False)] = index
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # It killed every worker that tried it, or the scheduler is gone.
                result = failure(error)
            yield futures[future], result

    with client:
        yield run


def _without_data(job: Job) -> tuple[bytes, list[Replayed]]:
    """The job, and apart from it its recordings and traces.

    Those travel once, as numbers: a worker may not see their files.
    """
    data: dict[Replayed, int] = {}

    class Pickler(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return data.setdefault(value, len(data)) if isinstance(value, Replayed) else None

    if isinstance(job.policy, AgentFile):
        job = dataclasses.replace(job, policy=dataclasses.replace(job.policy, trained_on=None))
    Pickler(packed := io.BytesIO()).dump(job)
    return packed.getvalue(), list(data)


def _run_with_data(packed: bytes, *data: Replayed) -> Record:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> Replayed:
            return data[index]

    return run_job(Unpickler(io.BytesIO(packed)).load())
