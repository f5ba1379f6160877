"""A trace's packets, and whether they are plausible. Unless the hint `columns` is given, what is not is doubted."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.checks import MOST_SITES
from dmimo_gym.readers import headings
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.numbers import is_number, is_value
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import Column, Row, Table, counts_its_columns, named_columns, read_table
from dmimo_gym.readers.formats.text import Limit, TextFile
from dmimo_gym.readers.formats.times import LATEST_EPOCH_S, finer_unit
from dmimo_gym.readers.headings import SECONDS, Heading, Quantity, factor_in, recognise

MOST_PACKETS, _MOST_COLUMNS = 10_000_000, 32
_LIMIT = Limit(2**31, MOST_PACKETS)
_LARGEST, _LONG_TRACE_S, _PROFILE_STEP_S = 1e20, 4 * 3600.0, 60.0
_SMALLEST_PACKET_BYTES = 20  # An IP header alone has so many.
# The words of the hint, each with its meaning and the factor to our unit. The last four make the trace a log.
WORDS = {"time": ("time", 1.0), "gap": ("gap", 1.0), "user": ("user", 1.0), "bytes": ("size", 1.0)}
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


class PacketList(NamedTuple):
    seconds: Floats  # From the first packet.
    sizes: Floats  # In bytes.
    users: Ints | None  # Counted from 0, in the order of their ids.
    is_log: bool  # Then a size is all of its user's data so far, which grows evenly from row to row.


def read_packets(source: Source) -> PacketList:
    if source.path is None or holds_arrays(source):
        columns = from_arrays(source)
    else:
        columns = from_table(source, read_table(TextFile(source.path, _LIMIT)))
    meanings = columns.meanings or _by_position(source, columns)
    values = {
        each: column
        for each, column in zip(meanings, columns.values, strict=True)
        if each != "-" and column is not None
    }
    amounts = [each for each in meanings if each in AMOUNTS]
    if len(amounts) != 1 or meanings.count("time") + meanings.count("gap") != 1 or meanings.count("user") > 1:
        raise source.error("columns must name one time or gap, one amount of data, and at most one user")
    for meaning, column in values.items():
        for index in np.flatnonzero(~(np.abs(column) < _LARGEST) | ((column < 0) & (meaning in ("gap", *AMOUNTS))))[:1]:
            raise source.error(f"packet {index + 1} has the {meaning} {column[index]:g}")
    times, amount = values["time"] if "time" in values else np.cumsum(values["gap"]), values[amounts[0]]
    users = np.unique(values["user"], return_inverse=True)[1] if "user" in values else np.zeros(len(times), np.int64)
    if not 1 < len(times) <= MOST_PACKETS or not amount.any():
        raise source.error(
            f"a trace needs from 2 to {MOST_PACKETS:,} packets with some data, and it has {len(times):,}"
        )
    if users.max() >= (most := MOST_SITES["users"]):
        advice = f"if that column is something else, give {_hint(source, meanings, user='-')}"
        raise source.error(f"it would have {users.max() + 1:,} users, and the limit is {most}; {advice}")
    if "gap" in values and users.any():
        raise source.error("with several users, give the packets' times, not the gaps between them")
    unit = source.choice("unit", ("s", "ms", "us", "ns"))
    seconds = (times - times.min()) * (1.0 if columns.time_has_unit else SECONDS(unit or "s") or 1.0)
    if unit is None and not columns.time_has_unit:
        _check_seconds(source, meanings, times)
    source.doubt_letter_case(columns.names)
    if amounts != ["size"]:
        packets = _as_log(source, meanings, PacketList(seconds, amount, users, True))
    else:
        packets = PacketList(seconds, np.array(amount), users, False)
        if "columns" not in source.hints:
            _doubt(source, columns, meanings, packets)
    what = (
        f"a log of {len(seconds):,} rows"
        if packets.is_log
        else f"{len(seconds):,} packets of {amount.mean():,.0f} bytes on average"
    )
    whose = f", of {users.max() + 1} users," if users.any() else ""
    source.note(f"{what}{whose} in {packets.seconds.max():.4g} s")
    return packets if users.any() else packets._replace(users=None)


def _words(meanings: list[str], **changes: str) -> str:
    """Those that read the file as it was read, but for `changes` of meanings into words."""
    words = {"size": "bytes", "rate": "kbps", "total": "total_bytes"} | changes
    return ",".join(words.get(each, each) for each in meanings)


def _hint(source: Source, meanings: list[str], **changes: str) -> str:
    return source.hint(columns=_words(meanings, **changes))


def _rises(column: Floats) -> bool:
    return bool(np.ptp(column) > 0 and np.mean(np.diff(column) < 0) < 0.1)


def _is_whole(column: Floats) -> bool:
    return bool(np.all(column % 1 == 0))


class Columns(NamedTuple):
    values: list[Floats | None]  # In the file's order and our units. None for one that is not read.
    meanings: list[str] | None  # None where neither a hint nor headings give them. Then every column is read.
    time_has_unit: bool = False
    names: tuple[str, ...] = ()  # Of the users, where they are text.


def _by_position(source: Source, columns: Columns) -> list[str]:
    """Without headings, the order is time, bytes and user. A column of whole sizes beside seconds may come first."""
    values = [np.nan_to_num(each, posinf=0, neginf=0) for each in columns.values if each is not None]
    usual = ["time", "size", "user", *"-" * len(values)][: len(values)]
    if len(values) not in (2, 3):
        raise source.error(
            f"it has no headings for its {len(values)} columns; name them, such as with {_hint(source, usual)}"
        )
    for order in ((0, 1), (1, 0)) if len(values) == 2 and len(values[0]) > 1 else ():
        sizes, other = values[order[0]], values[order[1]]
        is_gap = (
            len(other) > 20 and 0 < np.median(other) < 0.25 and (not _rises(other) or np.ptp(other) <= np.median(other))
        )
        is_time = order[0] == 0 and _rises(other) and not (_rises(sizes) and _is_whole(other))
        if _is_whole(sizes) and ((is_gap and np.median(sizes) >= _SMALLEST_PACKET_BYTES) or is_time):
            meanings = ["size", "gap" if is_gap else "time"][:: 1 - 2 * order[0]]
            read = f"sizes in bytes and {'gaps' if is_gap else 'times'} in seconds"
            source.doubt(f"its columns were read as {read}; {_hint(source, meanings)}, confirms it")
            return meanings
    if len(values) == 3 and not (
        _is_whole(values[2]) and (_is_whole(values[1]) or np.median(values[1]) >= _SMALLEST_PACKET_BYTES)
    ):
        raise source.error(
            f"its columns are not time, bytes and user; name them, such as with {source.hint(columns='-,time,bytes')}"
        )
    return usual


def _check_seconds(source: Source, meanings: list[str], times: Floats) -> None:
    """Times with no unit are seconds, unless that makes no sense."""
    span, unit = float(np.ptp(times)), finer_unit(times.max())
    advice = f"if they are {unit}, give {source.hint(unit=unit)}; unit=s confirms seconds"
    gap, is_log = span / max(len(np.unique(times)) - 1, 1), "size" not in meanings
    profile = " (a load profile of minutes or hours is no trace)" if gap >= _PROFILE_STEP_S else ""
    if times.max() > LATEST_EPOCH_S or (gap > (_PROFILE_STEP_S if is_log else 5) and source.path is not None):
        raise source.error(
            f"in seconds, its times would reach {times.max():.4g}, with {gap:.3g} s between rows{profile}; {advice}"
        )
    if not is_log and (span > _LONG_TRACE_S or gap > 0.5) and "columns" not in source.hints:
        source.doubt(
            f"its times were read as seconds, so it lasts {span:,.0f} s, with {gap:.3g} s between packets; {advice}"
        )


def _steps(packets: PacketList) -> Floats:
    """From each row to its user's next one."""
    if packets.users is None or not packets.users.any():
        return np.diff(packets.seconds)
    order = np.argsort(packets.users, kind="stable")
    return np.asarray(np.diff(packets.seconds[order])[np.diff(packets.users[order]) == 0])


