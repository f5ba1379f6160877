"""`dmimo init`."""

from pathlib import Path

import click

from dmimo_cli.flags import ENVIRONMENTS
from dmimo_gym.options import options_of, template
from dmimo_gym.scenario import PRESETS

_HEADING = (
    'A scenario for dmimo-gym. Use it with `dmimo compare FILE`, or with gym.make(ID, scenario="FILE"). '
    "A key that is left out keeps the environment's default. Paths are relative to this file, and a value "
    "here overrides a column of a site file."
)


@click.command(epilog=ENVIRONMENTS)
@click.argument("arguments", metavar="[ENV] [PATH]", nargs=-1)
@click.option("--overwrite", is_flag=True, help="Replace PATH.")
def init(arguments: tuple[str, ...], overwrite: bool) -> None:
    """Write a commented scenario file to start from.

    It has the defaults of ENV, or else of single-user. PATH is scenario.toml by default.
    """
    from dmimo_cli.storage import files
    from dmimo_cli.tasks import env_id_of

    if len(arguments) > 2:
        raise ValueError("Give at most an environment and a path.")
    is_path_alone = len(arguments) == 1 and "." in arguments[0]
    names = (
        ("single-user", *arguments)
        if is_path_alone
        else (*arguments, *("single-user", "scenario.toml")[len(arguments) :])
    )
    if (path := Path(names[1])).suffix.lower() != ".toml":
        raise ValueError(f"{path} must end in .toml.")
    preset = PRESETS[env_id_of(names[0])]
    files.refuse_existing(path, overwrite)
    files.write_text(path, template(_HEADING, options_of(type(preset.scenario())), preset.scenario()))
    click.echo(f"Saved {path}. Edit it, then run: dmimo compare {f'{preset.name} --scenario ' * preset.discrete}{path}")
