"""Tables of numbers as people save them: any usual separator, decimal commas, titles and blank rows."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dmimo_gym.options.readers.text import read_text

MAX_LINES = 5000

_SPACES = " "
_SEPARATORS = (";", "\t", "|", ",", _SPACES)  # In order of trust: a comma may be a decimal one.
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_SUMMARIES = ("total", "totals", "sum", "subtotal", "grand total", "mean", "average")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """The rows that are not blank, with each cell trimmed."""

    path: Path
    separator: str
    rows: list[Row]

    def error(self, row: Row, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {row.line}: {cause}.")

    def numbers(self, rows: list[Row], columns: dict[int, str], small: Collection[str] = ()) -> list[list[float]]:
        """The numbers in the named `columns` of each row. Those named in `small` cannot reach a thousand."""
        for row in rows:
            if any(cell.lower().rstrip(":") in _SUMMARIES for cell in row.cells):
                raise self.error(row, "this looks like a summary of the other rows; remove it, or rename it")
        cells = [
            (row, name, row.cells[index] if index < len(row.cells) else "")
            for row in rows
            for index, name in columns.items()
        ]
        for row, name, cell in cells:
            if not is_number(cell):
                found = f"{cell[:40]!r} is not a plain number" if cell else "the value is missing"
                raise self.error(row, f"in {name}, {found}; write it like 1234.5 or 1e-4")
        doubtful = [name not in small and _GROUPED.fullmatch(cell) for _, name, cell in cells]
        plain = "".join(cell for (_, _, cell), doubt in zip(cells, doubtful, strict=True) if not doubt)
        # Other numbers show which mark is the decimal one. Failing that, semicolons go with decimal commas.
        decimal_marks = set(plain) & {".", ","} or {"," if self.separator == ";" else "."}
        for (row, name, cell), match in zip(cells, doubtful, strict=True):
            if match and decimal_marks != {match[1]}:
                readings = f"{cell.replace(match[1], '')} or {float(cell.replace(',', '.')):g}"
                raise self.error(
                    row,
                    f"in {name}, {cell!r} could mean {readings}; drop the thousands separator, or add a fourth decimal",
                )
        values = [float(cell.replace(",", ".")) for _, _, cell in cells]
        return [values[start : start + len(columns)] for start in range(0, len(values), len(columns))]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_comment(row: Row) -> bool:
    """A site may be named #1, and a cell may hold #N/A, so a row with numbers is no comment unless it starts `# `."""
    return row.cells[0].startswith("#") and (not any(map(is_number, row.cells[1:])) or row.cells[0][1:2] in ("", " "))


def read_table(path: Path) -> Table:
    text = (
        unicodedata.normalize("NFKC", read_text(path))
        .replace("\N{MINUS SIGN}", "-")
        .replace("\N{ZERO WIDTH SPACE}", "")
    )
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"{path}: the file has {text.count(chr(10)):,} lines, and the limit is {MAX_LINES:,}.")
    try:
        tables = [Table(path, separator, _split(text, separator)) for separator in _SEPARATORS]
    except csv.Error as error:
        raise ValueError(f"{path}: this is not a table ({error}).") from error
    best = max(tables, key=_fit)  # The first of equals.
    if not any(is_number(cell) for row in best.rows for cell in row.cells):
        raise ValueError(f"{path}: found no rows of numbers.")
    return best


def _split(text: str, separator: str) -> list[Row]:
    if separator == _SPACES:
        text = re.sub(r"[ \t]+(?=[(\[])", "", text).replace("\t", " ")  # A unit stays with its name: x (m).
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _fit(table: Table) -> tuple[bool, int]:
    """Whether the separator yields rows of several numbers and no run-together ones, and how many such rows."""
    numeric = [row.cells for row in table.rows if sum(map(is_number, row.cells)) >= 2]
    widths = Counter(map(len, numeric))
    # Split at commas, `1,5 2,5` gives the cell `5 2`.
    is_clean = not any(
        re.fullmatch(r"[-+\d.eE]*\d[ \t;|]+[-+]?\d[-+\d.eE \t;|]*", cell) for cells in numeric for cell in cells
    )
    return bool(numeric) and (is_clean or table.separator in ";\t|"), max(
        widths.values(), default=0
    ) if table.separator in ", " else len(numeric)
