"""The share of the slots that are taken, over a day or a week."""

import re
from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.checks import counted
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.numbers import clock_seconds, is_number, is_value
from dmimo_gym.readers.formats.source import Source, source_of
from dmimo_gym.readers.formats.table import Column, Row, Table, counts_its_columns, named_columns, read_table
from dmimo_gym.readers.formats.text import TextFile
from dmimo_gym.readers.headings import letters

_DAY_S = 86_400
_SHAPES = {days * slots: (days, slots) for days in (1, 7) for slots in (24, 96, 144)}
_TIME = r"(time|hour|hr|h|t|minute|min|second|date|slot|interval|start)(stamp|time|ofday|s|h|min)?"
_VALUE = r"activity|load|share|traffic|util|occupan|value|users|profile"


def read_activity(value: Any) -> Floats:
    """Shape (days, slots), from midnight."""
    source = source_of("activity", value, ("name", "unit", "columns"))
    table = _open(source)
    header, time, column = _find_columns(source, table)
    rows = [row for chunk in table.chunks_after(header.line) for row in chunk]
    if len(rows) not in _SHAPES:
        raise source.error(
            f"it has {len(rows):,} values. A day has 24, 96 or 144 (one an hour, a quarter of an hour or ten minutes), "
            "and a week seven times as many. Leave out a last row for 24:00"
        )
    unit = source.choice("unit", ("share", "percent", "peak"))
    is_percent = unit == "percent" or (unit is None and re.search(r"%|percent|pct", header.cell(column).lower()))
    factor = 0.01 if is_percent else 1.0
    values = table.numbers(rows, {column: Column(f"column {column + 1}", factor, {"%": 0.01}.get, unit != "peak")})[
        :, 0
    ]
    values = values / values.max() if unit == "peak" and values.max() > 0 else values
    for index in np.flatnonzero((values < 0) | (values > 1))[:1]:
        advice = f"for percentages give {source.hint(unit='percent')}, and to divide by the highest value, unit=peak"
        raise table.error(rows[index], f"an activity must be from 0 to 1, not {values[index]:g}; {advice}")
    days, slots = _SHAPES[len(rows)]
    first = 0 if time is None else _first_slot(source, table, rows, time, slots)
    source.note(f"{counted(days, 'day')} of {slots} values, with a mean of {values.mean():.2f}")
    return np.roll(values, first).reshape(days, slots)


def _open(source: Source) -> Table:
    if source.path is not None and not holds_arrays(source):
        table = read_table(TextFile(source.path))
        days = [row.cells for row in table.head if not row.is_comment and all(map(is_value, row.cells))]
        if "columns" in source.hints or {(len(days), len(day)) for day in days}.isdisjoint(_SHAPES.values()):
            return table
        values = [[value] for day in days for value in day]  # Each day is a row.
        return Table.of_records(source.path, [], values.copy)
    file = ArrayFile(source)
    array = file.load(file.choose(lambda shape: bool(np.prod(shape) > 1), _VALUE, "activities"), 10 * max(_SHAPES))
    if array.size > 10 * max(_SHAPES) or array.ndim > 2:
        raise source.error(f"expected a day's or a week's values, and found the shape {array.shape}")
    rows = array.reshape(-1, 1) if array.ndim < 2 or array.shape in _SHAPES.values() else array
    return Table.of_records(source.path or source.option, [], rows.tolist)


def _find_columns(source: Source, table: Table) -> tuple[Row, int | None, int]:
    """The header, and the columns of the time and of the values."""
    if named := named_columns(source, table, ("time", "activity"), texts=["time"]):
        if named.names.count("activity") != 1:
            raise source.error("columns must name one activity")
        return named.header, named.names.index("time") if "time" in named.names else None, named.names.index("activity")
    data = next((row for row in table.head if not row.is_comment and any(map(is_value, row.cells))), None)
    if data is None:
        raise source.error("found no rows of numbers")
    if counts_its_columns(data) and data.cells[0] == "":
        data = next((row for row in table.head if row.line > data.line), data)
    above = [row for row in table.head if row.line < data.line and len(row.cells) == len(data.cells)]
    header = Row(data.line - 1, above[-1].cells if above else [])
    filled, width = [index for index, cell in enumerate(data.cells) if cell], len(data.cells)
    names = {index: letters(re.split(r"[(\[]", header.cell(index))[0]) for index in range(width)}
    times = [index for index in filled if re.fullmatch(_TIME, names[index]) or ":" in data.cells[index]]
    others = [index for index in filled if index not in times and is_value(data.cells[index])]
    headed = [index for index in names if index not in times and re.search(_VALUE, names[index])]
    values = [index for index in headed if index in others] or headed or others
    if not times and len(filled) == len(values) == 2:  # The first must then be evenly spaced, which is checked.
        times, values = values[:1], values[1:]
    if len(values) != 1:
        example = ",".join(["time", *"-" * (len(data.cells) - 2), "activity"][-len(data.cells) :])
        raise table.error(
            data, f"it is not plain which column is the activity; say so with {source.hint(columns=example)}"
        )
    return header, times[-1] if times else None, values[0]


def _first_slot(source: Source, table: Table, rows: list[Row], column: int, slots: int) -> int:
    """The slot of the day in which the file starts. Its times must be one slot apart."""
    step = _DAY_S / slots
    if all(is_number(row.cell(column)) for row in rows):
        times = table.numbers(rows, {column: Column(f"column {column + 1}", is_small=True)})[:, 0]
        # Hours, minutes, seconds or the slots' numbers: the step tells which.
        units = [unit for unit in (3600, 60, 1, step) if abs(np.median(np.diff(times)) * unit / step - 1) < 0.05]
        seconds = times * (units[0] if units else np.nan)
    else:
        seconds = np.array([clock_seconds(row.cell(column), local=True) or 0.0 for row in rows])
    drift = (np.diff(seconds) - step + _DAY_S / 2) % _DAY_S - _DAY_S / 2
    for index in np.flatnonzero(~(np.abs(drift) < 0.05 * step))[:1]:
        example = ",".join("-" if each == column else "activity" for each in range(2))
        before, after = (row.cell(column)[:30] for row in rows[index : index + 2])
        raise table.error(
            rows[index + 1],
            f"{len(rows)} values must be {step / 60:g} minutes apart, and {after!r} follows {before!r}; "
            f"to take them in order from midnight, give {source.hint(columns=example)}",
        )
    first = round(seconds[0] % _DAY_S / step) % slots
    if first == 1 and "columns" not in source.hints:
        source.doubt(
            "its first row is one step after midnight, and was read as starting then; "
            "if it ends then, leave the time out with the hint columns"
        )
    return int(first)
