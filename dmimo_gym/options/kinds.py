"""The kinds of value that an option can take. Each knows its check, and how a flag spells it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dmimo_gym.options import checks, parsing
from dmimo_gym.options.recording import Recording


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


def _recording(name: str, value: Any) -> Recording:
    return value if isinstance(value, Recording) else Recording(value)


PROBABILITY = Kind(checks.probability, parsing.parse_number, "X", "between 0 and 1")
POSITIONS = Kind(checks.positions, parsing.parse_sites, "X,Y;X,Y|FILE", "a list of (x, y), or a file", takes_file=True)
GAINS = Kind(checks.gain_matrix, parsing.parse_sites, "X,X;X,X|FILE", "a matrix, or a file", takes_file=True)
RECORDING = Kind(_recording, str, "FILE", "an array, or a file", takes_file=True)
