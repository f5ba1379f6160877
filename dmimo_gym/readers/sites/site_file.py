"""One list of sites, from a table, GeoJSON or arrays, cut down to the wanted rows."""

import itertools
import math
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmimo_gym import checks
from dmimo_gym.arrays import Bools, Floats
from dmimo_gym.checks import counted
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.source import Source, source_of
from dmimo_gym.readers.formats.table import Column, Row, Table, is_json, read_json_table, read_table
from dmimo_gym.readers.formats.text import SMALL_FILE, Limit, TextFile
from dmimo_gym.readers.sites.columns import (
    METRES,
    PLANE,
    POINT,
    SPHERE,
    Layout,
    check_for_tracks,
    find_layout,
    looks_like,
    point_in,
)

MOST_ROWS = 2_000_000
_REGISTER = Limit(2**30, MOST_ROWS)
_ARRAY_NAMES = {"stations": r"^(bs|ap|tx|gnb|enb)|station|site|(bs|ap)$", "users": r"^(ue|ms|rx)|user|ue$"}

_MOST_SPAN_M = 200_000.0
# No network is under a metre wide, and few under 20 m are surveyed to a tenth of a millimetre.
SURELY_DEGREES, _MAYBE_DEGREES = 1.0, 20.0

_EQUATOR_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999e-3


class Sites(NamedTuple):
    source: Source
    metres: Floats | None  # (sites, 2) x and y
    degrees: Floats | None  # (sites, 2) latitude and longitude
    is_unit_known: bool  # Whether the file or a hint says that x and y are lengths.
    has_header: bool
    options: dict[str, list[float]]
    places: list[str]  # Where each site stands in the file.


def read_sites(kind: str, value: Any, options: Collection[str]) -> Sites:
    """`kind` is "stations" or "users", and `options` are those that the scenario has."""
    source = source_of(kind, value, ("name", "unit", "axes", "near", "count", "columns"))
    table = _open(source, kind)
    layout = find_layout(source, table, kind, options)
    check_for_tracks(source, table, layout)
    rows = (
        _nearest_rows(source, table, layout, kind)
        if source.hints.keys() & {"near", "count"}
        else _all_rows(source, table, layout, kind)
    )
    columns = {meaning: each for meaning, each in layout.columns.items() if meaning not in (*PLANE, *SPHERE, POINT)}
    metres, degrees = _positions(source, table, layout, rows, lenient=False)
    if degrees is not None:
        for index in np.flatnonzero(~is_on_earth(degrees)):
            raise table.error(
                rows[index], f"latitude {degrees[index, 0]:g}, longitude {degrees[index, 1]:g} is not on the Earth"
            )
    values = _numbers(table, layout, rows, columns, lenient=False)
    _report_columns(source, layout, len(rows))
    is_unit_known = layout.has_position_unit or "unit" in source.hints
    found = {meaning: values[meaning].tolist() for meaning in columns}
    return Sites(source, metres, degrees, is_unit_known, bool(layout.header.cells), found, list(map(table.place, rows)))


def _cut_down(source: Source, kind: str) -> str:
    return f"; to take the {kind} nearest to a point, give {source.hint(near='0,0', count=16)}"


def _open(source: Source, kind: str) -> Table:
    if source.path is None or holds_arrays(source):
        return _table_of_arrays(source, kind)
    limit = _REGISTER if "near" in source.hints else SMALL_FILE._replace(advice=_cut_down(source, kind))
    text = TextFile(
        source.path,
        limit if not source.path.name.lower().endswith(("json", "json.gz")) else limit._replace(lines=40 * limit.lines),
    )
    return read_json_table(text) if is_json(text) else read_table(text)


