"""The environments' options as flags. This only parses text; the scenario checks the values."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def parse_number(text: str) -> int | float:
    try:
        return int(text)
    except ValueError:
        try:
            return float(text)
        except ValueError:
            raise ValueError(f"{text.strip()!r} is not a number") from None


def parse_numbers(text: str) -> Any:
    """One value, or one for each: `50`, `50,50,40` or `50/50/40`."""
    values = [parse_number(part) for part in re.split(r"\s*[,/]\s*|\s+", text.strip().strip("[]()").strip())]
    return values[0] if len(values) == 1 else values


def parse_positions(text: str) -> Any:
    """`0,0;30,40`, `0,0 30,40` or `[(0, 0), (30, 40)]`."""
    points = re.split(r"[\])]\s*[,;]?\s*[\[(]|;|(?<=\d)\s+(?=[-+.\d])", text.strip().strip(";"))
    return [[parse_number(part) for part in point.strip("[]() ").split(",")] for point in points]


_EACH_USER, _EACH_STATION = "One value, or one for each user.", "One value, or one for each station."
# For each option: its parser, its placeholder and its help.
ENV_FLAGS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "stations": (parse_positions, "X,Y;X,Y", "Positions in metres."),
    "users": (parse_positions, "X,Y;X,Y", "Positions in metres."),
    "station_antennas": (parse_numbers, "N[,N]", _EACH_STATION),
    "user_antennas": (parse_numbers, "N[,N]", _EACH_USER),
    "load_kbps": (parse_numbers, "X[,X]", _EACH_USER),
    "delay_ms": (parse_numbers, "X[,X]", f"The delay bound. {_EACH_USER}"),
    "violation_prob": (parse_numbers, "X[,X]", f"The share of frames that may be late. {_EACH_USER}"),
    "p_ref": (parse_number, "X", "The power of one station, over the noise."),
    "kappa": (parse_number, "X", "The power that each further station adds."),
    "frame_ms": (parse_number, "X", "The length of a frame."),
    "bandwidth_hz": (parse_number, "X", "The bandwidth."),
    "path_loss_exponent": (parse_number, "X", "How fast the mean gain falls with distance."),
    "unit_gain_distance_m": (parse_number, "X", "Where the mean gain is 0 dB."),
    "ranking": (str, "NAME", "incremental, priority, gain, random or none."),
    "delay_weight": (parse_number, "X", "The weight of the delay penalty in the reward."),
    "observation": (str, "NAME", "features or channel."),
}


class Parsed(click.ParamType):
    name = "value"

    def __init__(self, parse: Callable[[str], Any]) -> None:
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(f"{value!r}: {error}.", param, ctx)


def parse_count(text: str) -> int:
    """A positive whole number, which may be written as 1e6."""
    value = parse_number(text)
    if not value >= 1 or not float(value).is_integer():
        raise ValueError("it must be a whole number of at least 1")
    return int(value)


COUNT = Parsed(parse_count)
SEED = click.IntRange(0, 2**32 - 1)


def env_flags(command: F) -> F:
    for name, (parse, metavar, help_text) in reversed(ENV_FLAGS.items()):
        command = click.option(f"--{name.replace('_', '-')}", type=Parsed(parse), metavar=metavar, help=help_text)(command)
    return command


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}
