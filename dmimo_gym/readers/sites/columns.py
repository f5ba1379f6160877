"""Which column of a site list holds what."""

import difflib
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from dmimo_gym.readers import headings
from dmimo_gym.readers.formats.numbers import is_number, sexagesimal
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import POINT as GEOMETRY
from dmimo_gym.readers.formats.table import Column, Row, Table, counts_its_columns, named_columns
from dmimo_gym.readers.headings import Heading, Quantity, factor_in, letters, recognise, units_of, words

METRES = units_of({"m metres meters metre meter": 1.0, "km": 1e3, "ft feet": 0.3048})
PLANE, SPHERE, POINT = ("x", "y"), ("latitude", "longitude"), "point"
_SHORT_WORDS = {"latitude": "lat", "longitude": "lon", "station_antennas": "antennas", "user_antennas": "antennas"}
_SHORT_WORDS |= {"load_kbps": "load", "delay_ms": "delay"}
_DEGREES = "deg degree degrees dd wgs84"
_OWNERS = {"stations": "station bs ap site cell tx gnb antenna", "users": "user ue rx"}
_WHERE = "pos position coord coords coordinate location loc point utm gps geo dec decimal"
_COUNT = "number num n nb no of count"
_USERS = {
    "load_kbps": Quantity(
        "load",
        headings.kbps_in,
        "kbps, Mbps, bps, MB/s",
        "traffic rate bitrate datarate demand throughput",
        "user ue traffic offered mean avg average required req target dl downlink data bit demand",
    ),
    "delay_ms": Quantity(
        "delaybound delay",
        headings.MILLISECONDS,
        "ms, s",
        "latency deadline pdb",
        "user ue max maximum required req requirement target packet bound budget limit dl",
    ),
    "violation_prob": Quantity(
        "violationprobability violationprob violation",
        units_of({"plain": 1.0, "percent": 0.01}),
        "%",
        "",
        "delay max target",
    ),
    "packet_bytes": Quantity("packetsize packet", headings.bytes_in, "bytes, bits, kB", "packetlength pktsize"),
    "doppler_hz": Quantity("doppler", units_of({"hz": 1.0, "khz": 1e3}), "Hz", "", "max shift frequency"),
    "speed_kmh": Quantity(
        "speed",
        units_of({"kmh kph kmph": 1.0, "ms mps": 3.6, "mph": 1.609344}),
        "km/h, m/s, mph",
        "velocity",
        "user ue",
    ),
}
_LOOKS_LIKE = {
    "a load": r"load|traffic|rate$|throughput|demand|bps",
    "a delay": r"delay|latenc|deadline|^pdb",
    "a height": r"height|altitude|elevation|^(z|h|alt|elev|agl|hgt|ht|hoehe|hauteur)$",
    "an option": r"^(antennas|speed|velocity|doppler|packet|violation)$",
}


class Layout(NamedTuple):
    header: Row  # Its last line, with any row of units.
    columns: dict[str, tuple[int, Column]]  # By meaning.
    has_position_unit: bool
    unused: list[str]


def position_quantities(where: str) -> dict[str, Quantity]:
    """`where` are the words that may stand beside a coordinate's name."""
    return {
        "x": Quantity("x xpos posx xcoord east easting", METRES, "m, km, ft", "", where),
        "y": Quantity("y ypos posy ycoord north northing", METRES, "m, km, ft", "", where),
        "latitude": Quantity(
            "latitude lat latitud breitengrad", units_of({f"{_DEGREES} n degn": 1.0, "s": -1.0}), "degrees", "", where
        ),
        "longitude": Quantity(
            "longitude lon lng long longitud laengengrad",
            units_of({f"{_DEGREES} e dege": 1.0, "w": -1.0}),
            "degrees",
            "",
            where,
        ),
    }


def _quantities(kind: str) -> dict[str, Quantity]:
    where = f"{_OWNERS[kind]} {_WHERE}"
    antennas = f"{kind[:-1]}antennas antennas antenna numantennas nantennas antennacount"
    return (
        position_quantities(where)
        | {
            f"{kind[:-1]}_antennas": Quantity(
                antennas, units_of({"plain": 1.0}), "none", "", f"{_COUNT} {_OWNERS[kind].removesuffix('antenna')}"
            ),
        }
        | (_USERS if kind == "users" else {})
    )