def _table_of_arrays(source: Source, kind: str) -> Table:
    """One array of points, or a vector for each column."""
    file, path = ArrayFile(source), source.path or Path(kind)
    vectors = {
        name: math.prod(shape) for name, shape in file.shapes.items() if math.prod(shape) == max(shape, default=0)
    }
    lengths = [
        length for name, length in vectors.items() if name.lower() in ("x", "y", "lat", "lon", "latitude", "longitude")
    ]
    if "name" not in source.hints and len(lengths) >= 2:
        columns = {name: file.load(name, MOST_ROWS).ravel() for name, length in vectors.items() if length == lengths[0]}
        return Table.of_records(path, list(columns), lambda: zip(*columns.values(), strict=True))
    name = file.choose(lambda shape: len(shape) in (1, 2) and math.prod(shape) > 1, _ARRAY_NAMES[kind], "positions")
    points = file.load(name, 3 * MOST_ROWS)
    if points.dtype.kind == "c" and points.size == max(
        points.shape, default=1
    ):  # x + iy, as much of the field writes it.
        points = np.stack([points.real.ravel(), points.imag.ravel()], axis=1)
    if "columns" in source.hints and points.ndim == 2 and points.dtype.kind != "c":
        return Table.of_records(path, [], lambda: (row.tolist() for row in points.astype(np.float64)))
    points, axes = np.atleast_2d(points), source.axes(("site", "coordinate"))
    if axes is None and points.shape in ((2, 3), (3, 3)):
        source.doubt(
            f"each row of {points.shape} was read as a site; if each column is one, give "
            f"{source.hint(axes='coordinate,site')}"
        )
    if axes == ["coordinate", "site"] or (axes is None and points.shape[1] not in (2, 3)):
        points = points.T
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.dtype.kind == "c" or len(points) > MOST_ROWS:
        raise source.error(
            f"expected positions of shape (sites, 2), for up to {MOST_ROWS:,} sites, and found {file.listing()}"
        )
    in_degrees = source.hints.get("unit") == "degrees"
    headings = [*(SPHERE if in_degrees else PLANE), "z"][: points.shape[1]]
    return Table.of_records(path, headings, lambda: (row.tolist() for row in points.astype(np.float64)))


def _chunks(table: Table, layout: Layout) -> Iterator[list[Row]]:
    header, repeated = layout.header, [row.cells for row in table.head[:100] if row.line <= layout.header.line]
    for chunk in table.chunks_after(header.line):
        rows = [row for row in chunk if row.cells not in repeated]
        for row in rows if header.cells else ():
            if any(row.cells[len(header.cells) :]):
                advice = "with decimal commas, separate by semicolons"
                raise table.error(row, f"{len(row.cells)} values stand under {len(header.cells)} headings; {advice}")
        if rows:
            yield rows


def _all_rows(source: Source, table: Table, layout: Layout, kind: str) -> list[Row]:
    most = checks.MOST_SITES[kind]
    rows = list(itertools.islice((row for chunk in _chunks(table, layout) for row in chunk), most + 1))
    if not rows:
        raise table.error(layout.header, "no sites follow the header")
    if len(rows) > most:
        raise table.error(rows[most], f"the file lists too many {kind}: the limit is {most}{_cut_down(source, kind)}")
    return rows


def _nearest_rows(source: Source, table: Table, layout: Layout, kind: str) -> list[Row]:
    """In the file's order. Only the best so far are kept, so the memory does not grow with the file."""
    if not source.hints.keys() >= {"near", "count"}:
        raise source.error(f"near and count go together{_cut_down(source, kind)}")
    count, point = source.hints["count"], source.hints["near"]
    try:
        count, point = (checks.parse_numbers(each) if isinstance(each, str) else each for each in (count, point))
    except ValueError as error:
        raise source.error(f"in near or count, {error}") from None
    count = checks.whole_number(f"{source}: count", count, 1, checks.MOST_SITES[kind])
    if np.shape(point) != (2,):
        raise checks.invalid(f"{source}: near", point, "it must be two numbers: x and y, or latitude and longitude")
    centre = np.array([[checks.number(f"{source}: near", each, -1e9, 1e9) for each in point]])
    kept: list[Row] = []
    distances, seen, skipped = np.zeros(0), 0, 0
    for rows in _chunks(table, layout):
        metres, degrees = _positions(source, table, layout, rows, lenient=True)
        if degrees is not None and (metres is None or is_on_earth(centre).all()):
            own = np.where(is_on_earth(degrees), distances_m(degrees, centre), np.nan)
        else:  # `near` is in the file's own unit.
            own = np.linalg.norm(np.asarray(metres) - centre * _length_unit(source, layout), axis=1)
        seen, skipped = seen + len(rows), skipped + int(np.isnan(own).sum())
        kept, distances = kept + rows, np.append(distances, own)
        best = np.sort(np.argsort(distances, kind="stable")[: min(count, seen - skipped)])
        kept, distances = [kept[index] for index in best], distances[best]
    if len(kept) < count:
        raise source.error(f"count={count} is more than the {len(kept)} {kind} that it lists with a position")
    if skipped:
        source.doubt(f"{skipped:,} of its {seen:,} rows have no position, and were passed over")
    if distances.min() > max(10 * np.ptp(distances), 20_000):
        source.doubt(
            f"the nearest site is {distances.min() / 1000:,.0f} km from "
            f"near={tuple(point)}, which has the latitude first"
        )
    source.note(f"took the {count} of {seen:,} {kind} that are nearest to {tuple(point)}")
    return kept


