"""Run the jobs that have no stored result yet."""

from collections.abc import Sequence
from pathlib import Path

from dmimo_cli.runner.backends import Backend
from dmimo_cli.runner.corrections import REVISION, is_outdated
from dmimo_cli.runner.job import Job, Result
from dmimo_cli.storage import files
from dmimo_gym.progress import progress_bar

FORMAT_VERSION = 1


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
        progress, waiting_keys = (
            bar.add_task(description, total=len(set(keys)), completed=len(results)),
            list(waiting),
        )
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
    return [results[key] for key in keys]


def _read(store: Path, key: str, job: Job) -> Result | None:
    if not (path := store / f"{key}.json").is_file():
        return None
    stored = files.read_versioned_json(path, "result", FORMAT_VERSION)
    is_stale = stored.get("code") != job.code_digest or is_outdated(job, stored["result"], stored.get("revision", 1))
    return None if is_stale else dict(stored["result"])