def point_in(cell: str) -> tuple[str, str] | None:
    """The x and y of well-known text, POINT (9.3 47.2), or of "47.2, 9.3" with the latitude first."""
    if match := re.fullmatch(
        r"(?:SRID=\d+;)?(?:MULTI)?POINT ?Z? ?\(+ ?(\S+) ([^\s)]+)(?: [^\s)]+)? ?\)+", cell, re.IGNORECASE
    ):
        return match[1], match[2]
    match = re.fullmatch(r"\(?(-?\d{1,2}\.\d{3,}), ?(-?\d{1,3}\.\d{3,})\)?", cell)
    return (match[2], match[1]) if match else None


def find_layout(source: Source, table: Table, kind: str, options: Collection[str]) -> Layout:
    """`options` are those that the scenario has. A column of any other is left unused."""
    quantities = {name: each for name, each in _quantities(kind).items() if name in (*PLANE, *SPHERE, *options)}
    if table.has_geometry:
        quantities = {name: each for name, each in quantities.items() if name not in (*PLANE, *SPHERE)}
        return _with_header(table, table.head[0], quantities, table.head[0].cells.index(GEOMETRY))
    words = {_SHORT_WORDS.get(name, name): name for name in quantities} | {name: name for name in quantities}
    if named := named_columns(source, table, words):
        return _as_named(source, named.header, [words.get(name) for name in named.names], quantities)
    for index, row in enumerate(table.head[:100]):
        following = table.head[index + 1 :]
        header = headings.with_unit_row(row, next(iter(following), None)) or row
        for candidate in (header, row):
            meanings = {found.meaning for cell in candidate.cells if (found := recognise(cell, quantities))}
            point = None if any(map(is_number, row.cells)) or row.is_comment else _point_column(row, following)
            if meanings >= set(PLANE) or meanings >= set(SPHERE) or point is not None:
                return _with_header(table, Row(header.line, candidate.cells), quantities, point)
    for index, row in enumerate(table.head):
        if sum(map(is_number, row.cells)) >= 2 and not row.is_comment:
            return _without_header(source, table, index)
    raise table.error(table.head[0], "found neither the columns x and y, nor latitude and longitude")


def _column(name: str, meaning: str, factor: float | None, quantities: dict[str, Quantity]) -> Column:
    column = Column(name, factor or 1.0, quantities[meaning].units, meaning in (*SPHERE, "violation_prob"))
    return column._replace(special=sexagesimal) if meaning in SPHERE else column


def _as_named(source: Source, header: Row, meanings: list[str | None], quantities: dict[str, Quantity]) -> Layout:
    used = {meaning: index for index, meaning in enumerate(meanings) if meaning}
    if len(used) < sum(map(bool, meanings)) or used.keys() & {*PLANE, *SPHERE} not in ({*PLANE}, {*SPHERE}):
        raise source.error("columns must name x and y, or lat and lon, and nothing twice")
    factors = {meaning: factor_in(header.cell(index), quantities[meaning].units) for meaning, index in used.items()}
    columns = {
        meaning: (index, _column(f"column {index + 1}", meaning, factors[meaning], quantities))
        for meaning, index in used.items()
    }
    return Layout(Row(header.line, [""] * len(meanings)), columns, factors.get("x") is not None, [])


def _point_column(header: Row, rows: list[Row]) -> int | None:
    named = (
        index
        for index, cell in enumerate(header.cells)
        if re.search(r"geo|wkt|point|coord|location|shape", cell, re.IGNORECASE)
    )
    return next((index for index in named if any(point_in(row.cell(index)) for row in rows[:50])), None)


def _with_header(table: Table, header: Row, quantities: dict[str, Quantity], point: int | None) -> Layout:
    found: dict[str, list[tuple[int, Heading]]] = {}
    for index, cell in enumerate(header.cells):
        if (heading := recognise(cell, quantities)) is None:
            _refuse_near_miss(table, header, cell, quantities)
        elif heading.factor is None and not (heading.meaning in PLANE and re.search(r"(?i)deg|°|lat|lon", cell)):
            raise table.error(header, f"the unit of {cell!r} is unknown; use {quantities[heading.meaning].usual_units}")
        elif heading.factor is None:  # X (degrees).
            meaning = "longitude" if heading.meaning == "x" else "latitude"
            found.setdefault(meaning, []).append((index, Heading(meaning, 1.0, True, False)))
        else:
            found.setdefault(heading.meaning, []).append((index, heading))
    columns, has_position_unit = {}, False
    for meaning, candidates in found.items():
        exact = [each for each in candidates if each[1].is_exact]
        if len(exact) > 1:
            raise table.error(
                header, f"two columns give {meaning}: {' and '.join(repr(header.cells[i]) for i, _ in exact[:2])}"
            )
        if exact or len(candidates) == 1 or meaning in (*PLANE, *SPHERE):
            index, heading = (exact or candidates)[0]
            columns[meaning] = index, _column(repr(header.cells[index]), meaning, heading.factor, quantities)
            has_position_unit |= meaning in PLANE and heading.has_unit
    for pair in (PLANE, SPHERE):
        if not columns.keys() >= set(pair):
            columns = {meaning: each for meaning, each in columns.items() if meaning not in pair}
    if point is not None and SPHERE[0] not in columns:
        columns[POINT] = point, Column(repr(header.cells[point]))
    used = {point, *(index for index, _ in columns.values())}
    return Layout(
        header,
        columns,
        has_position_unit,
        [cell for index, cell in enumerate(header.cells) if cell and index not in used],
    )