def _doubt(source: Source, columns: Columns, meanings: list[str], packets: PacketList) -> None:
    def doubt(seen: str, other_reading: str, **changes: str) -> None:
        advice = f"for {other_reading}, give {_hint(source, meanings, **changes)}"
        source.doubt(f"{seen}; {advice}; columns={_words(meanings)} confirms what was read")

    (seconds, sizes, users, _), steps = packets, _steps(packets)
    step = float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0
    is_even = len(steps) > 4 and np.mean(np.abs(steps - step) < 0.1 * step) > 0.8
    if step >= _PROFILE_STEP_S and len(steps) > 4 and source.path is not None:
        raise source.error(
            f"it has a row every {step:g} s, so it looks like a load profile, not like packets. Give its mean as "
            "load_kbps, or a cell-free day's shape as activity. To replay it as a log all the same, give "
            + _hint(source, meanings, size="total_bytes")
        )
    if (back := np.sum(steps < 0)) > 0.1 * len(steps) or steps.min(initial=0) < -min(1.0, 0.1 * seconds.max()):
        seen = f"its times go back {back:,} times, so its packets were sorted into {seconds.max():.3g} s"
        doubt(seen, "gaps between packets", time="gap", user="-")
    if (usual := np.median(sizes[sizes > 0])) < _SMALLEST_PACKET_BYTES:
        doubt(f"its packets would have about {usual:.3g} bytes", "a log of Mbps (or likewise of kbps)", size="mbps")
    elif len(sizes) > 20 and np.all(np.diff(sizes) >= 0) and np.mean(np.diff(sizes) > 0) > 0.5:
        doubt("its sizes only ever rise", "a counter", size="cumulative_bytes")
    elif step >= 0.95 or (is_even and step >= 0.095 and columns.meanings is None):
        seen = f"it has a row every {step:.3g} s, and each was read as one packet"
        doubt(seen, "a log of bytes (or likewise of kbps or mbps)", size="total_bytes")
    if columns.meanings is None and users is not None and users.any() and _could_be_a_flag(source, columns, packets):
        seen = f"its third column has no heading, and was read as {users.max() + 1} users"
        doubt(seen, "anything else, such as a frame's type", user="-")


