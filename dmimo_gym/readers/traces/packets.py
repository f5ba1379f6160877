"""A trace's packets, and whether they are plausible. Unless the hint `columns` is given, what is not is doubted."""

from typing import NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.checks import MOST_SITES
from dmimo_gym.readers.formats.arrays import holds_arrays
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import read_table
from dmimo_gym.readers.formats.text import Limit, TextFile
from dmimo_gym.readers.headings import SECONDS
from dmimo_gym.readers.traces.columns import AMOUNTS, MOST_PACKETS, Columns, from_arrays, from_table

_LIMIT = Limit(2**31, MOST_PACKETS)
_LARGEST, _LATEST_EPOCH_S, _LONG_TRACE_S, _PROFILE_STEP_S = 1e20, 1e10, 4 * 3600.0, 60.0
_SMALLEST_PACKET_BYTES = 20  # An IP header alone has so many.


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
    source.note(f"{what}{f', of {users.max() + 1} users,' * bool(users.any())} in {packets.seconds.max():.4g} s")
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
    span, advice = float(np.ptp(times)), f"for milliseconds, give {source.hint(unit='ms')}; unit=s confirms seconds"
    gap, is_log = span / max(len(np.unique(times)) - 1, 1), "size" not in meanings
    profile = " (a load profile of minutes or hours is no trace)" * (gap >= _PROFILE_STEP_S)
    if times.max() > _LATEST_EPOCH_S or (gap > (_PROFILE_STEP_S if is_log else 5) and source.path is not None):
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
