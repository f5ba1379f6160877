"""Tracks in seconds and metres, once they have been found plausible."""

from typing import NamedTuple

import numpy as np

from dmimo_gym import checks
from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.headings import SECONDS
from dmimo_gym.readers.sites.columns import METRES
from dmimo_gym.readers.sites.site_file import SURELY_DEGREES, could_be_degrees, is_on_earth, to_metres
from dmimo_gym.readers.tracks.points import Points, read_points

_FASTEST_KMH, _LATEST_EPOCH_S, _LONGEST_STEP_S = 500.0, 1e10, 90.0
# A slower user covers too little ground for the speed between two points to mean anything.
_JITTER_M = 5.0


class Tracks(NamedTuple):
    """The points of one track after another."""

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
    points = read_points(source)
    source.doubt_letter_case(points.names)
    order = np.argsort(points.track, kind="stable")
    metres, was_degrees = _in_metres(source, points)
    seconds = _in_seconds(source, points)[order]
    tracks = Tracks(
        points.track[order], seconds - seconds.min(), metres[order], points.line[order], points.names, was_degrees
    )
    is_step, steps = np.diff(tracks.track) == 0, np.diff(tracks.seconds)
    distances = np.linalg.norm(np.diff(tracks.metres, axis=0), axis=1)
    for index in np.flatnonzero(is_step & (steps <= 0))[:1]:
        cause = "has the same time twice" if steps[index] == 0 else f"goes back in time by {-steps[index]:g} s"
        hint = "; if a column tells the users apart, name it id with the hint columns"
        advice = hint if points.names == [""] else ""
        raise ValueError(f"{tracks.where(source, index + 1)} {cause}, after line {tracks.line[index]}{advice}.")
    for index in np.flatnonzero(is_step & (distances > np.maximum(steps * _FASTEST_KMH / 3.6, _JITTER_M)))[:1]:
        raise ValueError(
            f"{tracks.where(source, index + 1)} jumps {distances[index]:,.0f} m in {steps[index]:g} s, which is over "
            f"{_FASTEST_KMH:g} km/h. Check the units, or give the rest of it another id."
        )
    if not is_step.any():
        raise source.error("no track has two points")
    if np.median(steps[is_step]) > _LONGEST_STEP_S and not points.has_units[0] and "time_unit" not in source.hints:
        advice = f"for milliseconds, give {source.hint(time_unit='ms')}; time_unit=s confirms seconds"
        source.doubt(f"its times were read as seconds, with {np.median(steps[is_step]):g} s between points; {advice}")
    source.note(f"{len(order):,} points of {len(points.names):,} tracks in {tracks.seconds.max():,.0f} s")
    return tracks


def _in_seconds(source: Source, points: Points) -> Floats:
    unit = source.choice("time_unit", ("s", "ms", "us", "ns"))
    if unit is None and not points.has_units[0] and points.seconds.max() > _LATEST_EPOCH_S:
        advice = f"for milliseconds, give {source.hint(time_unit='ms')}"
        raise source.error(f"in seconds, its times would reach {points.seconds.max():.4g}; {advice}")
    return points.seconds * (1.0 if points.has_units[0] else SECONDS(unit or "s") or 1.0)


def _in_metres(source: Source, points: Points) -> tuple[Floats, bool]:
    unit, position = source.choice("unit", ("m", "km", "ft", "degrees")), points.position
    if not points.is_degrees and unit != "degrees":
        if unit is None and not points.has_units[1] and could_be_degrees(position, SURELY_DEGREES):
            raise source.error(f"its x and y could be metres or degrees; give {source.hint(unit='degrees')}, or unit=m")
        return position * (1.0 if points.has_units[1] else METRES(unit or "m") or 1.0), False
    degrees = position if points.is_degrees else position[:, ::-1]  # As x and y, the longitude comes first.
    for index in np.flatnonzero(~is_on_earth(degrees))[:1]:
        raise ValueError(f"{source}, line {points.line[index]}: {degrees[index].tolist()} is not on the Earth.")
    if (origin := source.hints.get("origin")) is None:
        return to_metres(degrees, degrees), True
    try:
        centre = np.array(checks.parse_numbers(origin) if isinstance(origin, str) else origin, np.float64).reshape(1, 2)
    except (ValueError, TypeError):
        raise checks.invalid(f"{source}: origin", origin, "it must be a latitude and a longitude") from None
    return to_metres(degrees, centre), True
