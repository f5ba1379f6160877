"""The environments' options as flags. This only parses text; the scenario checks the values."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])

# What `none` parses to. To click, None means that a flag was not given.
OFF = object()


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


def parse_sites(text: str) -> Any:
    """Rows of numbers, or else the path of a file."""
    return parse_positions(text) if re.fullmatch(r"[-+\d.,;eE\s()\[\]]+", text) else text


def _or_none(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: OFF if text.strip().lower() == "none" else parse(text)


_EACH_USER, _EACH_STATION = "One value, or one for each user.", "One value, or one for each station."
# For each option: its parser, its placeholder and its help.
ENV_FLAGS: dict[str, tuple[Callable[[str], Any], str, str]] = {
    "stations": (parse_sites, "X,Y;X,Y|FILE", "Positions in metres, or a CSV file of sites."),
    "users": (parse_sites, "X,Y;X,Y|FILE", "Positions in metres, or a CSV file of sites."),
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
    "doppler_hz": (_or_none(parse_numbers), "X[,X]", f"Fading with memory. {_EACH_USER}"),
    "packet_bytes": (_or_none(parse_numbers), "X[,X]", f"Poisson packets of this size. {_EACH_USER}"),
    "speed_kmh": (_or_none(parse_numbers), "X[,X]", f"Users walk between random waypoints. {_EACH_USER}"),
    "carrier_ghz": (parse_number, "X", "With --speed-kmh, it sets the Doppler shift."),
    "gain_db": (
        _or_none(parse_sites),
        "X,X;X,X|FILE",
        "Mean gains, users by stations, in place of path loss.",
    ),
    "channels": (_or_none(str), "FILE", "A recording to replay: .npy, .npz or .mat."),
    "noise_power": (parse_number, "X", "The noise, for --gain-db or --channels."),
    "scenario": (str, "FILE", "A TOML file of these options. Flags override it."),
}


class Parsed(click.ParamType):  # type: ignore[type-arg]  # It is generic only in recent versions of click.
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

frames_flag = click.option(
    "--frames", type=COUNT, help="Frames to evaluate each policy on. By default, enough for the target."
)
workers_flag = click.option("--workers", type=COUNT, help="Processes to use. By default, one for each core.")
scheduler_flag = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not on the local cores."
)


def env_flags(command: F) -> F:
    for name, (parse, metavar, help_text) in reversed(ENV_FLAGS.items()):
        command = click.option(f"--{name.replace('_', '-')}", type=Parsed(parse), metavar=metavar, help=help_text)(
            command
        )
    return command


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: None if value is OFF else value for name, value in flags.items() if value is not None}
