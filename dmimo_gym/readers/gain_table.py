"""A table of gains: a matrix with or without labels, or a list of links."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.checks import MOST_SITES
from dmimo_gym.readers.formats.numbers import infinity, is_number, is_value
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import Column, Row, Table, named_columns
from dmimo_gym.readers.headings import STATION_WORDS, USER_WORDS, units_of, with_unit_row, words

_BROKEN = re.compile(r"[-+]?nan|n/a|#\D.*", re.IGNORECASE)
_ID_WORDS = frozenset(("id", "ids", "index", "idx", "name", "unnamed", "no", "number"))
_NOT_GAINS = frozenset(("x", "y", "z", "lat", "lon", "latitude", "longitude", "height", "distance", "dist", "d", "los"))
_GAIN_WORDS = re.compile(r"gain|loss|beta|attenuation|rsrp|rssi|power|snr|^pl\b|db", re.IGNORECASE)
_VALUE_WORDS = ("gain", "gain_db", "loss_db")  # In the hint columns.
_MOST_LINKS, _WIDEST_LIST, _ROOM_FOR_LABELS = MOST_SITES["users"] * MOST_SITES["stations"], 12, 8
_OTHER = {"user": "station", "station": "user"}


class GainTable(NamedTuple):
    values: Floats  # NaN where a list has no such link.
    rows_are: str | None  # "user" or "station", where the labels tell.
    description: str  # The title and the headings, which may tell the unit.
    is_list: bool = False  # Then its labels decide, whatever the order of its columns.


def read_gain_table(source: Source, table: Table) -> GainTable:
    named = named_columns(source, table, ("user", "station", *_VALUE_WORDS), texts=("user", "station"))
    first = next((row for row in table.head if any(map(is_value, row.cells)) and not row.is_comment), None)
    if first is None:
        raise source.error("found no rows of numbers")
    above = [row for row in table.head if row.line < first.line]
    body = _body(source, table, named.header.line if named else first.line - 1, len(table.head[-1].cells))
    description = " ".join(cell for row in above for cell in row.cells)
    if named:
        return _as_named(source, table, named.names, body, description)
    # A comment is a header only if it names users or stations: its words may fit the columns by chance.
    above = [row for row in above if not row.is_comment or sum(bool(_owner([cell])) for cell in row.cells) > 1]
    header = above[-1] if above and sum(map(bool, above[-1].cells)) > 1 else None
    if len(above) > 1 and (joined := with_unit_row(above[-2], above[-1])):
        header = joined
    if links := _as_links(source, table, header, body):
        return links
    _check_size(source, len(body), len(body[-1].cells))
    if header is None and len(body) > 1 and _is_header(source, table, body):
        header, body = body[0], body[1:]
        description += f" {header.cells[0]}"
    width = max(index + 1 for row in body for index, cell in enumerate(row.cells) if cell)
    headings = (
        [] if header is None else [""] * (width - len(header.cells) == 1) + header.cells
    )  # R leaves out the corner.
    labels = _label_columns(source, table, headings, body, width)
    unused = [
        index
        for index, heading in enumerate(headings[:width])
        if index >= labels and _NOT_GAINS & set(words(heading)[:1])
    ]
    if unused:
        source.note(f"unused: {', '.join(repr(headings[index]) for index in unused)}")
    indices = [index for index in range(labels, width) if index not in unused]
    if not indices:
        raise table.error(body[0], "found labels, but no gains")
    by_rows, by_columns = (
        _owner([row.cells[0] for row in body] if labels else []),
        _owner([headings[i] for i in indices if i < len(headings)]),
    )
    by_corner = _owner([re.split(r"[/\\]", headings[0])[0]]) if labels and headings else None
    return GainTable(_values(table, body, indices), by_rows or _OTHER.get(by_columns or "") or by_corner, description)


def _body(source: Source, table: Table, after: int, width: int) -> list[Row]:
    """It reads no further than the largest matrix, or the longest list of links, could reach."""
    most = _MOST_LINKS if width <= _WIDEST_LIST else _MOST_LINKS // width + _ROOM_FOR_LABELS * 4
    rows = list(itertools.islice((row for row in table.rows() if row.line > after and not row.is_comment), 2 * most))
    if not rows:
        raise source.error("found no rows of numbers")
    if len(rows) > most + _ROOM_FOR_LABELS:
        _check_size(source, len(rows), width, "at least ")
    return rows


def _check_size(source: Source, rows: int, columns: int, qualifier: str = "") -> None:
    fewer, more = sorted((rows - _ROOM_FOR_LABELS, columns - _ROOM_FOR_LABELS))
    if fewer > MOST_SITES["users"] or more > MOST_SITES["stations"]:
        limit = "{users} users by {stations} stations".format(**MOST_SITES)
        raise source.error(f"it has {qualifier}{rows:,} by {columns:,} entries, and the limit is {limit}")


def _as_named(source: Source, table: Table, names: list[str], rows: list[Row], description: str) -> GainTable:
    """A list of links if both a user and a station are named, and otherwise a matrix."""
    values, owners = [index for index, name in enumerate(names) if name in _VALUE_WORDS], set(names) & set(_OTHER)
    if not values or (len(owners) == 2 and len(values) > 1):
        raise source.error(
            "columns must be user, station and one gain_db for a list of links, or gain_db for each column of a matrix"
        )
    description = names[values[0]] if names[values[0]] != "gain" else description
    if len(owners) == 2:
        return GainTable(
            _links(source, table, rows, [names.index("user"), names.index("station")], values[0]),
            "user",
            description,
            is_list=True,
        )
    _check_size(source, len(rows), len(values))
    return GainTable(_values(table, rows, values), next(iter(owners), None), description)


def _values(table: Table, rows: Sequence[Row], indices: Sequence[int]) -> Floats:
    columns = {
        index: Column(f"column {index + 1}", 1.0, units_of({"db": 1.0}), is_small=True, special=infinity)
        for index in indices
    }
    return table.numbers(rows, columns)


def _owner(labels: Sequence[str]) -> str | None:
    """Whose labels these are, if all of them say so."""
    for owner, own, other in (("user", USER_WORDS, STATION_WORDS), ("station", STATION_WORDS, USER_WORDS)):
        parts = [set(words(label)) - ({"to", "from"} if len(words(label)) > 1 else set()) for label in labels]
        if parts and all(each & own and not each & other for each in parts):
            return owner
    return None


def _are_ids(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"\d+", cell) for cell in cells) and len(set(cells)) == len(cells)


def _is_whole(cell: str) -> bool:
    """In any spelling: a tool that writes one array of numbers writes its ids as 11.0 or 1.1e+01."""
    return (
        bool(re.fullmatch(r"\d+([.,]\d*)?(e[-+]?\d\d?)?", cell, re.IGNORECASE))
        and float(cell.replace(",", ".")) % 1 == 0
    )


def _are_labels(source: Source, table: Table, row: Row, line: Sequence[str], others: Sequence[str]) -> bool:
    """Whether a first row or column of numbers labels the `others`. Refuses one that could be either."""
    numbers = [
        float(cell.replace(",", ".")) for cell in others if is_number(cell) and cell.count(",") + cell.count(".") < 2
    ]
    if len(line) < 2 or not numbers or not all(map(_is_whole, line)) or len(set(line)) < len(line):
        return False
    if not _are_ids(line):
        return max(numbers) < -20
    ids = list(map(int, line))
    is_counting = ids in (list(range(len(ids))), list(range(1, len(ids) + 1)))
    is_written_otherwise = np.mean([not re.fullmatch(r"[-+]?\d+", cell) for cell in others]) > 0.8
    if max(numbers) < -20 or (is_counting and (is_written_otherwise or min(numbers) > 20 + max(ids))):
        return True
    if is_counting:
        advice = f"say which with {source.hint(columns='-' + ',gain' * (len(row.cells) - 1))}"
        raise table.error(row, f"the first row or column counts upwards, so it could be labels or gains; {advice}")
    if is_written_otherwise and ids == sorted(ids):
        source.doubt(
            f"{', '.join(line[:4])} were read as gains; if they are labels, put the word 'user' in "
            "the corner above the first column"
        )
    return False


def _is_header(source: Source, table: Table, rows: list[Row]) -> bool:
    """Whether the first row holds the ids of the columns."""
    corner, *rest = rows[0].cells
    if not is_value(corner) and not _BROKEN.fullmatch(corner) and _are_ids([cell for cell in rest if cell]):
        # A row's label has a number or a name in it. The corner is empty, or names what the rows or the values are.
        is_like_others = any(re.sub(r"\d", "", row.cells[0]) == re.sub(r"\d", "", corner) for row in rows[1:])
        if not is_like_others and (
            not corner or set(words(corner)) & (USER_WORDS | STATION_WORDS | _ID_WORDS) or _GAIN_WORDS.search(corner)
        ):
            return True
    start = int(not is_value(corner))
    if (
        not start
        and corner == "0"
        and len(rest) > 1
        and _are_ids([row.cells[0] for row in rows[1:]])
        and _are_ids(rest)
    ):
        return _are_labels(source, table, rows[0], rest, [cell for row in rows[1:] for cell in row.cells[1:]])
    others = [cell for row in rows[1:] for cell in row.cells[max(start, len(row.cells) - len(rows[0].cells)) :]]
    return _are_labels(source, table, rows[0], rows[0].cells[start:], others)


def _label_columns(source: Source, table: Table, headings: Sequence[str], rows: list[Row], width: int) -> int:
    """How many columns at the start hold labels."""
    for index in range(width):
        cells, heading = [row.cell(index) for row in rows], headings[index] if index < len(headings) else None
        if not any(is_value(cell) or _BROKEN.fullmatch(cell) for cell in cells):
            continue
        names_rows = heading is not None and (
            not heading or (not re.search(r"[1-9]", heading) and _names_the_rows(heading, headings[index + 1 :]))
        )
        others = [cell for row in rows for cell in row.cells[index + 1 :]]
        if not ((names_rows and _are_ids(cells)) or _are_labels(source, table, rows[0], cells, others)):
            return index
    return width


def _names_the_rows(heading: str, following: Sequence[str]) -> bool:
    own = set(words(heading))
    is_like_the_next = bool(following) and words(following[0])[:1] == words(heading)[:1] and not own & _ID_WORDS
    return not is_like_the_next and bool(own & (USER_WORDS | STATION_WORDS | _ID_WORDS) or _GAIN_WORDS.search(heading))


def _as_links(source: Source, table: Table, header: Row | None, rows: list[Row]) -> GainTable | None:
    """None unless it is a list with one link a row."""
    headings = header.cells if header else []
    owners = [
        None if re.search(r"\d", cell) or set(words(cell)) & _NOT_GAINS or _GAIN_WORDS.search(cell) else _owner([cell])
        for cell in headings
    ]
    if "user" in owners and "station" in owners:
        keys, rows_are = [owners.index("user"), owners.index("station")], "user"
        others = [
            index
            for index, cell in enumerate(headings)
            if cell and not owners[index] and any(is_value(row.cell(index)) for row in rows)
        ]
        values = [index for index in others if _GAIN_WORDS.search(headings[index])] or [
            index for index in others if not _NOT_GAINS & set(words(headings[index]))
        ]
        if len(values) > 1 and "name" not in source.hints:
            raise source.error(
                f"each of {', '.join(repr(headings[i]) for i in values)} could be the gains; choose one with "
                f"{source.hint(name=headings[values[0]])}"
            )
        values = (
            [index for index in others if headings[index] == source.hints["name"]] if "name" in source.hints else values
        )
        if not values:
            raise source.error(f"it lists links, but has no column of gains among {', '.join(map(repr, headings))}")
    else:
        if {len(row.cells) for row in rows} != {3}:
            return None
        pairs, keys, values = [(row.cell(0), row.cell(1)) for row in rows], [0, 1], [2]
        are_ids = all(
            _is_whole(cell) or not (is_value(cell) or _BROKEN.fullmatch(cell)) for pair in pairs for cell in pair
        )
        repeats = [max(Counter(each).values()) for each in zip(*pairs, strict=True)]
        if (
            not are_ids
            or len(set(pairs)) < len(pairs)
            or max(repeats) < 2
            or min(repeats) < 2 < len(rows) / max(repeats)
        ):
            return None
        rows_are = _owner([pair[0] for pair in pairs]) or _OTHER.get(_owner([pair[1] for pair in pairs]) or "") or ""
        if not rows_are and "axes" not in source.hints:
            raise source.error(f"this looks like a list of links; give {source.hint(columns='user,station,gain_db')}")
    matrix = _links(source, table, rows, keys, values[0])
    unused = [repr(cell) for index, cell in enumerate(headings) if cell and index not in (*keys, values[0])]
    source.note(f"a list of {len(rows)} links" + (f"; unused: {', '.join(unused)}" if unused else ""))
    return GainTable(matrix, rows_are or None, headings[values[0]] if len(headings) > values[0] else "", is_list=True)


def _links(source: Source, table: Table, rows: list[Row], keys: list[int], value: int) -> Floats:
    """Users and stations keep the order in which they first appear, or that of their numbers."""
    indices = []
    for key in keys:
        source.doubt_letter_case(labels := list(dict.fromkeys(row.cell(key) for row in rows)))
        if all(map(_is_whole, labels)):
            labels.sort(key=lambda label: float(label.replace(",", ".")))
        order = {label: index for index, label in enumerate(labels)}
        indices.append([order[row.cell(key)] for row in rows])
    _check_size(source, *(shape := (max(indices[0]) + 1, max(indices[1]) + 1)))
    matrix = np.full(shape, np.nan)
    for row, first, second, gain in zip(rows, *indices, _values(table, rows, [value])[:, 0], strict=True):
        if not np.isnan(matrix[first, second]):
            raise table.error(row, f"the link {row.cell(keys[0])}, {row.cell(keys[1])} appears twice")
        matrix[first, second] = gain
    return matrix
