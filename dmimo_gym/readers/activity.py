"""The share of the slots that are taken, over one or more days."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.checks import counted
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.numbers import is_number, is_value, split_unit
from dmimo_gym.readers.formats.source import Source, source_of
from dmimo_gym.readers.formats.table import Column, Row, Table, counts_its_columns, named_columns, read_table
from dmimo_gym.readers.formats.text import TextFile
from dmimo_gym.readers.formats.times import DAY_S, clock_seconds, is_month_first, needs_an_order, weekday
from dmimo_gym.readers.headings import LONG_TIMES, unit_in_brackets, words

_USUAL_SLOTS, _MOST_VALUES = (24, 48, 96, 144, 288), 10_080
_SHAPES = {days * slots: (days, slots) for days in (1, 7) for slots in _USUAL_SLOTS}
_TIME = r"(time|hour|hr|h|t|minute|min|second|date|slot|interval|start|tod|hod)(stamp|time|ofday|s|h|min)?"
_DAY = r"day|date|weekday|dow|dayofweek"
_VALUE = r"activity|load|share|traffic|util|occupan|value|users|profile"
_PERCENT = r"(?<!\d)%|(percent|percentage|pct)(?![a-z])"


class _Layout(NamedTuple):
    """Which column is what."""

    header: Row
    width: int
    time: int | None
    value: int

    def hint(self, source: Source) -> str:
        meanings = {self.time: "time", self.value: "activity"}
        return source.hint(columns=",".join(meanings.get(column, "-") for column in range(self.width)))


def read_activity(value: Any) -> Floats:
    """Shape (days, slots), from midnight."""
    source = source_of("activity", value, ("name", "unit", "columns"))
    table = _as_one_column(source, _open(source))
    layout = _find_columns(source, table)
    rows = [row for chunk in table.chunks_after(layout.header.line) for row in chunk]
    values, unit = _shares(source, table, layout, rows)
    order, days = _by_day(source, layout, rows)
    rows, values = [rows[index] for index in order], values[order]
    slots, first = len(rows) // days if days > 1 else _SHAPES.get(len(rows), (0, 0))[1], 0
    if layout.time is not None and len(rows) > 1:
        seconds = _seconds(source, table, layout, rows, slots)
        if np.median(np.diff(seconds) % DAY_S) > DAY_S / 2:  # The newest comes first.
            rows, values, seconds = rows[::-1], values[::-1], seconds[::-1]
        slots, first = _slots_of_times(source, table, layout, rows, seconds, slots)
    if not slots or len(rows) % slots or len(rows) > _MOST_VALUES:
        raise source.error(
            f"it has {len(rows):,} values, which are no whole days. Without times, a day has 24, 48, 96, 144 or 288, "
            "and a week seven times as many. Leave out a last row for 24:00"
        )
    profile = np.roll(values, first).reshape(-1, slots)
    when = "in order from midnight" if layout.time is None else f"at the times in {layout.header.title(layout.time)}"
    peak = datetime.timedelta(seconds=round(profile.mean(axis=0).argmax() * DAY_S / slots))
    source.note(
        f"{layout.header.title(layout.value)} as the activity, {unit}, {when}. It has "
        f"{counted(len(profile), 'day')} of {slots} values, with a mean of {values.mean():.2f} "
        f"and its peak at {str(peak)[:-3]}"
    )
    return profile


def _open(source: Source) -> Table:
    if source.path is not None and not holds_arrays(source):
        return read_table(TextFile(source.path))
    file = ArrayFile(source)
    array = file.load(file.choose(lambda shape: bool(np.prod(shape) > 1), _VALUE, "activities"), _MOST_VALUES)
    if array.size > _MOST_VALUES or array.ndim > 2:
        raise source.error(f"expected a day's or a week's values, and found the shape {array.shape}")
    return Table.of_records(source.path or source.option, [], (array[:, None] if array.ndim == 1 else array).tolist)


def _as_one_column(source: Source, table: Table) -> Table:
    """A table with a row for each day, or a column for each weekday, becomes one with a row for each value."""
    rows = [row.cells for row in table.head if not row.is_comment and sum(map(bool, row.cells)) > 1]
    if "columns" in source.hints or not rows:
        return table
    if sum(weekday(cell) is not None for cell in rows[0]) == 7:
        rows = [list(cells) for cells in zip(*rows, strict=False) if any(cells)]
    width = max(index + 1 for index, cell in enumerate(rows[-1]) if cell)
    rows = [cells for cells in rows if len(cells) >= width]
    columns = [index for index, cell in enumerate(rows[0]) if re.match(r"\d\d?:\d\d", cell)]
    columns = columns if len(columns) in _USUAL_SLOTS else list(range(width not in _USUAL_SLOTS, width))
    if len(columns) not in _USUAL_SLOTS:
        return table
    top, label = [rows[0][index] for index in columns], min(set(range(width)) - set(columns), default=None)
    has_header = _is_header(top)
    times = [re.sub(r"(?i)^[a-z_ ]+|\s*h$|\s*-.*", "", cell) if has_header else "" for cell in top]
    records = [
        [number if label is None else cells[label], time, cells[column]]
        for number, cells in enumerate(rows[has_header:])
        for time, column in zip(times, columns, strict=True)
    ]
    headings = ["day" if label is None else rows[0][label] if has_header else "", "time" if has_header else "", "value"]
    return Table.of_records(table.path, headings, records.copy)


def _is_header(cells: list[str]) -> bool:
    """Of a row of a day's length: it has text or times, or numbers that rise evenly past 1."""
    if not all(map(is_number, cells)):
        return not all(split_unit(cell) and cell.endswith("%") for cell in cells)
    numbers = np.array([cell.replace(",", ".") for cell in cells], float)
    return bool(numbers.max() > 1 and np.ptp(np.diff(numbers) % 24) < 1e-3 < np.ptp(numbers))