def _length_unit(source: Source, layout: Layout) -> float:
    return (
        layout.columns["x"][1].factor if layout.has_position_unit else METRES(str(source.hints.get("unit", ""))) or 1.0
    )


def _numbers(
    table: Table, layout: Layout, rows: list[Row], meanings: Collection[str], lenient: bool
) -> dict[str, Floats]:
    """All columns are read together, since any of them may show which mark is the decimal one."""
    columns = {
        meaning: each
        for meaning, each in layout.columns.items()
        if meaning != POINT and (not lenient or meaning in meanings)
    }
    return dict(zip(columns, table.numbers(rows, dict(columns.values()), lenient).T, strict=True)) if columns else {}


def _positions(
    source: Source, table: Table, layout: Layout, rows: list[Row], lenient: bool
) -> tuple[Floats | None, Floats | None]:
    """In metres and in degrees, as far as the file gives them."""
    unit = source.choice("unit", ("m", "km", "ft", "degrees"))
    values = _numbers(table, layout, rows, (*PLANE, *SPHERE), lenient)
    plane, sphere = (
        np.stack([values[name] for name in pair], axis=1) if pair[0] in values else None for pair in (PLANE, SPHERE)
    )
    if POINT in layout.columns:
        index, column = layout.columns[POINT]
        points = [Row(row.line, list(point_in(row.cell(index)) or [row.cell(index)] * 2)) for row in rows]
        xy = table.numbers(
            points, dict.fromkeys((0, 1), Column(f"{column.name}, which must hold a point", is_small=True)), lenient
        )
        if unit in (None, "degrees") and is_on_earth(np.nan_to_num(xy[:, ::-1])).mean() > 0.5:
            sphere = xy[:, ::-1]
        elif plane is None:
            plane = xy
    if unit == "degrees" and sphere is None and plane is not None:  # Under X and Y, a GIS puts the longitude first.
        return None, plane[:, ::-1] if layout.header.cells else plane
    if unit not in (None, "degrees"):
        if plane is None:
            raise source.error(f"it gives latitude and longitude, so unit={unit!r} cannot apply")
        return plane * (1.0 if layout.has_position_unit else _length_unit(source, layout)), None
    return None if unit == "degrees" else plane, sphere


def _report_columns(source: Source, layout: Layout, count: int) -> None:
    read = ", ".join(f"{column.name} as {meaning}" for meaning, (_, column) in layout.columns.items())
    unused = f"; unused: {', '.join(repr(each[:40]) for each in layout.unused)}" if layout.unused else ""
    source.note(f"{counted(count, 'row')}; read {read}{unused}")
    for heading in layout.unused:
        if kind := looks_like(heading):
            advice = (
                "; positions have no heights"
                if kind == "a height"
                else "; to use it, name it as its option, such as load_kbps or delay_ms"
            )
            source.doubt(f"the column {heading!r} looks like {kind}, and is unused{advice}")


def place(files: dict[str, Sites], given_in_metres: Collection[str]) -> dict[str, Floats]:
    """`files` has "stations", "users" or both. `given_in_metres` are those of the two that came as numbers."""
    files = _with_inherited_degrees(files)
    can_be_metres = all(sites.metres is not None for sites in files.values())
    can_be_degrees = "stations" in files and all(sites.degrees is not None for sites in files.values())
    if can_be_degrees and not (
        can_be_metres and given_in_metres and not could_be_degrees(files["stations"].metres, SURELY_DEGREES)
    ):
        return _from_degrees(files)
    if can_be_metres:
        _check_metres(files)
        return {kind: np.asarray(sites.metres) for kind, sites in files.items()}
    geographic = next(sites.source for sites in files.values() if sites.metres is None)
    if "stations" not in files:
        raise ValueError(f"{geographic} is in latitude and longitude, so stations must be such a file too.")
    other = next(sites.source for sites in files.values() if sites.degrees is None)
    raise ValueError(
        f"{geographic} is in latitude and longitude, and {other} in metres. Use the same in both; "
        f"if its numbers are degrees, give {other.hint(unit='degrees')}."
    )


def _with_inherited_degrees(files: dict[str, Sites]) -> dict[str, Sites]:
    """Bare x and y that land among the other file's latitudes and longitudes can be nothing else."""
    if len(files) < 2:
        return files
    for (kind, own), other in zip(files.items(), reversed(files.values()), strict=True):
        if own.degrees is None and own.metres is not None and not own.is_unit_known and other.metres is None:
            degrees = own.metres[:, ::-1] if own.has_header else own.metres
            if is_on_earth(degrees).all() and distances_m(degrees, np.asarray(other.degrees)).max() < _MOST_SPAN_M / 4:
                own.source.note(f"read as degrees, like {other.source}")
                return files | {kind: own._replace(metres=None, degrees=degrees)}
    return files


