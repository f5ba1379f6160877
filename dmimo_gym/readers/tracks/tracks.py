"""Tracks in seconds and metres, once they have been repaired and found plausible."""

from typing import NamedTuple

import numpy as np

from dmimo_gym import checks
from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.checks import counted
from dmimo_gym.readers.formats.arrays import ArrayFile, holds_arrays
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.table import Table, read_table
from dmimo_gym.readers.formats.text import Limit, TextFile
from dmimo_gym.readers.formats.times import LATEST_EPOCH_S, finer_unit
from dmimo_gym.readers.headings import LONG_TIMES
from dmimo_gym.readers.sites.columns import METRES
from dmimo_gym.readers.sites.site_file import SURELY_DEGREES, could_be_degrees, is_on_earth, to_metres
from dmimo_gym.readers.tracks.cleaning import clean
from dmimo_gym.readers.tracks.points import MOST_POINTS, Points, XmlReader, read_bonnmotion
from dmimo_gym.readers.tracks.tables import read_table_points

_LIMIT = Limit(2**31, 8 * MOST_POINTS)  # GPX takes several lines a point.
_LONGEST_STEP_S = 90.0
_TIME_UNITS = ("s", "ms", "us", "ns", "min", "h", "d")
_SPREADSHEET_DAYS = (30_000, 60_000)  # Its dates are days since 1900.


class Tracks(NamedTuple):
    """The points of one track after another. A track is one stay of a user."""

    track: Ints
    seconds: Floats  # From the earliest point.
    metres: Floats  # (points, 2)
    line: Ints
    names: list[str]
    was_degrees: bool

    def where(self, source: Source, point: int) -> str:
        name = self.names[self.track[point]]
        return f"{source}, line {self.line[point]}: " + (f"the track {name[:60]!r}" if name else "the track")


def read_tracks(source: Source) -> Tracks:
    points = _read_points(source)
    source.doubt_letter_case(points.names)
    points = points._replace(seconds=_in_seconds(source, points))
    points, track = clean(source, _with_unit(source, points))
    metres = _from_degrees(source, points.position) if points.is_degrees else points.position
    names = [points.names[user] for user in points.user[np.flatnonzero(np.diff(track, prepend=-1))]]
    tracks = Tracks(track, points.seconds - points.seconds.min(), metres, points.line, names, points.is_degrees)
    if not (is_step := np.diff(track) == 0).any():
        raise source.error("no track has two points")
    steps, distances = np.diff(tracks.seconds)[is_step], np.linalg.norm(np.diff(metres, axis=0), axis=1)[is_step]
    if np.median(steps) > _LONGEST_STEP_S and not points.has_units[0] and "time_unit" not in source.hints:
        advice = f"for milliseconds, give {source.hint(time_unit='ms')}; time_unit=s confirms seconds"
        source.doubt(f"its times were read as seconds, with {np.median(steps):g} s between points; {advice}")
    units = [source.hints.get("time_unit", "s")] if not points.has_units[0] else []
    units += ["degrees"] if points.is_degrees else [] if points.has_units[1] else [source.hints.get("unit", "m")]
    read_as = f"{points.read_as}, in {' and '.join(units)}" if units else points.read_as
    source.note(
        f"{read_as}. It has {counted(len(np.unique(points.user)), 'user')} with {counted(len(names), 'stay')} and "
        f"{len(track):,} points in {tracks.seconds.max():,.0f} s, "
        f"typically at {3.6 * np.median(distances / steps):.3g} km/h"
    )
    return tracks


def _read_points(source: Source) -> Points:
    if source.path is None or holds_arrays(source):
        file = ArrayFile(source)
        values = file.load(file.choose(lambda shape: len(shape) == 2, "track|traj", "points"), 8 * MOST_POINTS)
        if values.ndim != 2 or len(values) > MOST_POINTS:
            raise source.error(
                f"expected up to {MOST_POINTS:,} rows of id, time, x and y, and found the shape {values.shape}"
            )
        return read_table_points(source, Table.of_records(str(source), [], lambda: (row.tolist() for row in values)))
    text = TextFile(source.path, _LIMIT)
    if ".movements" in source.path.suffixes:
        return read_bonnmotion(source, text)
    is_xml = text.read(1000).lstrip().startswith("<")
    return XmlReader(source).read(text) if is_xml else read_table_points(source, read_table(text))


def _in_seconds(source: Source, points: Points) -> Floats:
    unit, latest = source.choice("time_unit", _TIME_UNITS), np.fmax.reduce(points.seconds)
    if unit is None and not points.has_units[0] and latest > LATEST_EPOCH_S:
        advice = f"give {source.hint(time_unit=finer_unit(latest))}"
        raise source.error(f"in seconds, its times would reach {latest:.4g}; {advice}")
    steps = np.abs(np.diff(points.seconds))
    is_a_date = _SPREADSHEET_DAYS[0] < latest < _SPREADSHEET_DAYS[1] and np.any((steps > 0) & (steps < 0.004))
    if unit is None and not points.has_units[0] and is_a_date and np.nanmax(steps) < 1:
        raise source.error(f"its times look like a spreadsheet's dates; if so, give {source.hint(time_unit='d')}")
    return points.seconds * (1.0 if points.has_units[0] else LONG_TIMES(unit or "s") or 1.0)


def _with_unit(source: Source, points: Points) -> Points:
    """Its positions are in metres, or in latitude and longitude."""
    unit, position = source.choice("unit", ("m", "km", "ft", "degrees")), points.position
    if points.is_degrees or unit == "degrees":
        degrees = position if points.is_degrees else position[:, ::-1]  # As x and y, the longitude comes first.
        for index in np.flatnonzero(~is_on_earth(np.nan_to_num(degrees)))[:1]:
            raise ValueError(f"{source}, line {points.line[index]}: {degrees[index].tolist()} is not on the Earth.")
        return points._replace(position=degrees, is_degrees=True)
    placed = position[np.isfinite(position).all(axis=1) & position.any(axis=1)]
    if unit is None and not points.has_units[1] and len(placed) and could_be_degrees(placed, SURELY_DEGREES):
        raise source.error(f"its x and y could be metres or degrees; give {source.hint(unit='degrees')}, or unit=m")
    if unit is None and "origin" in source.hints:
        source.doubt(
            "it is in metres, and the stations are in degrees. Its (0, 0) was put at their centre, which is right only "
            "by chance. Give its positions in degrees too, as SUMO does with --fcd-output.geo"
        )
    return points._replace(position=position * (1.0 if points.has_units[1] else METRES(unit or "m") or 1.0))


def _from_degrees(source: Source, degrees: Floats) -> Floats:
    if (origin := source.hints.get("origin")) is None:
        return to_metres(degrees, degrees)
    try:
        centre = np.array(checks.parse_numbers(origin) if isinstance(origin, str) else origin, np.float64).reshape(1, 2)
    except (ValueError, TypeError):
        raise checks.invalid(f"{source}: origin", origin, "it must be a latitude and a longitude") from None
    return to_metres(degrees, centre)
