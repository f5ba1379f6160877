"""From a log's points to its stays: what tells users apart, what is repaired, and what is refused."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from dmimo_gym.arrays import Bools, Floats, Ints
from dmimo_gym.readers.formats.source import DoubtfulInputWarning, Source
from dmimo_gym.readers.formats.times import DAY_S
from dmimo_gym.readers.sites.site_file import to_metres
from dmimo_gym.readers.tracks.points import Points

_FASTEST_M_S, _SPIKE_M_S = 500 / 3.6, 150 / 3.6
_JITTER_M = 5.0  # Over less ground than this, a speed means nothing.
_UNUSUAL = 5.0  # Times the usual step.
_LONG_GAP_S = 600.0


class _Steps(NamedTuple):
    """From each point to the next."""

    is_own: Bools  # Whether both are of one user.
    seconds: Floats
    metres: Floats

    @classmethod
    def of(cls, points: Points, lag: int = 1) -> Self:
        position = points.position
        if points.is_degrees:
            position = to_metres(position, np.median(position, axis=0, keepdims=True))
        metres = np.linalg.norm(position[lag:] - position[:-lag], axis=1)
        return cls(points.user[lag:] == points.user[:-lag], points.seconds[lag:] - points.seconds[:-lag], metres)

    def are_faster_than(self, m_per_s: float) -> Bools:
        return np.asarray(self.is_own & (self.metres > np.maximum(self.seconds * m_per_s, _JITTER_M)))


class _Repairs:
    def __init__(self, source: Source) -> None:
        self._source, self._first, self._counts = source, "", list[str]()

    def where(self, points: Points, index: int) -> str:
        name = points.names[points.user[index]]
        return f"{self._source}, line {points.line[index]}: " + (f"the track {name[:60]!r}" if name else "the track")

    def count(self, points: Points, marked: Bools, fault: Callable[[int], str], repair: str) -> None:
        """`fault` describes the point with this index."""
        if marked.any():
            self._first = self._first or f"{self.where(points, int(marked.argmax()))} {fault(int(marked.argmax()))}"
            self._counts.append(f"{repair} ({marked.sum():,})")

    def drop(self, points: Points, marked: Bools, fault: Callable[[int], str], what: str) -> Points:
        self.count(points, marked, fault, f"{what} left out")
        return points.at(~marked)

    def warn(self) -> None:
        if self._counts:
            warnings.warn(f"{self._first}. Repaired: {', '.join(self._counts)}.", DoubtfulInputWarning, stacklevel=2)


def clean(source: Source, points: Points) -> tuple[Points, Ints]:
    """The points that count, by user and time, and the number of each one's stay."""
    repairs = _Repairs(source)
    lacks: Any = np.isnan(points.position).any(axis=1) | (points.is_degrees & ~points.position.any(axis=1))
    points = repairs.drop(points, lacks, lambda _: "has no position, or 0,0", "points without a fix")
    points = repairs.drop(
        points, np.isnan(points.seconds), lambda _: "has a point without a time", "points without a time"
    )
    if len(points.line) < 2:
        raise source.error("no track has two points with a time and a position")
    points = _in_order(repairs, _split_by_other_columns(source, _by_user(points)))
    points = _without_repeats(repairs, points)
    points = points if points.timesteps is not None else _without_glitches(repairs, points)

    steps = _Steps.of(points)
    ends = ~steps.is_own
    if points.segment is not None:
        ends |= np.diff(points.segment) != 0
    if points.timesteps is not None:
        ends |= _was_away(points, steps)
        teleports = ~ends & _teleports(steps)
        repairs.count(points, np.append(False, teleports), partial(_jump, steps), "teleports that end a stay")
        ends |= teleports
    for index in np.flatnonzero(~ends & steps.are_faster_than(_FASTEST_M_S))[:1]:
        advice = f"which is over {3.6 * _FASTEST_M_S:g} km/h. Check the units, or give the rest of it another id"
        raise ValueError(f"{repairs.where(points, index + 1)} {_jump(steps, index + 1)}, {advice}.")
    repairs.warn()
    longest = max(_LONG_GAP_S, _UNUSUAL**2 * np.median(steps.seconds[~ends])) if not ends.all() else np.inf
    for index in np.flatnonzero(~ends & (steps.seconds > longest) & (steps.metres > 0))[:1]:
        cause = f"has no point for {steps.seconds[index]:,.0f} s, and its user stays all that time"
        advice = "If it was away, give the rest of it another id"
        warnings.warn(f"{repairs.where(points, index + 1)} {cause}. {advice}.", DoubtfulInputWarning, stacklevel=2)
    return points, np.append(0, np.cumsum(ends))


def _by_user(points: Points) -> Points:
    return points.at(np.argsort(points.user, kind="stable"))


def _jump(steps: _Steps, index: int) -> str:
    step = index - 1 if index and steps.is_own[index - 1] else index
    return f"jumps {steps.metres[step]:,.0f} m in {steps.seconds[step]:g} s"


def _split_by_other_columns(source: Source, points: Points) -> Points:
    """A column tells users apart if it changes only where a track breaks, or if it untangles a zigzag."""
    for heading in points.others:
        values, steps = points.others[heading], _Steps.of(points)
        changes, same = steps.is_own & (np.diff(values) != 0), steps.is_own & (np.diff(values) == 0)
        pairs, user = np.unique(points.user * (values.max() + 1) + values, return_inverse=True)
        if not changes.any() or 2 * len(pairs) > len(values):
            continue
        names = [
            f"{points.names[each // (values.max() + 1)]} no. {index + 1}".strip() for index, each in enumerate(pairs)
        ]
        split = _by_user(points._replace(user=user, names=names))
        own = _Steps.of(split)
        step_s, step_m = np.median(own.seconds[own.is_own]), np.median(own.metres[own.is_own])
        breaks = (steps.seconds * step_s <= 0) | (np.abs(steps.seconds) > _UNUSUAL * abs(step_s))
        breaks |= steps.metres > _UNUSUAL * step_m + _JITTER_M
        untangles = own.metres[own.is_own].sum() < 0.4 * steps.metres[steps.is_own].sum()
        if untangles or (breaks[changes].all() and changes.sum() < same.sum()):
            source.doubt(f"{heading} seems to tell users apart, and was used so; to confirm it, head that column id")
            points = split._replace(read_as=f"{heading} as id, {points.read_as}")
    return points


