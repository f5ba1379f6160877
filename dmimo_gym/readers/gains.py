"""A matrix of mean gains in dB, users by stations, from a file in any usual unit and order."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.checks import MOST_SITES, NO_PATH_DB
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.numbers import infinity, is_number, is_value
from dmimo_gym.readers.formats.source import Source, source_of
from dmimo_gym.readers.formats.table import Column, Row, Table, named_columns, read_table
from dmimo_gym.readers.formats.text import Limit, TextFile
from dmimo_gym.readers.headings import STATION_WORDS, USER_WORDS, units_of, with_unit_row, words

_UNITS = {
    "db": "gains in dB",
    "loss_db": "path losses in dB",
    "linear": "linear gains",
    "over_noise_db": "gains over the noise in dB",
}
_TABLE = Limit(16 * 2**20, 200_000)
_USUAL_NAME = r"gain|loss|beta|fading|attenuation|rsrp|snr|^(pl|lsf|g)(_?db|_lin\w*)?$"
_NEUTRAL_NAME = r"|arr_\d+|data|matrix|values?"
_MOST_ENTRIES = MOST_SITES["users"] * MOST_SITES["stations"]
# No radio link gains more than the first, and few gain more than the second, even over the noise.
_SURELY_LOSS_DB, _MAYBE_LOSS_DB = 60.0, 40.0

_BROKEN = re.compile(r"[-+]?nan|n/a|#\D.*", re.IGNORECASE)
_ID_WORDS = frozenset(("id", "ids", "index", "idx", "name", "unnamed", "no", "number"))
_NOT_GAINS = frozenset(("x", "y", "z", "lat", "lon", "latitude", "longitude", "height", "distance", "dist", "d", "los"))
_GAIN_WORDS = re.compile(r"gain|loss|beta|attenuation|rsrp|rssi|power|snr|^pl\b|db", re.IGNORECASE)
_VALUE_WORDS = ("gain", "gain_db", "loss_db")  # In the hint columns.
_MOST_LINKS, _WIDEST_LIST, _ROOM_FOR_LABELS = MOST_SITES["users"] * MOST_SITES["stations"], 12, 8
_OTHER = {"user": "station", "station": "user"}


class Gains(NamedTuple):
    """What a file holds. Only the scenario knows the noise."""

    matrix_db: Floats
    is_over_noise: bool
    source: Source
    is_called_over_noise: bool  # By its name or its headings, where no hint gives the unit.


def read_gains(value: Any) -> Gains:
    source = source_of("gain_db", value, ("name", "unit", "axes", "columns"))
    if source.path is None or holds_arrays(source):
        table = _from_arrays(source)
    else:
        table = read_gain_table(source, read_table(TextFile(source.path, _TABLE)))
    matrix, unit = _oriented(source, table), source.choice("unit", _UNITS) or _unit(source, table)
    if missing := int(np.isnan(matrix).sum()):
        source.doubt(f"{missing} of the {matrix.size} links are not listed, and were given no path")
    if unit == "linear":
        if np.any(matrix < 0):
            raise source.error("linear gains cannot be negative")
        with np.errstate(divide="ignore"):
            matrix = 10 * np.log10(matrix)
    elif unit == "loss_db":
        matrix = -matrix
    if np.any(matrix > -NO_PATH_DB):
        raise source.error(
            f"it holds a gain of {np.nanmax(matrix):g} dB; if the values are not in dB, "
            f"give {source.hint(unit='linear')}"
        )
    source.note(f"{_UNITS[unit]}, for {matrix.shape[0]} users by {matrix.shape[1]} stations")
    is_called = "unit" not in source.hints and bool(re.search("over noise|snr", " ".join(words(table.description))))
    return Gains(np.fmax(matrix, NO_PATH_DB), unit == "over_noise_db", source, is_called)


class GainTable(NamedTuple):
    values: Floats  # NaN where a list has no such link.
    rows_are: str | None  # "user" or "station", where the labels tell.
    description: str  # The title and the headings, which may tell the unit.
    is_list: bool = False  # Then its labels decide, whatever the order of its columns.


def _from_arrays(source: Source) -> GainTable:
    file = ArrayFile(source)
    name = file.choose(lambda shape: len(shape) in (1, 2) and math.prod(shape) > 1, _USUAL_NAME, "gains")
    if (
        "name" not in source.hints
        and not re.search(_USUAL_NAME, name.rpartition("/")[2], re.IGNORECASE)
        and not re.fullmatch(_NEUTRAL_NAME, name)
    ):
        if len(file.shapes) > 1:
            raise source.error(
                f"none of its arrays is named like gains: {file.listing()}; if {name} is them, "
                f"give {source.hint(name=name)}"
            )
        source.doubt(f"its one array, {name}, is not named like gains; {source.hint(name=name)}, confirms it")
    values = file.load(name, _MOST_ENTRIES)
    values = np.atleast_2d(values.squeeze() if values.ndim > 2 else values)
    if values.ndim != 2 or values.dtype.kind == "c" or not 0 < values.size <= _MOST_ENTRIES:
        limit = "up to {users} users by {stations} stations".format(**MOST_SITES)
        raise source.error(
            f"expected a real matrix of {limit}, and found {values.dtype} {values.shape}; a "
            "recording belongs in channels"
        )
    if "columns" in source.hints:
        return read_gain_table(source, Table.of_records(source.path or Path(source.option), [], values.tolist))
    if np.isnan(values).any():
        raise source.error(
            f"the entry {tuple(np.argwhere(np.isnan(values))[0].tolist())} is NaN; write -inf for a link with no path"
        )
    return GainTable(np.array(values, np.float64), None, name)


def _oriented(source: Source, table: GainTable) -> Floats:
    axes, (rows, columns) = source.axes(("user", "station")), table.values.shape
    if axes and len(set(axes)) < len(axes):
        raise source.error("axes names each of user and station once")
    if axes and len(axes) == 1:  # The other axis has the length one.
        if min(rows, columns) > 1:
            raise source.error(f"axes names one axis, and the matrix has the shape {table.values.shape}")
        return table.values.reshape((-1, 1) if axes == ["user"] else (1, -1))
    if axes is None and table.rows_are is None and rows > columns:
        source.doubt(
            f"it was read as {rows} users and {columns} stations; if its rows are the stations, give "
            f"{source.hint(axes='station,user')}"
        )
    return (
        table.values.T
        if (axes[0] if axes and not table.is_list else table.rows_are or (axes or ["user"])[0]) == "station"
        else table.values
    )


def _unit(source: Source, table: GainTable) -> str:
    """From what the file calls its values, where they agree with that. Otherwise dB, unless they cannot be."""
    values, called = table.values[np.isfinite(table.values)], " ".join(words(table.description))
    if not values.size:
        raise source.error("no link has a path")
    is_positive, is_in_db = values.min() >= 0 and values.max() > 0, re.search(r"db\b|\bd b", called)
    is_linear, is_loss = re.search(r"\blin(ear)?\b", called), re.search(r"loss|attenuation|\bpl\b|\bpld", called)
    if re.search(r"dbm|rsrp|rssi", table.description, re.IGNORECASE):
        source.doubt(
            "its values seem to be received powers; they were read as gains, so they should "
            "not include the transmit power"
        )
    if is_positive and is_linear and not is_loss:
        return "linear"
    if is_positive and is_loss and not is_linear and (is_in_db or 10 < values.min() <= values.max() < 400):
        return "loss_db"
    if is_positive and not is_in_db and values.max() < 0.01:
        raise source.error(
            "every link would be at 0 dB; if these are linear gains, give "
            f"{source.hint(unit='linear')}, or else unit=db"
        )
    if values.min() > _MAYBE_LOSS_DB and np.median(values) > _SURELY_LOSS_DB and "gain" not in called:
        raise source.error(
            f"these would be gains of +{values.min():g} dB and more; if they are path losses, give "
            f"{source.hint(unit='loss_db')}, or else unit=db"
        )
    if values.min() > _MAYBE_LOSS_DB:
        source.doubt(
            f"it was read as gains of +{values.min():g} dB and more; for path losses, give "
            f"{source.hint(unit='loss_db')}"
        )
    elif is_positive and not is_in_db and (values.max() <= 1 or values.max() > 300 * values[values > 0].min()):
        source.doubt(f"it was read in dB, but looks linear; if so, give {source.hint(unit='linear')}")
    return "db"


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
        [] if header is None else ["", *header.cells] if width - len(header.cells) == 1 else header.cells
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
    by_rows = _owner([row.cells[0] for row in body] if labels else [])
    by_columns = _owner([headings[i] for i in indices if i < len(headings)])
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
