"""CSV files of stations or users. docs/own-network.md lists the columns."""

import difflib
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.options.checks import MOST_SITES
from dmimo_gym.options.readers.table import Row, Table, is_comment, is_number, read_table

_EQUATOR_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999e-3  # WGS 84
_MOST_SPAN_M = 200_000.0

_LENGTH = {
    "": 1.0,
    "m": 1.0,
    "metres": 1.0,
    "meters": 1.0,
    "metre": 1.0,
    "meter": 1.0,
    "km": 1e3,
    "ft": 0.3048,
}
_ANGLE = dict.fromkeys(("", "deg", "degrees", "dd", "wgs84"), 1.0)
_PLAIN = {"": 1.0}


class _Column(NamedTuple):
    names: tuple[str, ...]
    units: dict[str, float]  # The factor to the option's own unit.


_POSITION = {
    "x": _Column(("x", "xpos", "posx", "xcoord", "east", "easting"), _LENGTH),
    "y": _Column(("y", "ypos", "posy", "ycoord", "north", "northing"), _LENGTH),
    "latitude": _Column(("latitude", "lat"), _ANGLE | {"n": 1.0, "degn": 1.0}),
    "longitude": _Column(("longitude", "lon", "lng", "long"), _ANGLE | {"e": 1.0, "dege": 1.0}),
}
_ANTENNAS = ("antennas", "antenna", "numantennas", "nantennas", "antennacount")
_COLUMNS = {
    "stations": _POSITION | {"station_antennas": _Column(("stationantennas", *_ANTENNAS), _PLAIN)},
    "users": _POSITION
    | {
        "user_antennas": _Column(("userantennas", *_ANTENNAS), _PLAIN),
        "load_kbps": _Column(
            ("load",),
            {"": 1.0, "kbps": 1.0, "kbits": 1.0, "mbps": 1e3, "mbits": 1e3, "bps": 1e-3, "bits": 1e-3},
        ),
        "delay_ms": _Column(("delaybound", "delay"), {"": 1.0, "ms": 1.0, "s": 1e3}),
        "violation_prob": _Column(("violationprobability", "violationprob", "violation"), _PLAIN | {"percent": 0.01}),
        "packet_bytes": _Column(("packetsize", "packet"), {"": 1.0, "bytes": 1.0, "b": 1.0, "bits": 1 / 8}),
        "doppler_hz": _Column(("doppler",), {"": 1.0, "hz": 1.0}),
        "speed_kmh": _Column(("speed",), {"": 1.0, "kmh": 1.0, "kph": 1.0, "ms": 3.6}),
    },
}


class Sites(NamedTuple):
    path: Path
    positions: Floats  # (sites, 2): x and y in metres, or latitude and longitude in degrees
    is_geographic: bool
    options: dict[str, list[float]]
    lines: list[int]


def read_sites(path: Path, kind: str) -> Sites:
    """`kind` is "stations" or "users"."""
    table = read_table(path)
    for index, row in enumerate(table.rows):
        names = {found[0] for cell in row.cells if (found := _recognise(cell, kind))}
        if {"x", "y"} <= names or {"latitude", "longitude"} <= names:
            return _with_header(table, row, table.rows[index + 1 :], kind)
    for index, row in enumerate(table.rows):
        if sum(map(is_number, row.cells)) >= 2 and not is_comment(row):
            return _without_header(table, index, kind)
    raise table.error(table.rows[0], "found neither the columns x and y, nor latitude and longitude")


def to_metres(files: list[Sites]) -> list[Floats]:
    """Positions east and north of the first file's centre, on the plane that touches the Earth there."""
    points = [_earth_centred(sites.positions) for sites in files]
    centre = points[0].mean(axis=0)
    up = centre * (1, 1, 1 / (1 - _ECCENTRICITY_SQUARED))
    east = np.array([-math.sin(longitude := math.atan2(up[1], up[0])), math.cos(longitude), 0.0])
    north = np.cross(up / np.linalg.norm(up), east)
    for sites, each in zip(files, points, strict=True):
        distances = np.linalg.norm(each - np.median(points[0], axis=0), axis=1)
        if distances.max() > _MOST_SPAN_M:
            raise ValueError(
                f"{sites.path}, line {sites.lines[distances.argmax()]}: "
                f"the site is {distances.max() / 1000:,.0f} km from "
                f"the stations, and the limit is {_MOST_SPAN_M / 1000:g} km. Are latitude and longitude swapped?"
            )
    return [(each - centre) @ np.stack([east, north], axis=1) for each in points]


def _earth_centred(degrees: Floats) -> Floats:
    latitude, longitude = np.radians(degrees).T
    radius = _EQUATOR_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    flat = radius * np.cos(latitude)
    return np.stack(
        [
            flat * np.cos(longitude),
            flat * np.sin(longitude),
            radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude),
        ],
        axis=1,
    )


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower().replace("%", "percent"))


