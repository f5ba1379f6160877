"""Points from a table: which column is what, and in which unit."""

import dataclasses
import math
import re
from collections.abc import Iterable
from functools import partial

import numpy as np

from dmimo_gym.arrays import Ints
from dmimo_gym.readers.formats.numbers import is_number, is_value
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import Column, NamedColumns, Row, Table, named_columns
from dmimo_gym.readers.formats.times import DAY_S, clock_seconds, is_month_first, needs_an_order, weekday
from dmimo_gym.readers.headings import (
    LONG_TIMES,
    Quantity,
    factor_in,
    recognise,
    unit_in_brackets,
    units_of,
    with_unit_row,
)
from dmimo_gym.readers.sites.columns import METRES, PLANE, SPHERE, position_quantities
from dmimo_gym.readers.sites.site_file import SURELY_DEGREES, could_be_degrees
from dmimo_gym.readers.tracks.points import MOST_POINTS, Points

_MOVERS = "vehicle person user ue car node track trip device agent taxi cab bus driver pedestrian ped object trajectory"
_LENGTHS = units_of({"m": 1.0, "cm": 0.01, "mm": 0.001, "yd yards": 0.9144, "mi miles": 1609.344})
_QUANTITIES = {
    "time": Quantity(
        "time t timestamp ts datetime timestep",
        LONG_TIMES,
        "s, ms, min, h",
        "",
        "timestep sim utc gps epoch unix local",
    ),
    "date": Quantity("date day weekday", units_of({"index no": 1.0}), "none", "", "utc gps local"),
    "id": Quantity(f"id name {_MOVERS}", units_of({"id name": 1.0}), "none", "", f"{_MOVERS} no number index"),
} | position_quantities(f"{_MOVERS} pos position coord")
_QUANTITIES |= {name: _QUANTITIES[name]._replace(units=lambda unit: METRES(unit) or _LENGTHS(unit)) for name in PLANE}
_WORDS = {"id": "id", "date": "date", "time": "time", "x": "x", "y": "y", "lat": "latitude", "lon": "longitude"}
_GEOLIFE = Row(6, ["latitude", "longitude", "", "", "", "date", "time"])  # In place of its six lines of preamble.
_NO_VALUE = ("", "nan", "na", "n/a", "null", "none")

# For each meaning, its columns. The likeliest comes first.
Found = dict[str, list[int]]


def read_table_points(source: Source, table: Table) -> Points:
    if table.head[0].cell(0).lower().startswith("geolife"):
        table = dataclasses.replace(table, head=[_GEOLIFE, *(row for row in table.head if row.line > _GEOLIFE.line)])
    header, sets = _find_columns(source, table)
    found, is_sumo = sets[0], header.cell(sets[0]["time"][0]).strip() == "timestep_time"
    pair, time = SPHERE if found.keys() >= {*SPHERE} else PLANE, found["time"][0]
    factors = {name: _factor(source, table, header, found[name][0], name) for name in ("time", *pair)}
    first = next(table.chunks_after(header.line), [])
    if not first:
        raise table.error(header, "no points follow the header")
    read_clock = partial(clock_seconds, month_first=_is_month_first(source, table, header, first[0], time))
    texts = [] if is_sumo else _text_columns(source, found, first)

    codes, parts, timesteps = [dict[str, int]() for _ in range(max(len(texts), 1))], [], []
    for chunk in table.chunks_after(header.line):
        for own in sets:
            specials = {"time": read_clock} | dict.fromkeys(pair, _no_value)
            columns = {
                own[name][0]: Column(
                    f"the column {name}", factor or 1.0, _QUANTITIES[name].units, name not in PLANE, specials[name]
                )
                for name, factor in factors.items()
            }
            columns[time], rows = columns[time]._replace(example="12.5, 08:30:15 or 2024-05-06 08:30:15"), chunk
            if is_sumo:  # It has a row with only the time for a step with nobody in it.
                timesteps.append(table.numbers(chunk, {time: columns[time]}))
                rows = [row for row in chunk if row.cell(own[pair[0]][0])]
                kind = header.cell(own[pair[0]][0]).strip().partition("_")[0]
                cells = [[f"{kind} {row.cell(own.get('id', [len(row.cells)])[0])}" for row in rows]]
            else:
                cells = [[row.cell(column) for row in rows] for column in texts] or [[""] * len(rows)]
            coded = [
                [code.setdefault(cell, len(code)) for cell in each] for code, each in zip(codes, cells, strict=True)
            ]
            parts += (
                [np.column_stack([table.numbers(rows, columns), [row.line for row in rows], *coded])] if rows else []
            )
        if sum(map(len, parts)) > MOST_POINTS:
            raise source.error(f"it has more points than the limit of {MOST_POINTS:,}")
    if not parts:
        raise table.error(header, "no points follow the header")

    values, is_text = np.concatenate(parts), not is_value(first[0].cell(time)) or ":" in first[0].cell(time)
    line, *numbers = values[:, 3:].T.astype(np.int64)
    has_units = (is_text or factors["time"] is not None, factors[pair[0]] is not None or pair == SPHERE)
    read_as = ", ".join(f"{header.title(found[name][0])} as {name}" for name in factors)
    points = Points(0 * line, values[:, 0], values[:, 1:3], line, [""], pair == SPHERE, has_units, read_as)
    if is_sumo:
        return points._replace(user=numbers[0], names=list(codes[0]), timesteps=np.unique(np.concatenate(timesteps)))
    coded_columns = {column: (numbers[index], list(codes[index])) for index, column in enumerate(texts)}
    return _with_texts(source, header, found, points, coded_columns)


