"""The kinds of value that an option can take. Each knows its check, and how a flag spells it."""

from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym import checks
from dmimo_gym.core.own_code import check_stage, is_reference, is_stored_stage
from dmimo_gym.core.replayed import Recording, Trace, Trajectories
from dmimo_gym.readers.activity import read_activity
from dmimo_gym.readers.formats.source import names_a_file


class Kind(NamedTuple):
    check: Callable[[str, Any], Any]  # From the option's name and a value to the form that is stored.
    parse: Callable[[str], Any]
    placeholder: str  # In a flag's help.
    allowed: str  # In the docs.
    takes_file: bool = False
    takes_code: bool = False


def number(low: float, high: float) -> Kind:
    return Kind(partial(checks.number, low=low, high=high), checks.parse_number, "X", f"{low:g} to {high:g}")


def whole_number(low: int, high: int) -> Kind:
    return Kind(partial(checks.whole_number, low=low, high=high), checks.parse_number, "N", f"{low} to {high}")


def choice(*names: str) -> Kind:
    return Kind(partial(checks.choice, choices=names), str, f"[{'|'.join(names)}]", ", ".join(names))


def numbers(count: int, low: float, high: float) -> Kind:
    def check(name: str, value: Any) -> tuple[float, ...]:
        if np.shape(np.array(value, object)) != (count,):
            raise checks.invalid(name, value, f"it must be a list of {count} numbers")
        return tuple(checks.number(name, each, low, high) for each in value)

    return Kind(check, checks.parse_numbers, ",".join("X" * count), f"{count} numbers, {low:g} to {high:g}")


def stage(*built_in: str) -> Kind:
    """A built-in's name, or a function of the user's own."""
    placeholder, allowed = f"[{'|'.join(built_in)}|FILE.py:NAME]", f"{', '.join(built_in)}, or a function"
    return Kind(partial(check_stage, built_in=built_in), str.strip, placeholder, allowed, takes_code=True)


def or_function(plain: Kind) -> Kind:
    def check(name: str, value: Any) -> Any:
        is_code = callable(value) or is_stored_stage(value) or (isinstance(value, str) and is_reference(value))
        return check_stage(name, value, ()) if is_code else plain.check(name, value)

    def parse(text: str) -> Any:
        return text.strip() if is_reference(text.strip()) else plain.parse(text)

    placeholder = f"[{plain.placeholder.strip('[]')}|FILE.py:NAME]"
    return Kind(check, parse, placeholder, f"{plain.allowed}, or a function", takes_code=True)


def stage_or_each(*built_in: str) -> Kind:
    """A `stage`, or a built-in's name for each user. The scenario checks how many there are."""

    def check(name: str, value: Any) -> Any:
        if not isinstance(value, list | tuple | np.ndarray):
            return check_stage(name, value, built_in)
        return tuple(str(checks.choice(name, each, built_in)) for each in value)

    def parse(text: str) -> Any:
        names = checks.parse_names(text)
        return names if len(names) > 1 and set(names) <= set(built_in) else text.strip()

    return stage(*built_in)._replace(check=check, parse=parse)


def some_of(*names: str) -> Kind:
    """They read back in the order of `names`. The scenario checks whether there may be none."""

    def check(name: str, value: Any) -> tuple[str, ...]:
        given = checks.parse_names(value) if isinstance(value, str) else value
        if not isinstance(given, list | tuple | set | frozenset) or any(each not in names for each in given):
            raise checks.invalid(name, value, f"it must list one or more of {', '.join(map(repr, names))}")
        if len(set(given)) < len(given):
            raise checks.invalid(name, value, "it lists a name twice")
        return tuple(each for each in names if each in given)

    def parse(text: str) -> list[str]:
        return [] if text.strip().lower() == "none" else checks.parse_names(text)

    return Kind(check, parse, ",".join(names), f"one or more of {', '.join(names)}")


def choice_or_count(*names: str) -> Kind:
    def check(name: str, value: Any) -> Any:
        if not isinstance(value, str):
            return checks.whole_number(name, value, 1)
        if value not in names:
            raise checks.invalid(name, value, f"it must be {', '.join(map(repr, names))}, or a whole number")
        return value

    def parse(text: str) -> Any:
        return int(text) if text.strip().isdecimal() else text.strip()

    return Kind(check, parse, f"[{'|'.join(names)}|N]", f"{', '.join(names)}, or a number")


def _activity(name: str, value: Any) -> float | tuple[Any, ...]:
    """One share, a day's, or a row of them for each of several days."""
    table = np.array(read_activity(value) if names_a_file(value) else value, object)
    if table.ndim == 0:
        return checks.number(name, value, 0, 1)
    if table.ndim > 2 or not 0 < table.size <= 10_080:
        raise checks.invalid(name, value, "it must be one share, or a day's shares, or a file of them")
    days = tuple(tuple(checks.number(name, each, 0, 1) for each in day) for day in np.atleast_2d(table))
    return days if len(days) > 1 else days[0] if len(days[0]) > 1 else days[0][0]


def _parse_numbers_or_file(text: str) -> Any:
    try:
        return checks.parse_numbers(text)
    except ValueError:
        return text


def _trajectories(name: str, value: Any) -> Trajectories:
    return value if isinstance(value, Trajectories) else Trajectories(value)


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise checks.invalid(name, value, "it must be True or False")
    return bool(value)


def _count_or_positions(name: str, value: Any) -> Any:
    is_count = isinstance(value, Number) or (isinstance(value, np.ndarray) and value.ndim == 0)
    return checks.whole_number(name, value, 1, checks.MOST_SITES[name]) if is_count else checks.positions(name, value)


def _parse_count_or_sites(text: str) -> Any:
    return int(text) if text.strip().isdecimal() else checks.parse_sites(text)


def _recording(name: str, value: Any) -> Recording:
    return value if isinstance(value, Recording) else Recording(value)


def _trace(name: str, value: Any) -> Trace:
    return value if isinstance(value, Trace) else Trace(value)


FUNCTION = Kind(partial(check_stage, built_in=()), str.strip, "FILE.py:NAME", "a function", takes_code=True)
SWITCH = Kind(_switch, checks.parse_switch, "[true|false]", "true, false")
PROBABILITY = Kind(checks.probability, checks.parse_number, "X", "between 0 and 1")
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
GAINS = Kind(checks.gain_matrix, checks.parse_sites, "X,X;X,X|FILE", "a matrix, or a file", takes_file=True)
RECORDING = Kind(_recording, str, "FILE", "an array, or a file", takes_file=True)
TRACE = Kind(_trace, str, "FILE", "an array, or a file", takes_file=True)
ACTIVITY = Kind(_activity, _parse_numbers_or_file, "X[,X]|FILE", "0 to 1, a list of such, or a file", takes_file=True)
TRAJECTORIES = Kind(_trajectories, str, "FILE", "a file", takes_file=True)
