"""The points of a file of tracks, as they stand in it."""

import re
from array import array
from collections.abc import Callable
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.numbers import clock_seconds
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import Column, Row, Table, named_columns, read_table
from dmimo_gym.readers.formats.text import Limit, TextFile
from dmimo_gym.readers.headings import SECONDS, Quantity, factor_in, recognise, units_of, with_unit_row
from dmimo_gym.readers.sites.columns import PLANE, SPHERE, position_quantities

MOST_POINTS = 5_000_000
_LIMIT = Limit(2**31, 8 * MOST_POINTS)  # GPX takes several lines a point.
_MOVERS = "vehicle person user ue car node track trip device agent"
_QUANTITIES = {
    "time": Quantity("time t timestamp ts datetime timestep", SECONDS, "s, ms", "", "timestep sim utc gps epoch unix"),
    "id": Quantity(f"id name {_MOVERS}", units_of({"id name": 1.0}), "none", "", f"{_MOVERS} no number index"),
} | position_quantities(f"{_MOVERS} pos position coord")
_WORDS = {"id": "id", "time": "time", "x": "x", "y": "y", "lat": "latitude", "lon": "longitude"}


class Points(NamedTuple):
    track: Ints  # An index into `names`.
    seconds: Floats
    position: Floats  # (points, 2): x and y, or latitude and longitude.
    line: Ints
    names: list[str]
    is_degrees: bool
    has_units: tuple[bool, bool]  # Whether the file gives those of the time and of the position.


def read_points(source: Source) -> Points:
    if source.path is None or holds_arrays(source):
        file = ArrayFile(source)
        values = file.load(file.choose(lambda shape: len(shape) == 2, "track|traj", "points"), 8 * MOST_POINTS)
        if values.ndim != 2 or len(values) > MOST_POINTS:
            raise source.error(
                f"expected up to {MOST_POINTS:,} rows of id, time, x and y, and found the shape {values.shape}"
            )
        return _from_table(source, Table.of_records(str(source), [], lambda: (row.tolist() for row in values)))
    text = TextFile(source.path, _LIMIT)
    return (
        _XmlReader(source).read(text)
        if text.read(1000).lstrip().startswith("<")
        else _from_table(source, read_table(text))
    )


def _find_columns(source: Source, table: Table) -> tuple[Row, list[dict[str, int]]]:
    """The header, and the columns by meaning. SUMO's CSV has one set for vehicles and one for persons."""
    if named := named_columns(source, table, _WORDS, texts=["id", "time"]):
        header, found = named.header, {_WORDS[name]: index for index, name in enumerate(named.names) if name != "-"}
        if len(found) < len(named.names) - named.names.count("-") or not _is_complete(found):
            raise source.error("columns must name a time, x and y or lat and lon, perhaps an id, and nothing twice")
        return header, [found]
    for row, following in zip(table.head[:100], table.head[1:], strict=False):
        header = with_unit_row(row, following) or row
        sets: dict[str, dict[str, int]] = {}
        for index, cell in sorted(enumerate(header.cells), key=lambda pair: "id" not in pair[1].lower()):
            if heading := recognise(cell, _QUANTITIES):
                owner = (
                    "person" if re.match(r"person_", cell) and any(map(re.compile("vehicle_").match, row.cells)) else ""
                )
                sets.setdefault(owner, {}).setdefault(heading.meaning, index)
        if _is_complete(usual := sets.get("", {})):
            return header, [
                usual,
                *([{"time": usual["time"]} | sets["person"]] if {*PLANE} <= sets.get("person", {}).keys() else []),
            ]
    example = ",".join(["id", "time", "x", "y", *"-" * 28][: len(table.head[-1].cells)])
    advice = f"say what each column is ({', '.join(_WORDS)}, or - to leave it out)"
    advice += f", such as with {source.hint(columns=example)}"
    raise table.error(table.head[0], f"found no headings for a time and a position; {advice}")


def _is_complete(found: dict[str, int]) -> bool:
    return "time" in found and (found.keys() >= {*PLANE} or found.keys() >= {*SPHERE})


def _from_table(source: Source, table: Table) -> Points:
    header, sets = _find_columns(source, table)
    pair = SPHERE if sets[0].keys() >= {*SPHERE} else PLANE
    factors = {name: _factor(source, table, header, sets[0][name], name) for name in ("time", *pair)}
    ids: dict[str, int] = {}
    parts, is_text = [], False
    for chunk in table.chunks_after(header.line):
        for found in sets:
            # SUMO writes a row with only the time for a step with nobody in it.
            rows = [row for row in chunk if any(row.cell(index) for name, index in found.items() if name != "time")]
            if not rows:
                continue
            is_text |= ":" in rows[0].cell(found["time"])
            columns = {
                found[name]: Column(
                    f"the column {name}", factor or 1.0, _QUANTITIES[name].units, name not in PLANE, _special(name)
                )
                for name, factor in factors.items()
            }
            tracks = [ids.setdefault(row.cell(found["id"]) if "id" in found else "", len(ids)) for row in rows]
            parts.append(np.column_stack([tracks, [row.line for row in rows], table.numbers(rows, columns)]))
        if sum(map(len, parts)) > MOST_POINTS:
            raise source.error(f"it has more points than the limit of {MOST_POINTS:,}")
    if not parts:
        raise table.error(header, "no points follow the header")
    values = np.concatenate(parts)
    track, line = values[:, :2].T.astype(np.int64)
    has_units = (is_text or factors["time"] is not None, factors[pair[0]] is not None or pair == SPHERE)
    return Points(track, values[:, 2], values[:, 3:], line, list(ids), pair == SPHERE, has_units)


