"""Tables as people save them: any usual separator, titles, comments and blank rows. Large ones are streamed."""

import csv
import dataclasses
import itertools
import json
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.readers.formats.numbers import (
    LARGEST,
    Notation,
    could_have_thousands,
    is_number,
    is_value,
    read_plainly,
    split_unit,
)
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.text import TextFile

T = TypeVar("T")
_HEAD_LINES, _HEAD_CELLS, _CHUNK_ROWS = 5000, 20_000, 20_000
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 30_000  # From which the separator is told.
_SPACES = " "
_SEPARATORS = (";", "\t", "|", ",", _SPACES)  # In order of trust: a comma may be a decimal one.
_SUMMARIES = ("total", "totals", "sum", "subtotal", "grand total", "mean", "average")
POINT = "geometry"
_DEGREES = ("CRS84", "4326", "4258", "4269")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False  # Its text is one cell, unless it stands above the data and fits the columns.

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def title(self, index: int) -> str:
        """Of a header: what a message calls this column."""
        return repr(self.cell(index).strip()) if self.cell(index).strip() else f"column {index + 1}"


class Column(NamedTuple):
    """How to read one."""

    name: str
    factor: float = 1.0  # From the heading's unit to ours.
    units: Callable[[str], float | None] = lambda unit: None  # The same, for a unit in a cell.
    is_small: bool = False  # It cannot reach a thousand, so its marks are decimal ones.
    special: Callable[[str], float | None] = lambda cell: None  # Reads what is no plain number, such as -inf.
    example: str = "1234.5 or 1e-4"


