"""The environments' options as flags. This only parses text; the scenario checks the values."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from dmimo_gym.options import parse_number
from dmimo_gym.scenario import all_options

F = TypeVar("F", bound=Callable[..., Any])

# What `none` parses to. To click, None means that a flag was not given.
OFF = object()


class Parsed(click.ParamType):  # type: ignore[type-arg]  # It is generic only in recent versions of click.
    name = "value"

    def __init__(self, parse: Callable[[str], Any]) -> None:
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            parsed = self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(f"{value!r}: {error}.", param, ctx)
        return OFF if parsed is None else parsed


def parse_count(text: str) -> int:
    """A positive whole number, which may be written as 1e6."""
    value = parse_number(text)
    if not value >= 1 or not float(value).is_integer():
        raise ValueError("it must be a whole number of at least 1")
    return int(value)


COUNT = Parsed(parse_count)
SEED = click.IntRange(0, 2**32 - 1)

frames_flag = click.option(
    "--frames", type=COUNT, help="Frames to evaluate each policy on. By default, enough for the target."
)
workers_flag = click.option("--workers", type=COUNT, help="Processes to use. By default, one for each core.")
scheduler_flag = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not on the local cores."
)


def env_flags(command: F) -> F:
    flags = [
        click.option(f"--{name.replace('_', '-')}", type=Parsed(each.parse), metavar=each.placeholder, help=each.help)
        for name, each in all_options().items()
    ]
    flags.append(click.option("--scenario", metavar="FILE", help="A TOML file of these options. Flags override it."))
    for flag in reversed(flags):
        command = flag(command)
    return command


def option_parsers() -> dict[str, Callable[[str], Any]]:
    return {name: each.parse for name, each in all_options().items()} | {"scenario": str}


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: None if value is OFF else value for name, value in flags.items() if value is not None}
