"""From a flag's text to a value. The option's check then judges the value."""

import os
import re
from typing import Any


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