def _in_order(repairs: _Repairs, points: Points) -> Points:
    """A time of day may pass midnight, and a track may be newest first. Any other step back is refused."""
    steps = _Steps.of(points)
    if np.ptp(points.user) == 0 and points.seconds.max() < DAY_S:  # Of several users, nothing tells the first days.
        wraps = np.append(False, steps.seconds < _LONG_GAP_S - DAY_S)
        repairs.count(points, wraps, lambda _: "passes midnight", "days added")
        steps = _Steps.of(points := points._replace(seconds=points.seconds + DAY_S * np.cumsum(wraps)))
    later, earlier = (points.user[1:][steps.is_own & (sign * steps.seconds > 0)] for sign in (1, -1))
    is_reversed, firsts = np.isin(points.user, np.setdiff1d(earlier, later)), np.append(True, ~steps.is_own)
    repairs.count(points, is_reversed & firsts, lambda _: "goes back in time throughout", "tracks turned round")
    points = points.at(np.lexsort((np.where(is_reversed, -1, 1) * np.arange(len(firsts)), points.user)))
    steps = _Steps.of(points)
    for index in np.flatnonzero(steps.is_own & (steps.seconds < 0))[:1]:
        cause = f"goes back in time by {-steps.seconds[index]:g} s, after line {points.line[index]}"
        raise ValueError(f"{repairs.where(points, index + 1)} {cause}{_about_ids(points)}.")
    return points


def _about_ids(points: Points) -> str:
    return "; if a column tells the users apart, head it id" if points.names == [""] else ""


def _without_repeats(repairs: _Repairs, points: Points) -> Points:
    """A logger may take several fixes within one stamp of its clock. Two far apart are those of two users."""
    steps = _Steps.of(points)
    repeats, moves = steps.is_own & (steps.seconds == 0), steps.is_own & (steps.seconds > 0)
    usual_m = np.quantile(steps.metres[moves], 0.9) if moves.any() else 0.0
    is_zigzag = (
        repeats[:-1] & moves[1:] & (2 * _Steps.of(points, 2).metres < steps.metres[:-1]) if len(moves) > 1 else []
    )
    is_far = steps.metres > np.where(np.append(is_zigzag, False), 0, 2 * usual_m) + _JITTER_M
    for index in np.flatnonzero(repeats & is_far)[:1]:
        cause = f"has the same time twice, {steps.metres[index]:,.0f} m apart, after line {points.line[index]}"
        raise ValueError(f"{repairs.where(points, index + 1)} {cause}{_about_ids(points)}.")
    if points.segment is not None:  # Segments that share a point are one stay.
        shared = repeats & (np.diff(points.segment) != 0)
        joined = np.append(0, np.cumsum((np.diff(points.segment) != 0) & ~shared))
        points, repeats = points._replace(segment=joined).at(np.append(True, ~shared)), repeats[~shared]
    return repairs.drop(points, np.append(False, repeats), lambda _: "has the same time twice", "repeated times")


def _without_glitches(repairs: _Repairs, points: Points) -> Points:
    """A glitch is a lone point far from its neighbours, which fit together. At a track's end it has only one."""
    if len(points.line) < 3:
        return points
    steps, over = _Steps.of(points), _Steps.of(points, 2)
    is_fast, jumps = steps.are_faster_than(_SPIKE_M_S), steps.are_faster_than(_FASTEST_M_S)
    fits = np.where(
        jumps[:-1] & jumps[1:], ~over.are_faster_than(_FASTEST_M_S), _UNUSUAL * over.metres < steps.metres[1:]
    )
    glitches = np.pad(is_fast[:-1] & is_fast[1:] & fits, 1)
    is_calm, is_end = steps.is_own & ~is_fast, np.pad(~steps.is_own, 1, constant_values=True)
    glitches[:-2] |= is_end[:-3] & jumps[:-1] & is_calm[1:]
    glitches[2:] |= is_end[3:] & jumps[1:] & is_calm[:-1]
    glitches &= ~np.append(False, glitches[:-1]) & ~np.append(glitches[1:], False)
    return repairs.drop(points, glitches, partial(_jump, steps), "lone glitches")


def _was_away(points: Points, steps: _Steps) -> Bools:
    """SUMO leaves out whoever is off the network. It may skip the steps in which nobody is on it, too."""
    assert points.timesteps is not None
    period = np.min(steps.seconds[steps.is_own], initial=np.inf)
    is_missing = np.diff(np.searchsorted(np.unique(points.timesteps), points.seconds)) > 1
    return np.asarray(steps.seconds > np.where(is_missing, 1.5, 2 * _UNUSUAL) * period)


def _teleports(steps: _Steps) -> Bools:
    """SUMO moves a vehicle on that has been blocked for long. No vehicle starts that fast by itself."""
    stood = np.append(False, steps.is_own[:-1] & (steps.metres[:-1] < 0.1 * steps.seconds[:-1]))
    return np.asarray(steps.are_faster_than(_FASTEST_M_S) | (stood & steps.are_faster_than(_SPIKE_M_S)))