def _could_be_a_flag(source: Source, columns: Columns, packets: PacketList) -> bool:
    """Users each have a fair part of the packets, and do not take turns on one clock with sizes of their own."""
    counts = np.bincount(users := np.asarray(packets.users))
    means, steps = np.bincount(users, packets.sizes) / counts, np.diff(packets.seconds)
    shares_a_clock = steps.min() > 0.5 * np.median(steps) > 0
    is_binary = source.path is not None and set(np.unique(np.asarray(columns.values[2]))) == {0, 1}
    is_frame_type = bool(columns.names) and {name.upper() for name in columns.names} <= {"I", "P", "B", "IDR", "K"}
    is_uneven = 3 * counts.min() < counts.mean() or (shares_a_clock and means.max() > 1.5 * means.min())
    return bool(is_binary or is_frame_type or is_uneven)


def _as_log(source: Source, meanings: list[str], log: PacketList) -> PacketList:
    """A user's last row lasts as long as the one before it."""
    parts = []
    for user in range(int(np.max(np.asarray(log.users))) + 1):
        seconds, amounts = log.seconds[log.users == user], log.sizes[log.users == user]
        if len(seconds) < 2 or np.any((steps := np.diff(seconds)) <= 0):
            raise source.error("a log needs two rows or more for each user, and their times must rise from row to row")
        if "counter" in meanings:
            if np.any(np.diff(amounts) < 0):
                raise source.error(
                    f"its counter falls after {seconds[np.argmax(np.diff(amounts) < 0)]:g} s; cut the log there"
                )
            totals = amounts - amounts[0]
        else:
            if "total" in meanings and len(amounts) > 10 and np.all(np.diff(amounts) >= 0) and _rises(amounts):
                advice = f"for a counter, give {_hint(source, meanings, total='cumulative_bytes')}"
                source.doubt(f"each total was read as its own row's data, but they only rise; {advice}")
            seconds = np.append(seconds, seconds[-1] + steps[-1])
            totals = np.cumsum(np.append(0.0, amounts * (125 * np.diff(seconds) if "rate" in meanings else 1)))
        parts.append((seconds, totals, np.full(len(seconds), user)))
    seconds, sizes, users = map(np.concatenate, zip(*parts, strict=True))
    return PacketList(seconds, sizes, users, True)


WORDS |= {"bits": ("size", 1 / 8), "kbps": ("rate", 1.0), "mbps": ("rate", 1000.0), "total_bytes": ("total", 1.0)}

WORDS |= {"cumulative_bytes": ("counter", 1.0)}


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
