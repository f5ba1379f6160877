"""The points of a file of tracks as they stand in it, and the formats without columns: GPX, SUMO and BonnMotion."""

import math
import re
from array import array
from collections.abc import Mapping
from typing import Any, NamedTuple, Self
from xml.parsers import expat

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.text import TextFile
from dmimo_gym.readers.formats.times import clock_seconds

MOST_POINTS = 5_000_000


class Points(NamedTuple):
    user: Ints  # An index into `names`.
    seconds: Floats
    position: Floats  # (points, 2): x and y, or latitude and longitude. It is NaN where there was no fix.
    line: Ints
    names: list[str]
    is_degrees: bool
    has_units: tuple[bool, bool]  # Whether the file gives those of the time and of the position.
    read_as: str  # What became what.
    segment: Ints | None = None  # In GPX. A new one starts where reception was lost.
    timesteps: Floats | None = None  # In SUMO's output: all their times, those with nobody in them too.
    others: Mapping[str, Ints] = {}  # The columns that were left out, by their heading, as numbers for their values.

    def at(self, chosen: Any) -> Self:
        arrays = {name: getattr(self, name) for name in ("user", "seconds", "position", "line", "segment")}
        taken: dict[str, Any] = {name: each[chosen] for name, each in arrays.items() if each is not None}
        return self._replace(**taken, others={name: each[chosen] for name, each in self.others.items()})


def read_bonnmotion(source: Source, text: TextFile) -> Points:
    """A line is one user: t x y t x y ..., or with z after each y."""
    lines, parts = text.read().splitlines(), list[Floats]()
    width = 4 if lines[0].startswith("#3D") else 3
    for number, line in enumerate(lines, start=1):
        if line.strip() and not line.startswith("#"):
            try:
                values = np.array(line.split(), np.float64).reshape(-1, width)[:, :3]
            except ValueError:
                raise ValueError(f"{source}, line {number}: BonnMotion has {width} numbers for each point.") from None
            parts.append(np.column_stack([np.full((len(values), 2), (len(parts), number)), values]))
    if not 0 < sum(map(len, parts)) <= MOST_POINTS:
        raise source.error(f"it must have from 1 to {MOST_POINTS:,} points")
    values, read_as = np.concatenate(parts), "each line as one user of BonnMotion, in s and m"
    user, line_numbers = values[:, :2].T.astype(np.int64)
    names = [f"no. {each + 1}" for each in range(len(parts))]
    return Points(user, values[:, 2], values[:, 3:], line_numbers, names, False, (True, True), read_as)


class XmlReader:
    """GPX has <trk><trkseg><trkpt lat lon><time>. SUMO has <timestep time>, and in it <vehicle id x y> or <person>."""

    def __init__(self, source: Source) -> None:
        self._source, self._parser = source, expat.ParserCreate(namespace_separator=" ")
        self._values, self._ids, self._path = array("d"), dict[str, int](), list[str]()
        self._time: float | None = None
        self._point: tuple[float, float, int] | None = None
        self._name, self._text, self._tracks, self._segments, self._is_geographic = "", "", 0, 0, False
        self._timesteps = array("d")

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
        values = np.reshape(self._values, (-1, 6))
        user, line, segment = values[:, :3].T.astype(np.int64)
        points = Points(user, values[:, 3], values[:, 4:], line, list(self._ids), True, (True, True), "")
        if self._tracks:
            return points._replace(
                read_as="each GPX track as a user, and each of its segments as a stay", segment=segment
            )
        points = points._replace(read_as="SUMO's vehicles and persons as users", timesteps=np.array(self._timesteps))
        if self._is_geographic:
            return points._replace(position=points.position[:, ::-1])
        return points._replace(is_degrees=False, has_units=(True, False))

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
            self._timesteps.append(self._time)
        elif tag in ("vehicle", "person") and self._path[-2:-1] == ["timestep"]:
            place = self._number(attributes, "x"), self._number(attributes, "y")
            self._add(f"{tag} {attributes.get('id', '')}", self._parser.CurrentLineNumber, place)
        elif tag == "trk":
            self._tracks, self._name = self._tracks + 1, ""
        elif tag == "trkseg":
            self._segments += 1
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
            self._add(f"{self._name or 'track'} (no. {self._tracks})", self._point[2], self._point[:2])
        self._path.pop()

    def _add(self, name: str, line: int, place: tuple[float, float]) -> None:
        user, time = self._ids.setdefault(name, len(self._ids)), math.nan if self._time is None else self._time
        self._values.extend((user, line, self._segments, time, *place))
        if len(self._values) > 6 * MOST_POINTS:
            raise self._error(f"it has more points than the limit of {MOST_POINTS:,}")
