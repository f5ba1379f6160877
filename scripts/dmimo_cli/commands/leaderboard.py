"""`dmimo leaderboard`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from dmimo_cli.flags import (
    NAMES,
    given,
    option_flags,
    policy_flag,
    sampled_flag,
    scheduler_flag,
    table_flag,
    workers_flag,
)


@click.command(epilog=NAMES)
@click.argument("env", required=False)
@policy_flag("Put it through the protocol of ENV. May be repeated.")
@click.option(
    "--out", type=click.Path(path_type=Path), default="docs", show_default=True, help="The folder of the page."
)
@click.option(
    "--store",
    type=click.Path(path_type=Path),
    default="runs/leaderboard",
    show_default=True,
    help="Finished runs are kept here, and reused.",
)
@table_flag
@sampled_flag
@workers_flag
@scheduler_flag
@option_flags("ranking", "observation", "observation_bounds")
def leaderboard(
    env: str | None,
    policies: tuple[str, ...],
    out: Path,
    store: Path,
    tables: tuple[Path, ...],
    deterministic: bool,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Put a policy through the leaderboard's protocol, or rebuild the whole page.

    With ENV, it prints that environment's tables: of each --policy, or else of the leaderboard's own rows. A policy
    may choose what it sees, but no other option. Without ENV, it writes leaderboard.md and its plot, which takes over
    an hour on two cores.
    """
    from dmimo_agents.extra import require_train_extra
    from dmimo_cli.policies import named
    from dmimo_cli.policies.entries import Entries
    from dmimo_cli.runner.backends import open_backend
    from dmimo_cli.runner.execute import run_jobs
    from dmimo_cli.storage import files
    from dmimo_cli.storage.print_table import check_table_path
    from dmimo_cli.studies.leaderboard.page import PAGE, write_page
    from dmimo_cli.studies.leaderboard.protocol import PROTOCOLS, jobs_for, leaderboard_jobs, tasks_of
    from dmimo_cli.studies.leaderboard.tables import print_table, section, standings
    from dmimo_cli.summary import announce
    from dmimo_cli.tasks import env_id_of

    if (policies and env is None) or ((given(flags) or not deterministic) and not policies):
        raise ValueError(
            "Give both an environment and a policy, as in: dmimo leaderboard multi-user --policy mine.py:make"
        )
    if env is not None and policies:
        entries, tasks = Entries(policies), [task.with_options(**given(flags)) for task in tasks_of(env_id_of(env))]
        jobs = [
            dataclasses.replace(job, deterministic=deterministic)
            for task in tasks
            for job in jobs_for(
                task, [*(each for each in entries.for_task(task) if each != named.FLOOR), *named.offer_for(task).bounds]
            )
        ]
    else:
        jobs = leaderboard_jobs(list(PROTOCOLS) if env is None else [env_id_of(env)])
    if scheduler is None and any(job.needs_torch for job in jobs):
        require_train_extra()
    if env is None:
        files.require_writable(out)
    for path in tables:
        check_table_path(path)
    with open_backend(workers, scheduler) as backend:
        announce(*dict.fromkeys(job.task for job in jobs))
        results = run_jobs(jobs, backend, store, "Leaderboard")
    by_task = standings(jobs, results)
    for path in tables:
        print_table(by_task).save(path)
    if env is None:
        write_page(out, by_task)
        click.echo(f"Saved {out / PAGE}.")
        return
    for warning in dict.fromkeys(
        f"{job.label}: {each}" for job, result in zip(jobs, results, strict=True) for each in result.get("warnings", ())
    ):
        click.echo(f"Warning, {warning}", err=True)
    click.echo("\n".join(section(*each) for each in by_task.items()))