def _refuse_near_miss(table: Table, header: Row, cell: str, quantities: dict[str, Quantity]) -> None:
    """Other columns are left unused, and so would be a misspelt option."""
    options = {letters(name): name for name in quantities if name not in (*PLANE, *SPHERE)} | {"antennas": "antennas"}
    for nearest in difflib.get_close_matches(letters(cell), options, n=1, cutoff=0.87):
        if nearest != letters(cell):
            raise table.error(
                header, f"the column {cell!r} is unknown; did you mean {options[nearest]!r}? If not, rename it"
            )


def _without_header(source: Source, table: Table, first: int) -> Layout:
    rows, words = [row for row in table.head[first:] if not row.is_comment], iter(PLANE)
    example = ",".join(next(words, "-") if is_number(cell) else "-" for cell in rows[-1].cells[:32])
    advice = (
        f"say what each column is (x, y, lat, lon, or - to leave it out), such as with {source.hint(columns=example)}"
    )
    above = table.head[first - 1] if first else None
    if above and not above.is_comment and sum(map(bool, above.cells)) == sum(map(bool, rows[0].cells)):
        raise table.error(
            above, f"the headings {', '.join(repr(each[:20]) for each in above.cells[:8])} give no position; {advice}"
        )
    for row in rows:
        if (count := sum(map(is_number, row.cells))) > 2:
            raise table.error(row, f"without a header, {count} numbers in a row could mean anything; {advice}")
    if counts_its_columns(rows[0]):
        source.doubt(f"its first row was read as a site, but may be a header that pandas wrote; if so, {advice}")
    indices = [index for index, cell in enumerate(rows[0].cells) if is_number(cell)]
    columns = {
        meaning: (index, Column(f"column {index + 1}", units=METRES))
        for meaning, index in zip(PLANE, indices, strict=True)
    }
    return Layout(Row(rows[0].line - 1, []), columns, False, [])


def check_for_tracks(source: Source, table: Table, layout: Layout) -> None:
    """The rows of a track are one user at many times, not many users."""
    names = [letters(re.split(r"[(\[]", cell)[0]) for cell in layout.header.cells]
    times = [
        index for index, name in enumerate(names) if re.fullmatch(r"t|(time|timestep|datetime)(time|stamp|m?s)?", name)
    ]
    ids = [
        index for index, name in enumerate(names) if re.fullmatch(r"(\w*id|name|user|ue|vehicle|car|node|person)", name)
    ]
    places = [index for meaning, (index, _) in layout.columns.items() if meaning in (*PLANE, *SPHERE, POINT)]
    rows = [row for row in table.head if row.line > layout.header.line and not row.is_comment]
    if not times or len({row.cell(times[0]) for row in rows}) < 2:
        return
    advice = "tracks belong in the cell-free option trajectories. To read each row as a site, give the hint columns"
    for index in ids:
        seen = {(row.cell(index), row.cell(times[0])): tuple(map(row.cell, places)) for row in rows}
        (who, count), *_ = Counter(who for who, _ in {(who, place) for (who, _), place in seen.items()}).most_common(1)
        if who and (count > 2 or (count > 1 and source.option == "users")):
            raise source.error(
                f"{who[:40]!r} is in {count} places at different times, so this is a trajectory; {advice}"
            )
    if not ids and len(rows) > 3 and source.option == "users":
        source.doubt(f"its rows have different times, so it may be one user's trajectory; {advice}")


def looks_like(heading: str) -> str | None:
    """What an unused column seems to hold, if that is something that a user would expect to be used."""
    parts = words(re.split(r"[(\[]", heading)[0]) + (["bps"] if "bps" in heading.lower() else [])
    return next(
        (kind for kind, pattern in _LOOKS_LIKE.items() if any(re.search(pattern, part) for part in parts)), None
    )
