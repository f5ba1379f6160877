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
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from functools import partial
from typing import Any, NamedTuple

import joblib
from joblib.externals.loky import get_reusable_executor

from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.runner.job import Job, Record, failure, run_job
from dmimo_cli.runner.result import Result
from dmimo_cli.runner.store import Checks, Runner, Store, refuse_if_fatal, reusable
from dmimo_cli.runner.study import Study
from dmimo_gym.core.replayed import Replayed
from dmimo_gym.progress import progress_bar

_CONNECT_SECONDS = 5


class Backend(NamedTuple):
    run: Runner
    check: (
        Runner  # For the short runs that check stored results. Starting local workers would take longer than they do.
    )


def run_jobs(
    jobs: Sequence[Job], backend: Backend, store: Store | None = None, description: str = "Evaluating"
) -> list[Result]:
    """The results in the order of `jobs`.

    Each is put into `store` as it finishes. Failures are not, and get another try.
    """
    distinct = {job.key: job for job in jobs}
    checks = Checks(backend.run if any(job.has_learner for job in jobs) else backend.check)
    results = reusable(list(distinct.values()), store, checks, description) if store else {}
    waiting = [job for key, job in distinct.items() if key not in results]
    with progress_bar() as bar:
        progress = bar.add_task(description, total=len(distinct), completed=len(results))
        trials = checks.results([job for job in waiting if job.has_learner]) if store else {}
        for index, own in backend.run([dataclasses.replace(job, notes_behaviour=bool(store)) for job in waiting]):
            key = waiting[index].key
            results[key] = result = _with_trial(refuse_if_fatal(own), trials.get(key))
            if store and result["status"] != "failed":
                store.put(waiting[index], result)
            bar.advance(progress)
    return [Result.of(results[job.key]) for job in jobs]


def _with_trial(result: Record, trial: Record | None) -> Record:
    if trial is None:
        return result
    if trial["status"] != "ok" and result["status"] == "ok":
        warning = f"It failed in a trial with fewer frames, so its runs cannot be checked and reused. {trial['reason']}"
        result = result | {"warnings": [*result.get("warnings", ()), warning]}
    return result | {"behaviour": trial.get("behaviour")}


@contextlib.contextmanager
def open_backend(study: Study) -> Iterator[Backend]:
    if study.scheduler is None:
        yield Backend(
            partial(_run_locally, workers=study.workers or joblib.cpu_count()), partial(_run_locally, workers=1)
        )
    else:
        with _cluster(study.scheduler) as run:
            yield Backend(run, run)


def _run_locally(jobs: Sequence[Job], workers: int) -> Iterator[tuple[int, Record]]:
    waiting = dict(enumerate(jobs))
    # joblib renews a worker that has grown, as by importing torch. It does so between runs, and nothing is lost.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")

    if min(workers, len(jobs)) > 1 and any(job.has_own_code for job in jobs):
        # Workers outlive a study, with the environment variables, the folder and the modules that they had then.
        get_reusable_executor().shutdown()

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
def _cluster(address: str) -> Iterator[Runner]:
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
