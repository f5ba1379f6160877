"""The kinds of value that an option can take. Each knows its check, and how a flag spells it."""

from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym import checks, parsing
from dmimo_gym.options.replayed.recording import Recording
from dmimo_gym.options.replayed.trace import Trace


class Kind(NamedTuple):
    check: Callable[[str, Any], Any]  # From the option's name and a value to the form that is stored.
    parse: Callable[[str], Any]
    placeholder: str  # In a flag's help.
    allowed: str  # In the docs.
    takes_file: bool = False


def number(low: float, high: float) -> Kind:
    return Kind(partial(checks.number, low=low, high=high), parsing.parse_number, "X", f"{low:g} to {high:g}")


def whole_number(low: int, high: int) -> Kind:
    return Kind(partial(checks.whole_number, low=low, high=high), parsing.parse_number, "N", f"{low} to {high}")


def choice(*names: str) -> Kind:
    return Kind(partial(checks.choice, choices=names), str, f"[{'|'.join(names)}]", ", ".join(names))


def numbers(count: int, low: float, high: float) -> Kind:
    def check(name: str, value: Any) -> tuple[float, ...]:
        if np.shape(np.array(value, object)) != (count,):
            raise checks.invalid(name, value, f"it must be a list of {count} numbers")
        return tuple(checks.number(name, each, low, high) for each in value)

    return Kind(check, parsing.parse_numbers, ",".join("X" * count), f"{count} numbers, {low:g} to {high:g}")


def _count_or_positions(name: str, value: Any) -> Any:
    is_count = isinstance(value, Number) or (isinstance(value, np.ndarray) and value.ndim == 0)
    return checks.whole_number(name, value, 1, checks.MOST_SITES[name]) if is_count else checks.positions(name, value)


def _parse_count_or_sites(text: str) -> Any:
    return int(text) if text.strip().isdecimal() else parsing.parse_sites(text)


def _recording(name: str, value: Any) -> Recording:
    return value if isinstance(value, Recording) else Recording(value)


def _trace(name: str, value: Any) -> Trace:
    return value if isinstance(value, Trace) else Trace(value)


PROBABILITY = Kind(checks.probability, parsing.parse_number, "X", "between 0 and 1")
POSITIONS = Kind(
    checks.positions, _parse_count_or_sites, "X,Y;X,Y|FILE", "a list of (x, y), or a file", takes_file=True
)
COUNT_OR_POSITIONS = Kind(
    _count_or_positions,
    _parse_count_or_sites,
    "N|X,Y;X,Y|FILE",
    "a number, a list of (x, y), or a file",
    takes_file=True,
)
GAINS = Kind(checks.gain_matrix, parsing.parse_sites, "X,X;X,X|FILE", "a matrix, or a file", takes_file=True)
RECORDING = Kind(_recording, str, "FILE", "an array, or a file", takes_file=True)
TRACE = Kind(_trace, str, "FILE", "an array, or a file", takes_file=True)
