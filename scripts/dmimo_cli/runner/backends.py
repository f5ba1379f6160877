"""Where jobs run: joblib on the local cores, or a Dask cluster. Both yield results as they finish."""

import contextlib
import dataclasses
import logging
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor

import joblib
import numpy as np

from dmimo_cli.policies.agent_files import AgentFile
from dmimo_cli.runner.job import Job, Result, failure, run_job

_CONNECT_SECONDS = 5

# Takes the jobs, and yields the index and the result of each.
Backend = Callable[[Sequence[Job]], Iterator[tuple[int, Result]]]


def check_backend(workers: int | None, scheduler: str | None) -> None:
    if workers and scheduler:
        raise ValueError("workers is for the local cores. With a scheduler, the cluster's own workers are used.")


@contextlib.contextmanager
def open_backend(workers: int | None = None, scheduler: str | None = None) -> Iterator[Backend]:
    check_backend(workers, scheduler)
    if scheduler is None:
        yield lambda jobs: _run_locally(jobs, workers or joblib.cpu_count())
    else:
        with _cluster(scheduler) as backend:
            yield backend


def _run_locally(jobs: Sequence[Job], workers: int) -> Iterator[tuple[int, Result]]:
    waiting = dict(enumerate(jobs))

    def in_processes(indices: Sequence[int], processes: int) -> Iterator[tuple[int, Result]]:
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


def _run_in_worker(index: int, job: Job) -> tuple[int, Result]:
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
    logging.getLogger("distributed").setLevel(logging.ERROR)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"Cannot reach a Dask scheduler at {address}: {error}") from error

    def run(jobs: Sequence[Job]) -> Iterator[tuple[int, Result]]:
        if not client.nthreads():
            print(f"The scheduler at {address} has no workers yet. Waiting for some.", file=sys.stderr)
        futures = {client.submit(run_job, _self_contained(job), pure=False): index for index, job in enumerate(jobs)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except Exception as error:  # It killed every worker that tried it, or the scheduler is gone.
                result = failure(error)
            yield futures[future], result

    with client:
        yield run


def _self_contained(job: Job) -> Job:
    """A recording travels as numbers, since a worker may not see its file."""
    if isinstance(job.policy, AgentFile):
        job = dataclasses.replace(job, policy=dataclasses.replace(job.policy, trained_on=None))
    scenario, recording = job.task.scenario, job.task.scenario.channels
    if recording is None:
        return job
    loaded = scenario.replace(channels=recording.read(np.arange(recording.frames)).reshape(recording.shape))
    return dataclasses.replace(job, task=dataclasses.replace(job.task, scenario=loaded))