def _special(name: str) -> Callable[[str], float | None]:
    return clock_seconds if name == "time" else lambda cell: None


def _factor(source: Source, table: Table, header: Row, index: int, name: str) -> float | None:
    heading = recognise(cell := header.cell(index), _QUANTITIES)
    if "columns" in source.hints or heading is None:
        return factor_in(cell, _QUANTITIES[name].units)
    if heading.factor is None:
        raise table.error(header, f"the unit of {cell!r} is unknown; use {_QUANTITIES[name].usual_units}")
    return heading.factor if heading.has_unit else None


class _XmlReader:
    """GPX has <trk><trkseg><trkpt lat lon><time>. SUMO has <timestep time>, and in it <vehicle id x y> or <person>."""

    def __init__(self, source: Source) -> None:
        self._source, self._parser = source, expat.ParserCreate(namespace_separator=" ")
        self._values, self._ids, self._path = array("d"), dict[str, int](), list[str]()
        self._time: float | None = None
        self._point: tuple[float, float, int] | None = None
        self._name, self._text, self._tracks, self._is_gpx, self._is_geographic = "", "", 0, False, False

    def read(self, text: TextFile) -> Points:
        parser = self._parser
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._add_text
        parser.EntityDeclHandler = self._refuse_entity
        parser.CommentHandler = self._read_settings
        parser.buffer_text = True
        try:
            with text.open() as file:
                while chunk := file.read(2**20):
                    parser.Parse(chunk, False)
            parser.Parse("", True)
        except expat.ExpatError as error:
            raise self._source.error(f"this is not valid XML ({error})") from None
        if not self._values:
            raise self._source.error("found neither GPX track points with times, nor SUMO's vehicles or persons")
        values = np.reshape(self._values, (-1, 5))
        track, line = values[:, :2].T.astype(np.int64)
        position = values[:, [4, 3]] if self._is_geographic else values[:, 3:]
        is_degrees = self._is_gpx or self._is_geographic
        return Points(track, values[:, 2], position, line, list(self._ids), is_degrees, (True, is_degrees))

    def _error(self, cause: str) -> ValueError:
        return ValueError(f"{self._source}, line {self._parser.CurrentLineNumber}: {cause}.")

    def _refuse_entity(self, *declaration: object) -> None:
        raise self._error("XML with entity definitions is refused, since they can expand without limit; remove them")

    def _read_settings(self, comment: str) -> None:
        """SUMO lists its settings in a comment. With this one, x is the longitude and y the latitude."""
        self._is_geographic |= bool(re.search(r'<fcd-output\.geo value="(true|1)"', comment))

    def _number(self, attributes: dict[str, str], name: str) -> float:
        text = attributes.get(name, "").strip()
        try:
            value = float(text)
        except ValueError:
            value = clock_seconds(text) if name == "time" and ":" in text else None  # type: ignore[assignment]
        if value is None or not abs(value) < 1e15:
            raise self._error(f"{name}={text[:40]!r} is not a number")
        return value

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._path.append(tag := tag.rpartition(" ")[2])
        self._text = ""
        if tag == "timestep":
            self._time = self._number(attributes, "time")
        elif tag in ("vehicle", "person") and self._path[-2:-1] == ["timestep"]:
            place = self._number(attributes, "x"), self._number(attributes, "y")
            self._add(attributes.get("id", ""), self._parser.CurrentLineNumber, place)
        elif tag == "trk":
            self._is_gpx, self._tracks, self._name = True, self._tracks + 1, ""
        elif tag == "trkpt":
            self._point = (
                self._number(attributes, "lat"),
                self._number(attributes, "lon"),
                self._parser.CurrentLineNumber,
            )
            self._time = None

    def _add_text(self, text: str) -> None:
        self._text = (self._text + text)[:200]

    def _end(self, tag: str) -> None:
        if self._path[-2:] == ["trk", "name"]:
            self._name = self._text.strip()
        elif self._path[-2:] == ["trkpt", "time"]:
            self._time = clock_seconds(self._text.strip())
        elif self._path[-1] == "trkpt" and self._point:
            name = f"{self._name or 'track'} (no. {self._tracks})"
            if self._time is None:
                raise self._error(f"a point of {name!r} has no time in ISO 8601")
            self._add(name, self._point[2], self._point[:2])
        self._path.pop()

    def _add(self, name: str, line: int, place: tuple[float, float]) -> None:
        self._values.extend((self._ids.setdefault(name, len(self._ids)), line, self._time or 0.0, *place))
        if len(self._values) > 5 * MOST_POINTS:
            raise self._error(f"it has more points than the limit of {MOST_POINTS:,}")
