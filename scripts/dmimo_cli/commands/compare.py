"""`dmimo compare`."""

import json
from pathlib import Path
from typing import Any

import click

from dmimo_cli.flags import (
    COUNT,
    NAMES,
    SEED,
    agent_flag,
    env_flags,
    frames_flag,
    given,
    policy_flag,
    sampled_flag,
    scheduler_flag,
    table_flag,
    workers_flag,
)


@click.command(epilog=NAMES)
@click.argument("env", required=False)
@agent_flag
@policy_flag("May be repeated. By default, every baseline.")
@click.option("--seed", type=SEED, default=0, show_default=True, help="The seed of the evaluation.")
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    help="Draw every policy's delay tail into this picture, and for cell-free, watts against violations. "
    "Over a day, it also draws both by the hour.",
)
@click.option("--layouts", type=COUNT, help="Cell-free only: spread the frames over so many layouts.")
@table_flag
@sampled_flag
@frames_flag
@workers_flag
@scheduler_flag
@env_flags
def compare(
    env: str | None,
    agents: tuple[str, ...],
    policies: tuple[str, ...],
    seed: int,
    as_json: bool,
    plot: Path | None,
    layouts: int | None,
    tables: tuple[Path, ...],
    deterministic: bool,
    frames: int | None,
    workers: int | None,
    scheduler: str | None,
    **flags: Any,
) -> None:
    """Evaluate baselines, agents and your own policies on the same channels.

    ENV is an environment from the list below. The first agent's run gives the default, with its options.
    """
    from dmimo_cli.plots.figure import save_figure
    from dmimo_cli.storage.print_table import check_table_path
    from dmimo_cli.studies.comparison import Request, run_comparison
    from dmimo_cli.studies.comparison_table import show_comparison

    for path in tables:
        check_table_path(path)
    comparison = run_comparison(
        env, policies, agents, Request(frames, seed, layouts, plot, workers, scheduler, deterministic), given(flags)
    )
    if as_json:
        click.echo(json.dumps(comparison.to_json(), indent=2))
    else:
        show_comparison(comparison)
    if tables or plot:
        printable = comparison.printable()
        for path in tables:
            printable.table().save(path)
        if plot:
            save_figure(printable.panels(), plot)
    for row in comparison.rows:
        if row["status"] == "failed":
            raise click.ClickException(f"{row['policy']} failed. {row['reason']}")