def _find_columns(source: Source, table: Table) -> _Layout:
    if named := named_columns(source, table, ("time", "activity"), texts=["time"]):
        if named.names.count("activity") != 1:
            raise source.error("columns must name one activity")
        time = named.names.index("time") if "time" in named.names else None
        return _Layout(named.header, len(named.names), time, named.names.index("activity"))
    data = next((row for row in table.head if not row.is_comment and any(map(is_value, row.cells))), None)
    if data is None:
        raise source.error("found no rows of numbers")
    if counts_its_columns(data) and data.cells[0] == "":
        data = next((row for row in table.head if row.line > data.line), data)
    above = [row for row in table.head if row.line < data.line and len(row.cells) == len(data.cells)]
    header = Row(data.line - 1, above[-1].cells if above else [])
    filled, width = [index for index, cell in enumerate(data.cells) if cell], len(data.cells)
    names = [words(re.split(r"[(\[]", header.cell(index))[0]) for index in range(width)]
    headed = [index for index in range(width) if re.search(_VALUE, "".join(names[index]))]
    is_time = [any(re.fullmatch(_TIME, word) for word in each) for each in names]
    times = [index for index in filled if ":" in data.cells[index]] or [
        index for index in filled if is_time[index] and index not in headed and is_number(data.cells[index])
    ]
    others = [index for index in filled if index not in times and is_value(data.cells[index])]
    values = (
        [index for index in headed if index in others] or [index for index in headed if index not in times] or others
    )
    if not times and len(filled) == len(values) == 2:  # The first must then be evenly spaced, which is checked.
        times, values = values[:1], values[1:]
    layout = _Layout(header, width, times[-1] if times else None, values[-1] if values else width - 1)
    if len(values) != 1:
        layout = layout._replace(time=values[0]) if not times and not any(header.cells) and values else layout
        advice = f"for {layout.header.title(layout.value)}, give {layout.hint(source)}"
        is_a_column = values and len(table.head) >= min(_USUAL_SLOTS)
        raise table.error(data, "it is not plain which column is the activity" + (f"; {advice}" if is_a_column else ""))
    return layout


