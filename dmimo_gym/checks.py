"""Parsing and checking users' values. Every error names the option, the value and what is allowed."""

import difflib
import os
import re
import reprlib
from collections.abc import Callable, Collection, Sequence
from numbers import Integral, Real
from typing import Any, TypeGuard, TypeVar

import numpy as np

T = TypeVar("T")
MAX_COORDINATE_M = 1e8
# What a link with no path is stored as. It is finite, so that it survives JSON.
NO_PATH_DB = -400.0
MOST_SITES = {"stations": 512, "users": 128}


def invalid(name: str, value: object, allowed: str) -> ValueError:
    """The error for a wrong option."""
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) and value.size < 100 else value
    return ValueError(f"{name}={reprlib.repr(plain)} is not allowed: {allowed}.")


def number(name: str, value: Any, low: float, high: float) -> float:
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= value <= high:  # type: ignore[operator]
        raise invalid(name, value, f"it must be a number from {low:g} to {high:g}")
    return float(value)


def probability(name: str, value: Any) -> float:
    value = _scalar(value)
    if not isinstance(value, float) or not 0 < value < 1:
        raise invalid(name, value, "it must be a probability between 0 and 1, both excluded")
    return value


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Takes 1e6 too, since that is how counts of frames are written."""
    value = _scalar(value)
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < low or (high is not None and value > high):
        limits = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise invalid(name, value, f"it must be a whole number {limits}")
    return int(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise invalid(name, value, f"it must be one of {', '.join(map(repr, choices))}")
    return value


def one_or_each(name: str, value: Any, count: int, owner: str, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    """One checked value for each of `count` users or stations."""
    if not _is_list(value):
        return (check(name, value),) * count
    if len(value) != count:
        raise invalid(name, value, f"give one value, or a list of {count} (one for each {owner}), not {len(value)}")
    return tuple(check(name, entry) for entry in value)


def positions(name: str, value: Any) -> tuple[tuple[float, float], ...]:
    expected = "it must be a list of (x, y) positions in metres, such as [(0, 0), (30, 40)]"
    if not _is_list(value) or len(value) == 0:
        raise invalid(name, value, expected)
    if len(value) > MOST_SITES[name]:
        raise invalid(name, value, f"it lists {len(value)} {name}, and the limit is {MOST_SITES[name]}")
    if not all(_is_list(point) and len(point) == 2 for point in value):
        raise invalid(name, value, expected)

    def coordinate(index: int, axis: int) -> float:
        return number(f"{name}[{index}][{axis}]", value[index][axis], -MAX_COORDINATE_M, MAX_COORDINATE_M)

    return tuple((coordinate(index, 0), coordinate(index, 1)) for index in range(len(value)))


def gain_matrix(name: str, value: Any) -> tuple[tuple[float, ...], ...]:
    """Users by stations, in dB. A flat list is the row of one user."""
    expected = "it must be a matrix of numbers in dB, with one row a user and one column a station"
    if not _is_list(value) or len(value) == 0:
        raise invalid(name, value, expected)
    rows = value if _is_list(value[0]) else [value]
    if len(rows[0]) > 0 and _is_list(rows[0][0]):
        raise invalid(
            name,
            value,
            "it has three axes or more, and must be one matrix of users by stations. For gains that differ from "
            "episode to episode, give the cell-free environment a function as path_loss; for gains that differ from "
            "frame to frame, one as fading, or give the paper's environments a recording as channels",
        )
    if len(rows) > MOST_SITES["users"] or len(rows[0]) > MOST_SITES["stations"]:
        raise invalid(name, value, "the limit is {users} users by {stations} stations".format(**MOST_SITES))
    if not all(_is_list(row) and len(row) == len(rows[0]) > 0 for row in rows):
        raise invalid(name, value, expected)
    return tuple(
        tuple(
            number(f"{name}[{user}][{station}]", NO_PATH_DB if _scalar(gain) == -np.inf else gain, NO_PATH_DB, 400.0)
            for station, gain in enumerate(row)
        )
        for user, row in enumerate(rows)
    )


class UnknownOptionError(ValueError):
    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def known_options(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            hint = f" Did you mean {nearest!r}?" if (nearest := closest(name, known)) else ""
            raise UnknownOptionError(f"Unknown option {name!r}.{hint} The options are {', '.join(known)}.", name)


def closest(name: str, known: Collection[str]) -> str | None:
    """The known name of which `name` is a misspelling, or which it gives without its unit."""
    name = name.lower()
    misspelt = difflib.get_close_matches(name, known, n=1, cutoff=0.78)
    return next(iter(misspelt or [each for each in known if re.match(f"{re.escape(name)}[-_]", each)]), None)


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def _is_list(value: object) -> TypeGuard[Sequence[Any]]:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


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


def parse_names(text: str) -> list[str]:
    """`mode,power`, `mode/power` or `mode+power`."""
    return re.split(r"\s*[,/+]\s*", text.strip())


def parse_switch(text: str) -> bool:
    if (word := text.strip().lower()) not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("it must be true or false")
    return word in ("true", "yes", "on", "1")


def parse_positions(text: str) -> Any:
    """`0,0;30,40`, `0,0 30,40` or `[(0, 0), (30, 40)]`."""
    points = re.split(r"[\])]\s*[,;]?\s*[\[(]|;|(?<=\d)\s+(?=[-+.\d])", text.strip().strip(";"))
    return [[parse_number(part) for part in point.strip("[]() ").split(",")] for point in points]


def parse_sites(text: str) -> Any:
    """Rows of numbers, or else the path of a file."""
    return parse_positions(text) if re.fullmatch(r"[-+\d.,;eE\s()\[\]]+", text) else text


def split_hints(text: str) -> tuple[str, dict[str, str]]:
    """`FILE?key=value&key=value`. A file that exists under the whole name has no hints."""
    path, _, query = text.rpartition("?")
    if not path or "=" not in query or os.path.exists(text):  # noqa: PTH110  # Path.exists raises on odd names.
        return text, {}
    return path, {key.strip(): value.strip() for key, _, value in (pair.partition("=") for pair in query.split("&"))}


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
