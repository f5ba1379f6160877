"""Tables as people save them: any usual separator, titles, comments and blank rows. Large ones are streamed."""

import csv
import itertools
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.readers.formats import numbers
from dmimo_gym.readers.formats.numbers import is_number, is_value
from dmimo_gym.readers.formats.text import TextFile

_HEAD_LINES, _CHUNK_ROWS = 5000, 20_000
_SPACES = " "
_SEPARATORS = (";", "\t", "|", ",", _SPACES)  # In order of trust: a comma may be a decimal one.
_SUMMARIES = ("total", "totals", "sum", "subtotal", "grand total", "mean", "average")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


class Column(NamedTuple):
    """How to read one."""

    name: str
    factor: float = 1.0  # From the heading's unit to ours.
    units: Callable[[str], float | None] = lambda unit: None  # The same, for a unit in a cell.
    is_small: bool = False  # It cannot reach a thousand, so its marks are decimal ones.
    special: Callable[[str], float | None] = lambda cell: None  # Reads what is no plain number, such as -inf.


@dataclass(frozen=True)
class Table:
    """The rows that are not blank, with each cell trimmed. `head` holds the first few thousand."""

    path: Path
    head: list[Row]
    rows: Callable[[], Iterator[Row]]
    separator: str = ","
    text: TextFile | None = None  # Without one, rows are counted as entries, not as lines.

    @classmethod
    def of_records(
        cls, path: Path, headings: Sequence[str], records: Callable[[], Iterable[Sequence[object]]]
    ) -> "Table":
        def rows() -> Iterator[Row]:
            yield Row(0, list(headings))
            for number, record in enumerate(records(), start=1):
                yield Row(number, ["" if value is None else str(value).strip() for value in record])

        return cls(path, list(itertools.islice(rows(), _HEAD_LINES)), rows)

    def place(self, row: Row) -> str:
        return f"{self.path}, {'line' if self.text else 'entry'} {row.line}" if row.line else str(self.path)

    def error(self, row: Row, cause: str) -> ValueError:
        return ValueError(f"{self.place(row)}: {cause}.")

    def chunks_after(self, line: int) -> Iterator[list[Row]]:
        rows = (row for row in self.rows() if row.line > line and not is_comment(row))
        while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
            yield chunk

    def all_numbers_after(self, line: int) -> Floats | None:
        """The quick way for a large file: None unless every cell after `line` is a bare, finite number."""
        if self.text is None or self.separator == ";":
            return None
        with self.text.open() as file, warnings.catch_warnings(action="ignore"):
            try:
                values = np.loadtxt(file, delimiter=self.separator.strip(_SPACES) or None, skiprows=line, ndmin=2)
            except ValueError:
                return None
        return values if values.size and np.isfinite(values).all() else None

    def numbers(self, rows: Sequence[Row], columns: Mapping[int, Column], lenient: bool = False) -> Floats:
        """Shape (rows, columns), in our units. If `lenient`, a cell that holds no number gives NaN."""
        for row in () if lenient else rows:
            if any(cell.lower().rstrip(":") in _SUMMARIES for cell in row.cells):
                raise self.error(row, "this looks like a summary of the other rows; remove it, or rename it")
        cells, mark = [row.cell(index) for row in rows for index in columns], "," if self.separator == ";" else "."
        if (plain := numbers.read_plainly(cells, mark)) is not None:
            return np.asarray(plain.reshape(len(rows), -1) * [column.factor for column in columns.values()])
        places, parts = list(itertools.product(rows, columns.values())), list(map(numbers.split_unit, cells))
        clear = [
            part[0]
            for part, (_, column) in zip(parts, places, strict=True)
            if part and (column.is_small or not numbers.could_have_thousands(part[0]))
        ]
        notation, values = numbers.Notation(clear, mark), []
        for cell, part, (row, column) in zip(cells, parts, places, strict=True):
            if part and (factor := column.units(part[1]) if part[1] else column.factor):
                try:
                    values.append(factor * notation.read(part[0], column.is_small))
                except ValueError as readings:
                    advice = "drop the thousands separator, or add a fourth decimal"
                    raise self.error(row, f"in {column.name}, {cell!r} could mean {readings}; {advice}") from None
            elif (value := column.special(cell)) is not None or lenient:
                values.append(np.nan if value is None else value)
            else:
                found = f"{cell[:40]!r} is not a plain number" if cell else "the value is missing"
                raise self.error(row, f"in {column.name}, {found}; write it like 1234.5 or 1e-4")
        return np.reshape(values, (len(rows), len(columns)))


def is_comment(row: Row) -> bool:
    """A site may be named #1, and a cell may hold #N/A, so a row with numbers is no comment unless it starts `# `."""
    return row.cells[0].startswith("#") and (not any(map(is_number, row.cells[1:])) or row.cells[0][1:2] in ("", " "))


def read_table(text: TextFile) -> Table:
    def rows(separator: str, most_lines: int | None = None) -> Iterator[Row]:
        with text.open() as file:
            lines = (_tidy(line, separator) for line in itertools.islice(file, most_lines))
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            try:
                for cells in reader:
                    if any(trimmed := [cell.strip() for cell in cells]):
                        yield Row(reader.line_num, trimmed)
            except csv.Error as error:
                raise ValueError(f"{text.path}, line {reader.line_num}: this is not a table ({error}).") from error

    heads = {separator: list(rows(separator, _HEAD_LINES)) for separator in _SEPARATORS}
    best = max(heads, key=lambda separator: _fit(heads[separator], separator))  # The first of equals.
    if not any(re.search(r"\d", cell) for row in heads[best] for cell in row.cells):
        raise ValueError(f"{text.path}: found no rows of numbers.")
    return Table(text.path, heads[best], lambda: rows(best), best, text)


def _tidy(line: str, separator: str) -> str:
    if not line.isascii():
        line = (
            unicodedata.normalize("NFKC", line)
            .replace("\N{MINUS SIGN}", "-")
            .replace("\N{ZERO WIDTH SPACE}", "")
            .lstrip("\ufeff")
        )
    if separator == _SPACES:  # A unit stays with its name: x (m).
        return re.sub(r"[ \t]+(?=[(\[])", "", line).replace("\t", " ").strip()
    return line.rstrip("\x1a")


def _fit(rows: list[Row], separator: str) -> tuple[bool, int, int]:
    """Whether the separator yields rows of several numbers and no run-together ones, and how many such rows."""
    numeric = [
        row.cells
        for row in rows
        if sum(is_number(cell) or (separator != _SPACES and is_value(cell)) for cell in row.cells) >= 2
    ]
    # Split at commas, `1,5 2,5` gives the cell `5 2`.
    is_clean = not any(
        re.fullmatch(r"[-+\d.eE]*\d[ \t;|]+[-+]?\d[-+\d.eE \t;|]*", cell) for cells in numeric for cell in cells
    )
    regular = max(Counter(map(len, numeric)).values(), default=0) if separator in ", " else len(numeric)
    # A table may hold its numbers inside text, as in POINT (9.3 47.2). Then only its first row shows the separator.
    is_split = not numeric and bool(rows) and len(rows[0].cells) > 1
    return bool(numeric) and (is_clean or separator in ";\t|"), regular, is_split
