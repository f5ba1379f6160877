"""Packets' times, sizes and users, from a table or an array."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.readers import headings
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.numbers import is_number, is_value
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import Column, Row, Table, is_comment, read_table
from dmimo_gym.readers.formats.text import Limit, TextFile
from dmimo_gym.readers.headings import Heading, Quantity, recognise

MOST_PACKETS = 10_000_000
_LIMIT = Limit(2**31, MOST_PACKETS)
_OF_A_PACKET = "packet pkt frame burst video ip udp"
_QUANTITIES = {
    "time": Quantity(
        "time times timestamp timestamps t ts",
        headings.SECONDS,
        "s, ms, us, ns",
        "",
        f"{_OF_A_PACKET} arrival relative epoch start send stamp",
    ),
    "gap": Quantity(
        "gap interarrival interarrivaltime iat delta timedelta deltatime dt interval timetonext",
        headings.SECONDS,
        "s, ms, us, ns",
        "",
        _OF_A_PACKET,
    ),
    "size": Quantity(
        "size sizes length len bytes payload",
        headings.bytes_in,
        "bytes, bits, kB",
        "",
        f"{_OF_A_PACKET} payloads total num",
    ),
    "user": Quantity("user users ue flow", headings.units_of({"id": 1.0}), "none", "", "index idx number"),
}
_LATEST_EPOCH_S, _LONG_TRACE_S = 1e10, 4 * 3600.0


class PacketList(NamedTuple):
    seconds: Floats  # From the first packet.
    sizes: Floats  # In bytes.
    users: Ints | None  # Counted from 0, in the order of their ids.


class _Columns(NamedTuple):
    values: dict[str, Floats]  # By meaning, or else by position from "0".
    time_has_unit: bool = False


def read_packets(source: Source) -> PacketList:
    if source.path is None or holds_arrays(source):
        columns = _from_arrays(source)
    else:
        columns = _from_table(source, read_table(TextFile(source.path, _LIMIT)))
    values = columns.values if "size" in columns.values else _by_content(source, list(columns.values.values()))
    for meaning, column in values.items():
        for index in np.flatnonzero(~np.isfinite(column) | ((column < 0) & (meaning in ("size", "gap"))))[:1]:
            raise source.error(f"packet {index + 1} has the {meaning} {column[index]:g}")
    users = np.unique(values["user"], return_inverse=True)[1] if "user" in values else None
    if "time" not in values and users is not None:
        raise source.error("with several users, give the packets' times, not the gaps between them")
    times = values["time"] if "time" in values else np.cumsum(values["gap"])
    if not 1 < len(times) <= MOST_PACKETS or not values["size"].any():
        raise source.error(
            f"a trace needs from 2 to {MOST_PACKETS:,} packets with some data, and it has {len(times):,}"
        )
    unit = source.choice("unit", ("s", "ms", "us", "ns"))
    if unit is None and not columns.time_has_unit:
        _check_seconds(source, times)
    seconds = (times - times.min()) * (1.0 if columns.time_has_unit else headings.SECONDS(unit or "s") or 1.0)
    whose = "" if users is None else f" of {users.max() + 1} users"
    source.note(
        f"{len(seconds):,} packets{whose} in {seconds.max():.4g} s, of {values['size'].mean():,.0f} bytes on average"
    )
    return PacketList(seconds, np.array(values["size"]), users if users is not None and users.any() else None)


def _check_seconds(source: Source, times: Floats) -> None:
    """Times with no unit are seconds, unless that makes no sense."""
    span, advice = float(np.ptp(times)), f"for milliseconds, give {source.hint(unit='ms')}; unit=s confirms seconds"
    gap = span / max(len(np.unique(times)) - 1, 1)
    if times.max() > _LATEST_EPOCH_S or (gap > 5 and source.path is not None):
        raise source.error(
            f"in seconds, its times would reach {times.max():.4g}, with {gap:.3g} s between packets; {advice}"
        )
    if gap > 0.5 or span > _LONG_TRACE_S:
        source.doubt(
            f"its times were read as seconds, so it lasts {span:,.0f} s, with {gap:.3g} s between packets; {advice}"
        )


def _by_content(source: Source, columns: list[Floats]) -> dict[str, Floats]:
    """Without headings the order is time, size and user. Two columns the other way round are plain to see."""
    advice = "head its columns time (or gap), bytes and, if there are several, user"
    if len(columns) not in (2, 3):
        raise source.error(f"expected two or three columns, and found {len(columns)}; {advice}")
    values = dict(zip(("time", "size", "user"), columns, strict=False))

    def rises(column: Floats) -> bool:
        return bool(np.ptp(column) > 0 and np.mean(np.diff(column) < 0) < 0.1)

    def is_whole(column: Floats) -> bool:
        return bool(np.all(column == np.round(column)))

    for sizes, gaps in (columns, columns[::-1]) if len(columns) == 2 else ():
        # Times spread over many steps. Gaps are small, and end where they began.
        stays = abs(gaps[-1] - gaps[0]) <= 4 * np.abs(np.diff(gaps)).max(initial=0) and 0 < np.median(gaps) < 0.25
        if (
            len(gaps) > 20
            and stays
            and is_whole(sizes)
            and np.median(sizes) >= 20
            and (not rises(gaps) or np.ptp(gaps) <= np.median(gaps))
        ):
            source.doubt(f"its columns were read as sizes in bytes and gaps in seconds; to confirm that, {advice}")
            return {"size": sizes, "gap": gaps}
    if (
        len(columns) == 2
        and is_whole(columns[0])
        and rises(columns[1])
        and not (rises(columns[0]) and is_whole(columns[1]))
    ):
        return {"size": columns[0], "time": columns[1]}
    # Times that are out of order could be gaps. But gaps are small against a run of so many packets.
    first = columns[0][np.argsort(values["user"], kind="stable")] if "user" in values else columns[0]
    is_shuffled = (
        not is_whole(first)
        and np.ptp(first) > 1
        and abs(np.median(first) - first.min() - np.ptp(first) / 2) < np.ptp(first) / 6
    )
    if len(first) > 20 and not rises(first) and not is_shuffled:
        raise source.error(f"its first column does not rise, so it cannot be the packets' times; {advice}")
    if "user" in values and (
        not is_whole(columns[2])
        or len(np.unique(columns[2])) > 128
        or (np.median(columns[1]) < 20 and rises(columns[1]) and not is_whole(columns[1]))
    ):
        raise source.error(f"its three columns are not time, bytes and user; {advice}")
    return values


def _from_arrays(source: Source) -> _Columns:
    file = ArrayFile(source)
    found = {
        heading.meaning: (name, heading)
        for name in file.shapes
        if (heading := recognise(name.rpartition("/")[2], _QUANTITIES))
    }
    if "name" not in source.hints and _is_complete(found.keys()):
        values = {
            meaning: file.load(name, MOST_PACKETS).ravel() * (heading.factor or math.nan)
            for meaning, (name, heading) in found.items()
        }
        if len({len(column) for column in values.values()}) > 1:
            raise source.error(f"its arrays differ in length: {file.listing()}")
        return _Columns(values, (found.get("time") or found["gap"])[1].has_unit)
    array = file.load(
        file.choose(lambda shape: len(shape) == 2 and min(shape) > 1, "trace|packet|arrival", "packets"),
        3 * MOST_PACKETS,
    )
    if array.ndim != 2 or array.dtype.kind == "c" or not array.size or array.size > 3 * MOST_PACKETS:
        raise source.error(
            f"expected up to {MOST_PACKETS:,} rows of time, bytes and perhaps user, and found the shape {array.shape}"
        )
    columns = array.T if array.shape[1] <= 3 else array
    return _Columns({str(index): np.asarray(column, np.float64) for index, column in enumerate(columns[:4])})


def _is_complete(meanings: Collection[str]) -> bool:
    return "size" in meanings and ("time" in meanings or "gap" in meanings)


def _from_table(source: Source, table: Table) -> _Columns:
    first = next(
        (index for index, row in enumerate(table.head) if sum(map(is_value, row.cells)) > 1 and not is_comment(row)),
        None,
    )
    if first is None:
        raise table.error(table.head[0], "expected rows with a time and a size")
    header = _header(table.head[:first])
    data = table.head[first]
    if (
        header.line
        and (skipped := next(row for row in table.head if row.line > header.line and not is_comment(row))) is not data
    ):
        data = skipped  # A broken first packet, which is then named.
    found = _find_columns(source, table, header, len(table.head[first].cells))
    columns = {
        index: Column(
            repr(header.cell(index)), each.factor or 1.0, _QUANTITIES[each.meaning].units, each.meaning != "size"
        )
        for index, each in found.items()
    }
    meanings = {index: each.meaning for index, each in found.items()}
    if not found:
        meanings = {index: str(index) for index, cell in enumerate(data.cells) if cell}
        columns = {index: Column(f"column {index + 1}", is_small=index == 0) for index in meanings}
    if (plain := table.all_numbers_after(data.line - 1)) is not None and plain.shape[1] == len(data.cells) <= max(
        len(header.cells), 3 * (not found)
    ):
        values = plain[:, list(columns)] * [column.factor for column in columns.values()]
    else:
        values = _row_by_row(
            table,
            data,
            columns,
            [
                index
                for index, meaning in meanings.items()
                if meaning in ("user", "2") and not is_number(data.cell(index))
            ],
            max(len(header.cells) * bool(found), len(data.cells) * (not found)),
        )
    return _Columns(
        dict(zip(meanings.values(), values.T, strict=True)),
        any(each.has_unit for each in found.values() if each.meaning in ("time", "gap")),
    )


def _header(rows: list[Row]) -> Row:
    """The row that names a time and a size, with any row of units under it. Otherwise the last one."""
    for row, following in zip(rows, [*rows[1:], None], strict=False):
        is_blank = following is not None and not any(cell.strip("- ") for cell in following.cells)
        plain = Row(following.line, row.cells) if following and is_blank else row
        for header in (headings.with_unit_row(row, following) or plain, plain):
            if _is_complete([found.meaning for cell in header.cells if (found := _heading(cell))]):
                return header
    return rows[-1] if rows else Row(0, [])


def _heading(cell: str) -> Heading | None:
    return recognise("size (bits)" if cell.lower() == "bits" else cell, _QUANTITIES)


def _find_columns(source: Source, table: Table, header: Row, width: int) -> dict[int, Heading]:
    """Nothing, if the row above the numbers is a title or a comment."""
    found: dict[str, tuple[int, Heading]] = {}
    for index, cell in enumerate(header.cells):
        if heading := _heading(cell):
            if heading.factor is None:
                raise table.error(
                    header, f"the unit of {cell!r} is unknown; use {_QUANTITIES[heading.meaning].usual_units}"
                )
            found.setdefault(heading.meaning, (index, heading))
    if not _is_complete(found.keys()):
        if len(header.cells) == width and not is_comment(header):
            raise table.error(
                header,
                f"the headings {', '.join(map(repr, header.cells))} give no time and size; name them time and bytes",
            )
        return {}
    if "time" in found:
        found.pop("gap", None)
    used = dict(found.values())
    if unused := [repr(cell[:40]) for index, cell in enumerate(header.cells) if cell and index not in used]:
        source.note(f"unused: {', '.join(unused)}")
    return used


def _row_by_row(table: Table, first: Row, columns: dict[int, Column], named: list[int], width: int) -> Floats:
    """Users with names, in the `named` columns, are numbered as they first appear."""
    ids: dict[str, str] = {}
    parts = []
    for rows in table.chunks_after(first.line - 1):
        for row in rows:
            if any(row.cells[width:]):
                raise table.error(
                    row, f"it has {len(row.cells)} values, not {width}; with decimal commas, separate by semicolons"
                )
            for index in named:
                row.cells[index : index + 1] = (
                    [ids.setdefault(row.cell(index), str(len(ids)))] if row.cell(index) else [""]
                )
        parts.append(table.numbers(rows, columns))
    return np.concatenate(parts)
