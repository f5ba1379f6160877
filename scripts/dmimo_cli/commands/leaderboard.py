"""`dmimo leaderboard`."""

from pathlib import Path

import click

from dmimo_cli.flags import scheduler_flag, workers_flag


@click.command()
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="docs",
    show_default=True,
    help="The folder of the page.",
)
@click.option(
    "--store",
    type=click.Path(path_type=Path),
    default="runs/leaderboard",
    show_default=True,
    help="Finished runs are kept here, and reused.",
)
@workers_flag
@scheduler_flag
def leaderboard(out: Path, store: Path, workers: int | None, scheduler: str | None) -> None:
    """Rebuild leaderboard.md and its plot. It trains 30 agents, and takes most of an hour on two cores."""
    from dmimo_cli.runner.backends import open_backend
    from dmimo_cli.storage import files
    from dmimo_cli.studies.leaderboard import ENV_IDS, PAGE, build_leaderboard, leaderboard_jobs

    files.require_writable(out)
    with open_backend(workers, scheduler) as backend:
        build_leaderboard(leaderboard_jobs(ENV_IDS), out, store, backend)
    click.echo(f"Saved {out / PAGE}.")
