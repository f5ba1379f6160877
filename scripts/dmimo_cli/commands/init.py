"""`dmimo init`."""

from pathlib import Path

import click

from dmimo_gym import Scenario
from dmimo_gym.options import options_of, template

_HEADING = (
    'A scenario for dmimo-gym. Use it with `dmimo compare FILE`, or with gym.make(ID, scenario="FILE"). '
    "A key that is left out keeps the environment's default. Paths are relative to this file, and a value "
    "here overrides a column of a site file."
)


@click.command()
@click.argument("path", type=click.Path(path_type=Path), default="scenario.toml")
@click.option("--overwrite", is_flag=True, help="Replace PATH.")
def init(path: Path, overwrite: bool) -> None:
    """Write a commented scenario file to start from; by default scenario.toml."""
    from dmimo_cli.storage import files

    if path.suffix.lower() != ".toml":
        raise ValueError(f"{path} must end in .toml.")
    files.refuse_existing(path, overwrite)
    files.write_text(path, template(_HEADING, options_of(Scenario), Scenario()))
    click.echo(f"Saved {path}. Edit it, then run: dmimo compare {path}")