def _recognise(cell: str, kind: str) -> tuple[str, float | None] | None:
    """The column's meaning and its unit's factor. The factor is None for a unit in brackets that we do not know."""
    before_bracket = _letters(re.split(r"[(\[]", cell)[0])
    for meaning, column in _COLUMNS[kind].items():
        for name in column.names:
            if (
                _letters(cell).startswith(name)
                and (unit := _letters(cell)[len(name) :].removeprefix("in")) in column.units
            ):
                return meaning, column.units[unit]
        if before_bracket in column.names:
            return meaning, None
    return None


def _with_header(table: Table, header: Row, rows: list[Row], kind: str) -> Sites:
    columns: dict[str, tuple[int, float]] = {}
    for index, cell in enumerate(header.cells):
        if (found := _recognise(cell, kind)) is None:
            _refuse_near_miss(table, header, cell, kind)
        elif found[1] is None:
            raise table.error(
                header,
                f"the unit of {cell!r} is unknown; "
                f"use {', '.join(filter(None, _COLUMNS[kind][found[0]].units)) or 'none'}",
            )
        elif found[0] in columns:
            raise table.error(
                header, f"two columns give {found[0]}: {header.cells[columns[found[0]][0]]!r} and {cell!r}"
            )
        else:
            columns[found[0]] = (index, found[1])
    if columns.keys() >= _POSITION.keys():
        raise table.error(header, "the file has both x, y and latitude, longitude; keep one pair")
    rows = [row for row in rows if not is_comment(row) and row.cells != header.cells]
    if not rows:
        raise table.error(header, "no sites follow the header")
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise table.error(
                row,
                f"{len(row.cells)} values stand under {len(header.cells)} headings; "
                "with decimal commas, separate by semicolons",
            )
    names = {meaning: repr(header.cells[index]) for meaning, (index, _) in columns.items()}
    small = [names[meaning] for meaning in ("latitude", "longitude", "violation_prob") if meaning in names]
    numbers = table.numbers(rows, {index: names[meaning] for meaning, (index, _) in columns.items()}, small)
    values = dict(zip(columns, (np.array(numbers) * [factor for _, factor in columns.values()]).T, strict=True))
    is_geographic = values.keys() >= {"latitude", "longitude"}
    positions = np.stack(
        [values[name] for name in (("latitude", "longitude") if is_geographic else ("x", "y"))], axis=1
    )
    for row, position in zip(rows, positions, strict=True):
        if is_geographic and np.any(np.abs(position) > (90, 360)):
            raise table.error(row, f"latitude {position[0]:g}, longitude {position[1]:g} is not on the Earth")
    options = {name: column.tolist() for name, column in values.items() if name not in _POSITION}
    return _sites(table, rows, kind, positions, is_geographic, options)


def _refuse_near_miss(table: Table, header: Row, cell: str, kind: str) -> None:
    """Other columns are ignored, and so would be a misspelt option."""
    options = {_letters(name): name for name in _COLUMNS[kind] if name not in _POSITION} | {"antennas": "antennas"}
    for nearest in difflib.get_close_matches(_letters(cell), options, n=1, cutoff=0.87):
        raise table.error(
            header, f"the column {cell!r} is unknown; did you mean {options[nearest]!r}? If not, rename it"
        )


def _without_header(table: Table, first: int, kind: str) -> Sites:
    rows = [row for row in table.rows[first:] if not is_comment(row)]
    advice = "name the columns in a header: x and y in metres, or latitude and longitude"
    above = table.rows[first - 1] if first else None
    if above and not is_comment(above) and sum(map(bool, above.cells)) == sum(map(bool, rows[0].cells)):
        raise table.error(above, f"the headings {', '.join(map(repr, above.cells))} give no position; {advice}")
    columns = [index for index, cell in enumerate(rows[0].cells) if is_number(cell)]
    for row in rows:
        if (count := sum(map(is_number, row.cells))) > 2:
            raise table.error(row, f"without a header, {count} numbers in a row could mean anything; {advice}")
    positions = np.array(table.numbers(rows, {index: f"column {index + 1}" for index in columns}))
    is_close = np.ptp(positions, axis=0).max() < 0.5
    if is_close and np.abs(positions).max() <= 180 and np.any(np.abs(positions.round(3) - positions) > 1e-9):
        raise table.error(rows[0], f"these could be metres or degrees; {advice}")
    return _sites(table, rows, kind, positions, False, {})


def _sites(
    table: Table, rows: list[Row], kind: str, positions: Floats, is_geographic: bool, options: dict[str, Any]
) -> Sites:
    if len(rows) > MOST_SITES[kind]:
        raise table.error(
            rows[MOST_SITES[kind]], f"the file lists {len(rows)} {kind}, and the limit is {MOST_SITES[kind]}"
        )
    return Sites(table.path, positions, is_geographic, options, [row.line for row in rows])