def _from_degrees(files: dict[str, Sites]) -> dict[str, Floats]:
    stations = np.asarray(files["stations"].degrees)
    for sites in files.values():
        degrees = np.asarray(sites.degrees)
        distances = distances_m(degrees, stations)
        if far := int(np.sum(distances > _MOST_SPAN_M)):
            worst = distances.argmax()
            if distances_m(degrees[[worst], ::-1], stations)[0] < _MOST_SPAN_M:
                advice = "Its latitude and longitude seem to be swapped."
            elif far == 1:
                advice = "It is the only one so far away: correct it, or remove it."
            else:
                advice = (
                    f"So are {far - 1} more. To take the sites of one "
                    f"area, give {sites.source.hint(near='LAT,LON', count=16)}."
                )
            raise ValueError(
                f"{sites.places[worst]}: the site at {degrees[worst, 0]:g}, {degrees[worst, 1]:g} is "
                f"{distances[worst] / 1000:,.0f} km from the stations, and the limit is "
                f"{_MOST_SPAN_M / 1000:g} km. {advice}"
            )
    return {kind: to_metres(np.asarray(sites.degrees), stations) for kind, sites in files.items()}


def could_be_degrees(points: Floats | None, most_span: float) -> bool:
    if points is None or np.abs(points).max() > 180:
        return False
    span, has_fine_digits = np.ptp(points, axis=0).max(), bool(np.any(np.abs(points.round(3) - points) > 1e-9))
    is_off_centre = np.abs(points.mean(axis=0)).max() > 3 * span
    return bool(span < most_span and is_off_centre and (has_fine_digits or 0 < span < SURELY_DEGREES))


def _check_metres(files: dict[str, Sites]) -> None:
    doubtful = [sites for sites in files.values() if not sites.is_unit_known]
    if not doubtful:
        return
    first, points = doubtful[0], np.concatenate([np.asarray(sites.metres) for sites in files.values()])
    either = f"give {first.source.hint(unit='degrees')}, or unit=m if they are metres"
    span = np.ptp(points, axis=0).max()
    # One site shows no extent, and users alone may well stand close together.
    is_telling = ("stations" in files and span > 0) or not first.has_header or (len(points) > 1 and 0 < span < 0.1)
    if is_telling and could_be_degrees(points, SURELY_DEGREES):
        raise ValueError(
            f"{first.places[0]}: these could be metres or degrees, and as metres the sites "
            f"lie within {span:.2g} m; {either}."
        )
    if "stations" in files and span > 0 and could_be_degrees(points, _MAYBE_DEGREES):
        first.source.doubt(
            f"it was read in metres, which puts the sites within {span:.2g} m; if they are degrees, {either}"
        )


def to_metres(degrees: Floats, around: Floats) -> Floats:
    """Positions east and north of the centre of `around`, on the plane that touches the Earth there."""
    centre = _earth_centred(around).mean(axis=0)
    up = centre * (1, 1, 1 / (1 - _ECCENTRICITY_SQUARED))
    east = np.array([-math.sin(longitude := math.atan2(up[1], up[0])), math.cos(longitude), 0.0])
    north = np.cross(up / np.linalg.norm(up), east)
    return np.asarray((_earth_centred(degrees) - centre) @ np.stack([east, north], axis=1))


def centre_of(degrees: Floats) -> Floats:
    """The latitude and longitude at which `to_metres` puts the origin."""
    x, y, z = _earth_centred(degrees).mean(axis=0) * (1, 1, 1 / (1 - _ECCENTRICITY_SQUARED))
    return np.degrees([math.atan2(z, math.hypot(x, y)), math.atan2(y, x)])


def distances_m(degrees: Floats, origins: Floats) -> Floats:
    """In a straight line, from the median of `origins`."""
    return np.asarray(np.linalg.norm(_earth_centred(degrees) - np.median(_earth_centred(origins), axis=0), axis=1))


def is_on_earth(degrees: Floats) -> Bools:
    return np.asarray(np.all(np.abs(degrees) <= (90, 360), axis=-1))


def _earth_centred(degrees: Floats) -> Floats:
    latitude, longitude = np.radians(degrees).T
    radius = _EQUATOR_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    flat = radius * np.cos(latitude)
    return np.stack(
        [flat * np.cos(longitude), flat * np.sin(longitude), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)],
        axis=1,
    )
