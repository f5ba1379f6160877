"""`dmimo init`."""

from pathlib import Path

import click

_TEMPLATE = Path(__file__).parents[1] / "scenario_template.toml"


@click.command()
@click.argument("path", type=click.Path(path_type=Path), default="scenario.toml")
@click.option("--overwrite", is_flag=True, help="Replace PATH.")
def init(path: Path, overwrite: bool) -> None:
    """Write a commented scenario file to start from; by default scenario.toml."""
    from dmimo_cli import files

    if path.suffix.lower() != ".toml":
        raise ValueError(f"{path} must end in .toml.")
    files.refuse_existing(path, overwrite)
    files.write_text(path, _TEMPLATE.read_text(encoding="utf-8"))
    click.echo(f"Saved {path}. Edit it, then run: dmimo compare {path}")
