"""A trace's columns, from a table or from arrays. Their meaning comes from the hint, or else from the headings."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.readers import headings
from dmimo_gym.readers.formats.arrays import ArrayFile
from dmimo_gym.readers.formats.numbers import is_number, is_value
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import Column, Row, Table, counts_its_columns, named_columns
from dmimo_gym.readers.headings import SECONDS, Heading, Quantity, factor_in, recognise

MOST_PACKETS, _MOST_COLUMNS = 10_000_000, 32
# The words of the hint, each with its meaning and the factor to our unit. The last four make the trace a log.
WORDS = {"time": ("time", 1.0), "gap": ("gap", 1.0), "user": ("user", 1.0), "bytes": ("size", 1.0)}
WORDS |= {"bits": ("size", 1 / 8), "kbps": ("rate", 1.0), "mbps": ("rate", 1000.0), "total_bytes": ("total", 1.0)}
WORDS |= {"cumulative_bytes": ("counter", 1.0)}
AMOUNTS = ("size", "rate", "total", "counter")
_OF_A_PACKET, _TIMES = "packet pkt frame burst video ip udp", "s, ms, us, ns"
_OF_A_TIME, _OF_A_SIZE = f"{_OF_A_PACKET} arrival relative epoch start send stamp", f"{_OF_A_PACKET} payloads total num"
_GAPS = "gap interarrival interarrivaltime iat delta timedelta deltatime dt interval timetonext"
_QUANTITIES = {
    "time": Quantity("time times timestamp timestamps t ts", SECONDS, _TIMES, "", _OF_A_TIME),
    "gap": Quantity(_GAPS, SECONDS, _TIMES, "", _OF_A_PACKET),
    "size": Quantity("size sizes length len bytes payload", headings.bytes_in, "bytes, bits, kB", "", _OF_A_SIZE),
    "rate": Quantity("", headings.kbps_in, "", "rate bitrate datarate throughput load"),
    "user": Quantity("user users ue flow", headings.units_of({"id": 1.0}), "none", "", "index idx number"),
}


class Columns(NamedTuple):
    values: list[Floats | None]  # In the file's order and our units. None for one that is not read.
    meanings: list[str] | None  # None where neither a hint nor headings give them. Then every column is read.
    time_has_unit: bool = False
    names: tuple[str, ...] = ()  # Of the users, where they are text.


def from_arrays(source: Source) -> Columns:
    file = ArrayFile(source)
    found = {heading.meaning: (name, heading) for name in file.shapes if (heading := _heading(name.rpartition("/")[2]))}
    if not source.hints.keys() & {"name", "columns"} and _is_complete(found):
        values = [file.load(name, MOST_PACKETS).ravel() * (each.factor or math.nan) for name, each in found.values()]
        if len(set(map(len, values))) > 1:
            raise source.error(f"its arrays differ in length: {file.listing()}")
        return Columns([*values], list(found), (found.get("time") or found["gap"])[1].has_unit)
    name = file.choose(lambda shape: len(shape) == 2 and min(shape) > 1, "trace|packet|arrival", "packets")
    array = file.load(name, 3 * MOST_PACKETS)
    if (
        array.ndim != 2
        or array.dtype.kind == "c"
        or not 0 < min(array.shape) <= _MOST_COLUMNS
        or max(array.shape) > MOST_PACKETS
    ):
        raise source.error(
            f"expected up to {MOST_PACKETS:,} rows of time, bytes and perhaps user, and found the shape {array.shape}"
        )
    columns = np.asarray(array.T if array.shape[1] <= max(len(array), 3) else array, np.float64)
    if (words := source.columns(WORDS, len(columns))) is None:
        return Columns(list(columns), None)
    meanings, factors = zip(*(WORDS.get(word, ("-", 1.0)) for word in words), strict=True)
    return Columns([column * factor for column, factor in zip(columns, factors, strict=True)], list(meanings))


def from_table(source: Source, table: Table) -> Columns:
    if named := named_columns(source, table, WORDS, texts=["user"]):
        header, found = named.header, {}
        for index, word in ((index, word) for index, word in enumerate(named.names) if word != "-"):
            unit = factor_in(header.cell(index), SECONDS) if word in ("time", "gap") else None
            found[index] = Heading(WORDS[word][0], unit or WORDS[word][1], unit is not None, True)
    else:
        header, found = _find_header(source, table)
    data = next((row for row in table.head if row.line > header.line and not row.is_comment), None)
    if data is None:
        raise table.error(header, "no packets follow the header")
    width = len(header.cells) if found and header.cells else len(named.names) if named else len(data.cells)
    indices = list(found) or [index for index, cell in enumerate(data.cells) if cell]
    columns = {index: _column(header, index, found.get(index)) for index in indices}
    users = [
        index for index in indices if (found[index].meaning == "user" if found else index == 2 == len(indices) - 1)
    ]
    if not found and (len(indices) > 3 or not all(is_value(data.cells[index]) for index in set(indices) - set(users))):
        raise table.error(data, f"it has no headings for its {len(indices)} columns; {_ask(source, data.cells)}")
    ids: dict[str, str] = {}
    if (plain := table.all_numbers_after(header.line)) is not None and plain.shape[1] == width:
        values = plain[:, indices] * [column.factor for column in columns.values()]
    else:
        values = np.concatenate(
            [_numbers(table, rows, columns, users, width, ids) for rows in table.chunks_after(header.line)]
        )
    if not found:
        return Columns(list(values.T), None, names=tuple(ids))
    by_index = dict(zip(indices, values.T, strict=True))
    meanings = [found[index].meaning if index in found else "-" for index in range(width)]
    has_unit = any(each.has_unit for each in found.values() if each.meaning in ("time", "gap"))
    return Columns([by_index.get(index) for index in range(width)], meanings, has_unit, tuple(ids))


def _column(header: Row, index: int, heading: Heading | None) -> Column:
    name = repr(cell) if heading and (cell := header.cell(index).strip()) else f"column {index + 1}"
    if heading is None or heading.meaning not in _QUANTITIES:
        return Column(name, is_small=index == 0 and heading is None)
    return Column(
        name,
        heading.factor or 1.0,
        _QUANTITIES[heading.meaning].units,
        heading.meaning not in AMOUNTS or heading.factor == 1000,
    )


def _numbers(
    table: Table, rows: list[Row], columns: dict[int, Column], users: list[int], width: int, ids: dict[str, str]
) -> Floats:
    """Users with names are numbered as they first appear, in `ids`, and after any that have numbers."""
    for row in rows:
        if any(row.cells[width:]):
            raise table.error(
                row, f"it has {len(row.cells)} values, not {width}; with decimal commas, separate by semicolons"
            )
        for index in (index for index in users if row.cell(index) and not is_number(row.cells[index])):
            row.cells[index] = ids.setdefault(row.cells[index], str(10**12 + len(ids)))
    return table.numbers(rows, columns)


def _ask(source: Source, cells: Sequence[str]) -> str:
    words = iter(("time", "bytes"))
    example = ",".join(next(words, "-") if is_value(cell) else "-" for cell in cells[:_MOST_COLUMNS])
    return f"say what each is ({', '.join(WORDS)}, or - to leave it out), such as with {source.hint(columns=example)}"


def _is_complete(meanings: Collection[str]) -> bool:
    return any(each in meanings for each in AMOUNTS) and ("time" in meanings or "gap" in meanings)


def _heading(cell: str) -> Heading | None:
    if cell.lower() in WORDS:
        return Heading(*WORDS[cell.lower()], has_unit=False, is_exact=True)
    return recognise(cell, _QUANTITIES)


def _find_header(source: Source, table: Table) -> tuple[Row, dict[int, Heading]]:
    """The row that names a time and an amount, with any row of units under it, and its columns. Or no columns."""
    data = next((row for row in table.head if sum(map(is_value, row.cells)) > 1 and not row.is_comment), None)
    if data is None:
        raise table.error(table.head[0], "expected rows with a time and a size")
    above = [row for row in table.head if row.line < data.line]
    for row, following in reversed(list(zip(above, [*above[1:], None], strict=False))):
        is_blank = following is not None and not any(cell.strip("- ") for cell in following.cells)
        plain = Row(following.line, row.cells) if following and is_blank else row
        for header in (headings.with_unit_row(row, following) or plain, plain):
            if _is_complete([each.meaning for cell in header.cells if (each := _heading(cell))]):
                return header, _columns_under(source, table, header)
    if above and len((last := above[-1]).cells) == len(data.cells):
        cause = f"the headings {', '.join(repr(cell[:20]) for cell in last.cells[:8])} give no time and size"
        known = [each.meaning if (each := _heading(cell)) else None for cell in last.cells]
        if not last.is_comment or any(
            a not in (None, b) for a, b in zip(known, ("time", "size", "user"), strict=False)
        ):
            raise table.error(last, f"{cause}; {_ask(source, data.cells)}")
        if any(known):
            source.doubt(f"{cause}, so they were taken for a comment; {_ask(source, data.cells)}")
    if counts_its_columns(data) and data.cells[0] == "":
        raise table.error(data, f"its columns have only numbers as headings; {_ask(source, ['', *data.cells[1:]])}")
    return Row(data.line - (not counts_its_columns(data)), []), {}


def _columns_under(source: Source, table: Table, header: Row) -> dict[int, Heading]:
    found: dict[str, tuple[int, Heading]] = {}
    for index, heading in ((index, each) for index, cell in enumerate(header.cells) if (each := _heading(cell))):
        if heading.factor is None:
            usual = _QUANTITIES[heading.meaning].usual_units
            raise table.error(header, f"the unit of {header.cells[index]!r} is unknown; use {usual}")
        found.setdefault(heading.meaning, (index, heading))
    kept = [next(each for each in kinds if each in found) for kinds in (("time", "gap"), AMOUNTS)]
    used = dict(pair for meaning, pair in found.items() if meaning in (*kept, "user"))
    if unused := [repr(cell[:40]) for index, cell in enumerate(header.cells) if cell and index not in used]:
        source.note(f"unused: {', '.join(unused)}")
    return used
