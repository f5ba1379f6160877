"""The `dmimo` command, and its sweep as a function. Only the names in `__all__` are public.

Work is imported only when it runs, so that `dmimo --help` is quick.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

__all__ = ["sweep"]


def sweep(
    env: str | None = None,
    *,
    out: str | os.PathLike[str],
    vary: Mapping[str, Sequence[Any]] | None = None,
    policies: Sequence[str] = (),
    seeds: int = 1,
    frames: int | None = None,
    steps: int | None = None,
    interference: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Run the grid of `vary`, by `policies`, by `seeds`, and return the rows of `out`/results.csv.

    Args:
        env: a short name such as "single-user", an environment id, or a scenario file.
        out: the folder. A sweep that was cut short goes on from the runs in it.
        vary: the values of each varied option.
        policies: names such as "IBS-TS" or "PPO", or agents' files. By default the paper's schemes.
        seeds: runs of each point, with the seeds 0, 1 and so on for both training and evaluation.
        frames: to evaluate each run on. By default, enough for the target.
        steps: to train "PPO" for.
        interference: also measure the interfering range.
        workers: local processes. By default, one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        options: the environment's other options.
    """
    from dmimo_cli.studies.sweeping import run_sweep

    return run_sweep(env, vary or {}, policies, seeds, out, frames, steps, interference, workers, scheduler, options)