def _no_value(cell: str) -> float | None:
    return math.nan if cell.lower() in _NO_VALUE else None


def _is_month_first(source: Source, table: Table, header: Row, first: Row, column: int) -> bool:
    cells = (row.cell(column) for chunk in table.chunks_after(header.line) for row in chunk)
    return needs_an_order(first.cell(column)) and is_month_first(source, cells)


def _text_columns(source: Source, found: Found, rows: list[Row]) -> list[int]:
    """Those of ids and dates, and any other whose values repeat, since it may tell users apart too."""
    named = [*found.get("id", ()), *found.get("date", ())[:1]]
    others = () if "columns" in source.hints else set(range(len(rows[0].cells))).difference(*found.values())
    return named + [column for column in sorted(others) if 2 * len({row.cell(column) for row in rows}) <= len(rows)]


def _with_texts(
    source: Source, header: Row, found: Found, points: Points, coded: dict[int, tuple[Ints, list[str]]]
) -> Points:
    """`coded` has each row's number for its text in a column, and those texts."""
    # An id that differs in every row only numbers the rows.
    for column in [column for column in found.get("id", ()) if len(coded[column][1]) < len(points.line)][:1]:
        user, names = coded.pop(column)
        points = points._replace(user=user, names=names, read_as=f"{header.title(column)} as id, {points.read_as}")
    for column in found.get("date", ())[:1]:
        points = _with_dates(source, points, header.title(column), *coded.pop(column))
    return points._replace(others={header.title(column): numbers for column, (numbers, _) in coded.items()})


def _with_dates(source: Source, points: Points, name: str, day: Ints, texts: list[str]) -> Points:
    """The dates count only beside times of day."""
    unit = LONG_TIMES(str(source.hints.get("time_unit", ""))) or 1.0
    scale = 1.0 if points.has_units[0] else unit
    if len(texts) == 1 or not np.nanmax(points.seconds) * scale <= DAY_S:
        return points
    month_first = needs_an_order(texts[0]) and is_month_first(source, texts)
    days = [float(text) if is_number(text) and len(text) < 8 else weekday(text) for text in texts]
    starts = [
        clock_seconds(text, True, month_first) if n is None else DAY_S * n for text, n in zip(texts, days, strict=True)
    ]
    if None in starts:
        raise source.error(f"in {name}, {texts[starts.index(None)][:40]!r} is no date; write it as YYYY-MM-DD")
    seconds = points.seconds * scale + np.array(starts, np.float64)[day]
    return points._replace(
        seconds=seconds, has_units=(True, points.has_units[1]), read_as=f"{points.read_as}, {name} as date"
    )


def _find_columns(source: Source, table: Table) -> tuple[Row, list[Found]]:
    """The header, and the columns by meaning. SUMO's CSV has one set for vehicles and one for persons."""
    if named := named_columns(source, table, _WORDS, texts=["id", "date", "time"]):
        return named.header, [_as_hinted(source, named)]
    body = [row for row in table.head if not row.is_comment and any(map(is_value, row.cells))]
    best: Found = {}
    for row, following in zip(table.head[:100], table.head[1:], strict=False):
        header, sets = with_unit_row(row, following) or row, dict[bool, Found]()
        has_vehicles = any(cell.startswith("vehicle_") for cell in row.cells)
        for index, cell in sorted(enumerate(header.cells), key=lambda pair: "id" not in pair[1].lower()):
            if heading := recognise(cell, _QUANTITIES):
                is_second = has_vehicles and cell.startswith("person_")
                sets.setdefault(is_second, {}).setdefault(heading.meaning, []).append(index)
        usual, persons = sets.get(False, {}), sets.get(True, {})
        clocks = (
            [index for index, cell in enumerate(body[-1].cells) if ":" in cell and clock_seconds(cell) is not None]
            if body
            else []
        )
        if "time" not in usual and len(clocks) == 1:  # Times of day need no heading that we know.
            usual = {name: own for name, own in usual.items() if own != clocks} | {"time": clocks}
        if _is_complete(usual):
            return header, [usual, *([{"time": usual["time"]} | persons] if persons.keys() >= {*PLANE} else [])]
        best = max(best, usual, key=len)
    advice = f"say what each column is ({', '.join(_WORDS)}, or - to leave it out) with the hint columns"
    if example := _guess(best, body):
        advice += f". They look like {source.hint(columns=example)}"
    raise table.error(table.head[0], f"found no headings for a time and a position; {advice}")


