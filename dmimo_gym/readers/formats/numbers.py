"""Numbers and times as people write them: with either decimal mark, thousands separators, and a unit."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from dmimo_gym.arrays import Floats

LARGEST = 1e100  # Nothing that we read is larger, and the square of this still fits a float.
_PLAIN = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
# Groups that cannot be decimals: there are two of them, or decimals follow, or their separator is no decimal mark.
_GROUPED = (
    r"[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+|(?:,\d{3}){2,}|(?:\.\d{3}){2,}|(?:['’]\d{3})+(?:[.,]\d+)?)"
)
_SPACED = r"[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:{_GROUPED}|{_PLAIN})", re.ASCII)
_QUANTITY = re.compile(rf"([-+]?(?:{_GROUPED}|{_SPACED}|{_PLAIN})) ?([^\d\s.,+-]\D*)?", re.ASCII)
_INFINITY = re.compile(r"([-+]?)(?:inf|infinity|∞)", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DEGREES = re.compile(
    r"""([NSEW]?) ?(-?\d+) ?[°d:] ?(\d+(?:[.,]\d+)?) ?['′m:]? ?(?:(\d+(?:[.,]\d+)?) ?(?:"|''|′′|s)?)? ?([NSEW]?)"""
)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """A number, with or without a unit, or infinity."""
    return any(pattern.fullmatch(cell) for pattern in (_QUANTITY, _INFINITY, _DEGREES))


def infinity(cell: str) -> float | None:
    return float(f"{match[1]}inf") if (match := _INFINITY.fullmatch(cell)) else None


def sexagesimal(cell: str) -> float | None:
    """Degrees, minutes and seconds, such as 48°8'14"N."""
    if not (match := _DEGREES.fullmatch(cell)):
        return None
    before, degrees, minutes, seconds, after = match.groups("0")
    value = abs(int(degrees)) + float(minutes.replace(",", ".")) / 60 + float(seconds.replace(",", ".")) / 3600
    return -value if degrees[0] == "-" or (before or after) in ("S", "W") else value


def split_unit(cell: str) -> tuple[str, str] | None:
    return (match[1], match[2] or "") if (match := _QUANTITY.fullmatch(cell)) else None


class Notation:
    """What a file's numbers show about its marks. That decides whether 1,250 is a decimal or has thousands."""

    def __init__(self, numbers: Collection[str], default_mark: str) -> None:
        self._decimal: set[str] = set()
        self._thousands: set[str] = set()
        for number in numbers:
            marks = [mark for mark in number if mark in ".,"]
            is_all_groups = len(marks) > 1 and len(set(marks)) == 1
            self._thousands.update(marks if is_all_groups else marks[:-1])
            self._decimal.update([] if is_all_groups else marks[-1:])
        self._decimal = self._decimal or (set(".,") - self._thousands if self._thousands else {default_mark})

    def read(self, number: str, is_small: bool) -> float:
        """Raises a ValueError with both readings, if there are two."""
        if not is_small and (match := _EITHER_WAY.fullmatch(number)) and self._decimal != {match[1]}:
            if match[1] in self._thousands - self._decimal:
                return float(number.replace(match[1], ""))
            raise ValueError(f"{number.replace(match[1], '')} or {float(number.replace(',', '.')):g}")
        marks = [mark for mark in number if mark in ".,"]
        decimal = marks[-1] if marks and marks.count(marks[-1]) == 1 else None
        return float(
            "".join("." if each == decimal else each for each in number if each == decimal or each not in ".,'’ ")
        )


def could_have_thousands(number: str) -> bool:
    return _EITHER_WAY.fullmatch(number) is not None


def read_plainly(cells: Sequence[str], default_mark: str) -> Floats | None:
    """The quick way for many cells: None unless all are bare numbers whose one mark is clearly the decimal one."""
    text = "\n".join(cells)
    marks = [mark for mark in ".," if mark in text]
    if len(marks) > 1 or re.search(r"[^-+0-9.,eE\n]", text):
        return None
    if marks not in ([], [default_mark]) and all(could_have_thousands(cell) for cell in cells if marks[0] in cell):
        return None
    try:
        values = np.array(text.replace(",", ".").split("\n"), np.float64)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.all(np.abs(values) < LARGEST) else None
