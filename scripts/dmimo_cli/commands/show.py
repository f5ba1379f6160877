"""`dmimo show`."""

import itertools
from pathlib import Path
from typing import Any

import click

from dmimo_cli.flags import ENVIRONMENTS, SEED, env_flags, given


@click.command(epilog=ENVIRONMENTS)
@click.argument("env", required=False)
@click.option(
    "--out", type=click.Path(path_type=Path), help="The picture. By default network.png, or the next free name."
)
@click.option("--overwrite", is_flag=True, help="Replace --out.")
@click.option("--seed", type=SEED, default=0, show_default=True, help="Of the layout, where it is random.")
@env_flags
def show(env: str | None, out: Path | None, overwrite: bool, seed: int, **flags: Any) -> None:
    """Draw the network as it was read, and print its summary, without running anything."""
    from dmimo_cli.plots.figure import check_figure_path, save_figure
    from dmimo_cli.plots.network import network_panels
    from dmimo_cli.storage import files
    from dmimo_cli.summary import describe
    from dmimo_cli.tasks import task_from

    task = task_from(env, given(flags))
    names = (Path(f"network{f'-{number}' * (number > 1)}.png") for number in itertools.count(1))
    out = out or next(name for name in names if overwrite or not name.exists())
    check_figure_path(out)
    files.refuse_existing(out, overwrite)
    click.echo("\n".join(describe(task)))
    save_figure(network_panels(task, seed), out)
    click.echo(f"Saved {out}.")