def _shares(source: Source, table: Table, layout: _Layout, rows: list[Row]) -> tuple[Floats, str]:
    """With their unit in words."""
    unit, heading = source.choice("unit", ("share", "percent", "peak")), layout.header.cell(layout.value)
    is_percent = unit == "percent" or (unit is None and re.search(_PERCENT, heading.lower()))
    column = Column(f"column {layout.value + 1}", 0.01 if is_percent else 1.0, {"%": 0.01}.get, unit != "peak")
    values = table.numbers(rows, {layout.value: column})[:, 0]
    values = values / values.max() if unit == "peak" and values.max() > 0 else values
    for index in np.flatnonzero((values < 0) | (values > 1))[:1]:
        advice = f"; to divide by the highest value, give {source.hint(unit='peak')}"
        if values.max() <= 100 and not is_percent:
            advice = f"; for percentages, give {source.hint(unit='percent')}. To divide by the highest, it is unit=peak"
        cause = f"an activity must be from 0 to 1, not {values[index]:g}"
        raise table.error(rows[index], cause + (advice if values.min() >= 0 else ""))
    has_other_unit = not re.fullmatch(r"share|fraction|norm\w*|rel\w*|[-\d .]*", unit_in_brackets(heading).lower())
    if unit is None and (values.max() <= 0.01 if is_percent else has_other_unit):
        read = f"{layout.header.title(layout.value)} was read as shares of the slots of up to {values.max():g}"
        source.doubt(f"{read}; if its numbers are shares, give {source.hint(unit='share')}")
    return values, "in percent" if is_percent else "over its highest value" if unit == "peak" else "in shares"


def _by_day(source: Source, layout: _Layout, rows: list[Row]) -> tuple[Ints, int]:
    """The rows' order with each day together, and the days that a column tells apart, or 1."""
    order, days = np.arange(len(rows)), 1
    for column in sorted(set(range(layout.width)) - {layout.time, layout.value}):
        cells = [row.cell(column) for row in rows]
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        group = np.array([codes[cell] for cell in cells], np.int64)
        if len(codes) < 2 or np.ptp(np.bincount(group)) or len(rows) // len(codes) not in _USUAL_SLOTS:
            continue
        is_named_day = any(re.fullmatch(_DAY, word) for word in words(layout.header.cell(column)))
        if is_named_day or weekday(cells[0]) is not None or (not is_number(cells[0]) and clock_seconds(cells[0])):
            order, days = np.argsort(group, kind="stable"), len(codes)
        elif "columns" not in source.hints:
            raise source.error(
                f"{layout.header.title(column)} splits its rows into {len(codes)} profiles. Keep the rows of one, or "
                "their mean. If they are days, head that column day"
            )
    return order, days


def _seconds(source: Source, table: Table, layout: _Layout, rows: list[Row], usual: int) -> Floats:
    """Of each row. `usual` is the slots of a day that the number of rows suggests, or 0."""
    assert layout.time is not None
    cells, heading = [row.cell(layout.time) for row in rows], layout.header.cell(layout.time)
    if all(map(is_number, cells)):
        times = table.numbers(rows, {layout.time: Column(f"column {layout.time + 1}", is_small=True)})[:, 0]
        step, usual_s = abs(np.median(np.diff(times))), DAY_S / (usual or 24)
        # Unless the heading tells, the step does: hours, minutes, seconds, days or the slots' numbers.
        fitting = [unit for unit in (3600, 60, 1, DAY_S, usual_s) if abs(step * unit / usual_s - 1) < 0.05]
        named = [LONG_TIMES(word) for word in words(heading) if LONG_TIMES(word) and "slot" not in heading.lower()]
        return times * ([*named, *fitting, np.nan][0] or np.nan)
    month_first = needs_an_order(cells[0]) and is_month_first(source, cells)
    return np.array([clock_seconds(cell, True, month_first) for cell in cells], float)


def _slots_of_times(
    source: Source, table: Table, layout: _Layout, rows: list[Row], seconds: Floats, usual: int
) -> tuple[int, int]:
    """The slots of a day, and the one in which the file starts."""
    steps = np.diff(seconds) % DAY_S
    slots = round(DAY_S / np.median(steps)) if 1 <= np.median(steps) <= DAY_S / 2 else usual or 24
    for index in np.flatnonzero(~(np.abs(steps * slots / DAY_S - 1) < 0.05))[:1]:
        before, after = (row.cell(layout.time or 0)[:30] for row in rows[index : index + 2])
        cause = f"its values must be {DAY_S / slots / 60:g} minutes apart, and {after!r} follows {before!r}"
        advice = f"; to take them in order from midnight, give {layout._replace(time=None).hint(source)}"
        raise table.error(rows[index + 1], cause + (advice if usual == slots else ""))
    first = round(seconds[0] % DAY_S * slots / DAY_S) % slots
    if first == 1 and "columns" not in source.hints:
        advice = f"if it ends then, give {layout._replace(time=None).hint(source)}"
        source.doubt(f"its first row is one step after midnight, and was read as starting then; {advice}")
    return slots, first