@dataclass(frozen=True)
class Table:
    """The rows that are not blank, with each cell trimmed. `head` holds the first few thousand."""

    path: Path | str
    head: list[Row]
    rows: Callable[[], Iterator[Row]]
    separator: str = ","
    text: TextFile | None = None  # Without one, rows are counted as entries, not as lines.
    has_geometry: bool = False  # It is GeoJSON, whose geometry is the position whatever the other columns say.

    @classmethod
    def of_records(
        cls, path: Path | str, headings: Sequence[str], records: Callable[[], Iterable[Sequence[object]]]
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
        rows = (row for row in self.rows() if row.line > line and not row.is_comment)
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
        return values if values.size and np.all(np.abs(values) < LARGEST) else None

    def numbers(self, rows: Sequence[Row], columns: Mapping[int, Column], lenient: bool = False) -> Floats:
        """Shape (rows, columns), in our units. If `lenient`, a cell that holds no number gives NaN."""
        for row in () if lenient else rows:
            if any(cell.lower().rstrip(":") in _SUMMARIES for cell in row.cells):
                raise self.error(row, "this looks like a summary of the other rows; remove it, or rename it")
        cells, mark = [row.cell(index) for row in rows for index in columns], "," if self.separator == ";" else "."
        if (plain := read_plainly(cells, mark)) is not None:
            return np.asarray(plain.reshape(len(rows), -1) * [column.factor for column in columns.values()])
        places, parts = list(itertools.product(rows, columns.values())), list(map(split_unit, cells))
        clear = [
            part[0]
            for part, (_, column) in zip(parts, places, strict=True)
            if part and (column.is_small or not could_have_thousands(part[0]))
        ]
        notation, values = Notation(clear, mark), []
        for cell, part, (row, column) in zip(cells, parts, places, strict=True):
            if part and (factor := column.units(part[1]) if part[1] else column.factor):
                try:
                    values.append(factor * notation.read(part[0], column.is_small))
                except ValueError as readings:
                    advice = "drop the thousands separator, or add a fourth decimal"
                    raise self.error(row, f"in {column.name}, {cell!r} could mean {readings}; {advice}") from None
                if not abs(values[-1]) < LARGEST:
                    raise self.error(row, f"in {column.name}, {cell[:40]!r} is too large to be meant")
            elif (value := column.special(cell)) is not None or lenient:
                values.append(np.nan if value is None else value)
            else:
                found = f"{cell[:40]!r} is not a plain number" if cell else "the value is missing"
                advice = f"write it like {column.example}, or leave the column out with the hint columns"
                raise self.error(row, f"in {column.name}, {found}; {advice}")
        return np.reshape(values, (len(rows), len(columns)))


class NamedColumns(NamedTuple):
    names: list[str]
    header: Row  # The file's own, which may give units. Its line is the last one before the data.


def named_columns(
    source: Source, table: Table, known: Collection[str], texts: Collection[str] = ()
) -> NamedColumns | None:
    """What the hint `columns` says, if it is given. The columns that are named in `texts` need not hold numbers."""
    body = [row for row in table.head if not row.is_comment and any(map(is_value, row.cells))]
    if "columns" not in source.hints or not body:
        return None
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    used = max(index + 1 for row in body for index, cell in enumerate(row.cells[:width]) if cell or index == 0)
    given = source.hints["columns"]  # A separator at the end of each line adds an empty column, which may be named.
    count = len(given if isinstance(given, list | tuple) else str(given).split(","))
    names = source.columns(known, count if used <= count <= width else used) or []
    numeric = [index for index, name in enumerate(names) if name not in ("-", *texts)]
    data = (row for row in body if sum(map(bool, row.cells)) > 1 or len(names) == 1)
    first = next((row for row in data if any(is_value(row.cell(index)) for index in numeric)), body[0])
    if first is table.head[0] and counts_its_columns(first):
        source.note("its first row numbers the columns, as pandas does, and was left out")
        return NamedColumns(names, Row(first.line, []))
    above = [row for row in table.head if row.line < first.line and len(row.cells) >= len(names)]
    cells = [" ".join(row.cell(index) for row in above[-2:]) for index in range(len(names))]
    return NamedColumns(names, Row(first.line - 1, cells))


def counts_its_columns(row: Row) -> bool:
    """Whether it could be the header that pandas writes for columns without names."""
    cells = row.cells[row.cells[0] == "" :]
    return len(cells) > 1 and cells == list(map(str, range(len(cells))))


def read_table(text: TextFile) -> Table:
    def rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
        comments: list[str] = []

        def prepared(line: str) -> str:
            """A comment may hold a lone quote, so the CSV reader must not see it."""
            if _is_comment(line := _tidy(line, separator)):
                comments.append(line.strip())
                return ""
            return line

        reader = csv.reader(map(prepared, lines), delimiter=separator, skipinitialspace=True)
        try:
            for cells in reader:
                if any(trimmed := [cell.strip() for cell in cells]):
                    yield Row(reader.line_num, trimmed)
                elif comments:
                    yield Row(reader.line_num, comments[-1:], is_comment=True)
                comments.clear()
        except csv.Error as error:
            raise ValueError(f"{text.path}, line {reader.line_num}: this is not a table ({error}).") from error

    def all_rows() -> Iterator[Row]:
        with text.open() as file:
            yield from rows(file, best)

    with text.open() as file:
        plain = (line[:_SAMPLE_CHARACTERS] for line in file if line.strip(" \t\n,;") and not _is_comment(line))
        sample = _first(itertools.islice(plain, _SAMPLE_LINES), len, _SAMPLE_CHARACTERS)
    best = max(_SEPARATORS, key=lambda each: _fit(list(rows(sample, each)), each))  # The first of equals.
    head = _first(itertools.islice(all_rows(), _HEAD_LINES), lambda row: len(row.cells), _HEAD_CELLS)
    data = [row for row in head if not row.is_comment and re.search(r"\d", "".join(row.cells))]
    if not data:
        raise ValueError(f"{text.path}: found no rows of numbers.")
    head = [_as_header(row, data, best) if row.is_comment else row for row in head]
    return Table(text.path, head, all_rows, best, text)


def _first(items: Iterable[T], size_of: Callable[[T], int], budget: int) -> list[T]:
    """As many as fit the budget, but at least three."""
    taken: list[T] = []
    for item in items:
        taken.append(item)
        if (budget := budget - size_of(item)) < 0 and len(taken) > 2:
            break
    return taken


def _is_comment(line: str) -> bool:
    """A site may be named #1, and a cell may hold #N/A. So with numbers in it, a line needs a space after its sign."""
    if not (match := re.match(r'\s*"?[#%]+(.?)', line)):
        return False
    return match[1] in ("", " ") or not any(map(is_number, re.split(r"\s*[,;|\s]\s*", line.strip())[1:]))


def _as_header(comment: Row, data: list[Row], separator: str) -> Row:
    """With a cell for each column, if its text can be split so. np.savetxt may split it otherwise than the data."""
    text, last = comment.cells[0].lstrip('"#% '), data[-1].cells
    widths = {len(last), max(index + 1 for index, cell in enumerate(last) if cell)}
    is_numbered = all(row.cells[0] == str(index + (data[0].cells[0] == "1")) for index, row in enumerate(data[:20]))
    for candidate, each in itertools.product((text.partition(":")[2], text), (separator, *_SEPARATORS)):
        cells = [cell.strip(' "') for cell in _tidy(candidate, each).split(each) if cell or each != _SPACES]
        if len(cells) in widths and len(cells) > 1:
            return comment._replace(cells=cells)
    names = _tidy(text, _SPACES).split()  # The sign may itself head a column of row numbers.
    return comment._replace(cells=["#", *names] if is_numbered and len(names) + 1 in widths else [text])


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


def is_json(text: TextFile) -> bool:
    return text.read(1000).lstrip().replace(" ", "").replace("\n", "").startswith(("{", "[{"))


def read_json_table(text: TextFile) -> Table:
    """A feature's point is in the column `geometry`, as well-known text."""
    try:
        content = json.loads(text.read())
        features = content if isinstance(content, list) else content.get("features", [content])
        system = (
            "" if isinstance(content, list) else ((content.get("crs") or {}).get("properties") or {}).get("name", "")
        )
        records = [_record(feature) for feature in features]
        headings = list(dict.fromkeys(key for record in records for key in record.keys()))  # noqa: SIM118
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{text.path}: this is not valid JSON ({error}).") from error
    except (AttributeError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"{text.path}: expected GeoJSON with points, or a list of records.") from error
    if system and not str(system).endswith(_DEGREES):
        raise ValueError(
            f"{text.path}: its coordinates are in {system}. Export it in WGS 84 (EPSG:4326), as GeoJSON requires."
        )

    def rows() -> Iterator[list[Any]]:
        return ([record.get(key) for key in headings] for record in records)

    has_geometry = any(record is not feature for record, feature in zip(records, features, strict=True))
    return dataclasses.replace(Table.of_records(text.path, headings, rows), has_geometry=has_geometry)


def _record(feature: dict[str, Any]) -> dict[str, Any]:
    if POINT not in feature and "coordinates" not in feature:
        return feature
    geometry = feature.get(POINT, feature) or {}
    kind, point = geometry.get("type", ""), geometry.get("coordinates", [])
    if kind == "MultiPoint" and len(point) == 1:
        kind, point = "Point", point[0]
    if kind != "Point":
        return (feature.get("properties") or {}) | {POINT: kind}
    height = {"height": point[2]} if len(point) > 2 and point[2] else {}
    return height | (feature.get("properties") or {}) | {POINT: f"POINT ({point[0]!r} {point[1]!r})"}