def _is_complete(found: Found) -> bool:
    return "time" in found and (found.keys() >= {*PLANE} or found.keys() >= {*SPHERE})


def _as_hinted(source: Source, named: NamedColumns) -> Found:
    """An x or y under the heading of a latitude or longitude is that, or the two could be swapped."""
    found: Found = {}
    for index, word in enumerate(named.names):
        heading, meaning = recognise(named.header.cell(index), _QUANTITIES), _WORDS.get(word, "-")
        if heading and heading.meaning in SPHERE and meaning in SPHERE and heading.meaning != meaning:
            source.doubt(f"the hint columns takes {named.header.title(index)} for the {meaning}")
        meaning = heading.meaning if heading and heading.meaning in SPHERE and meaning in PLANE else meaning
        found.setdefault(meaning, []).append(index)
    found.pop("-", None)
    if any(len(each) > 1 for each in found.values()) or not _is_complete(found):
        raise source.error(
            "columns must name a time, x and y or lat and lon, perhaps an id and a date, and nothing twice"
        )
    return found


def _guess(known: Found, rows: list[Row]) -> str | None:
    """A value of the hint that keeps the `known` headings, and takes the rest from what the columns hold."""
    rows = [row for row in rows if len(row.cells) == len(rows[-1].cells)]
    columns, meanings = (
        list(zip(*(row.cells for row in rows), strict=True)),
        {own[0]: name for name, own in known.items()},
    )
    numbers = {
        index: np.array([cell.replace(",", ".") for cell in cells], float)
        for index, cells in enumerate(columns)
        if all(is_number(cell) and cell.count(".") + cell.count(",") < 2 for cell in cells)
    }

    def take(meaning: str, candidates: Iterable[int]) -> None:
        if meaning not in meanings.values():
            meanings.update(dict.fromkeys([each for each in candidates if each not in meanings][:1], meaning))

    take(
        "date",
        (
            index
            for index, cells in enumerate(columns)
            if index not in numbers and ":" not in cells[0] and clock_seconds(cells[0])
        ),
    )
    if "latitude" not in known and "x" not in known:
        for index in (each for each in numbers if each + 1 in numbers):
            if could_be_degrees(both := np.column_stack([numbers[index], numbers[index + 1]]), SURELY_DEGREES):
                meanings |= dict(zip((index, index + 1), SPHERE[:: -1 if abs(both[0, 0]) > 90 else 1], strict=True))
                break
    needs_plane = "latitude" not in meanings.values() and "x" not in known
    spare = len(numbers.keys() - meanings.keys()) - 2 * needs_plane - ("time" not in known)
    repeating = [index for index, cells in enumerate(columns) if len(set(cells)) < len(cells)]
    take(
        "id",
        (
            index
            for index in repeating
            if index not in numbers or (spare > 0 and index < 2 and not np.any(numbers[index] % 1))
        ),
    )
    take("time", numbers)
    for name in PLANE if needs_plane else ():
        take(name, numbers)
    spelt = {meaning: word for word, meaning in _WORDS.items()}
    is_complete = _is_complete({name: [index] for index, name in meanings.items()})
    return ",".join(spelt.get(meanings.get(index, ""), "-") for index in range(len(columns))) if is_complete else None


def _factor(source: Source, table: Table, header: Row, index: int, name: str) -> float | None:
    """Of the unit that the heading names, if it does."""
    cell, quantity = header.cell(index).strip(), _QUANTITIES[name]
    heading, hint = recognise(cell, _QUANTITIES), "time_unit" if name == "time" else "unit"
    if heading and heading.meaning == name and heading.factor:
        return heading.factor if heading.has_unit else None
    is_unit = name == "time" and len(cell) > 1 and cell.isalpha()  # Such as `minutes`.
    factor = factor_in(cell, quantity.units) or (quantity.units(cell) if is_unit else None)
    is_a_format = name == "time" and re.search(r"(?i)utc|gmt|local|iso|[:+]", unit_in_brackets(cell))
    if factor is None and unit_in_brackets(cell) and not is_a_format and hint not in source.hints:
        raise table.error(header, f"the unit of {cell!r} is unknown; use {quantity.usual_units}")
    return factor
