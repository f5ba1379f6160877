"""Users' tracks, which take the place of random coming, going and moving."""

import hashlib
import heapq
from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats, Ints
from dmimo_gym.options.replayed.shared import Replayed, without_data
from dmimo_gym.readers.formats.source import array_to_json, source_of
from dmimo_gym.readers.tracks.tracks import read_tracks

# Beyond this, a microcell reaches nobody.
_FAR_M = 500.0


class Trajectories(Replayed):
    """Read-only, and shared by every copy of a scenario."""

    def __init__(self, value: Any) -> None:
        source = source_of("trajectories", value, ("name", "columns", "unit", "time_unit", "origin"))
        self.tracks, self.source = read_tracks(source), without_data(source)
        self.digest = hashlib.sha256(self._table().data).hexdigest()[:16]
        self.firsts = np.flatnonzero(np.diff(self.tracks.track, prepend=-1))
        self.lasts = np.append(self.firsts[1:], len(self.tracks.track)) - 1
        self.stays_s = self.tracks.seconds[self.lasts] - self.tracks.seconds[self.firsts]
        self.extent: Floats = np.array([self.tracks.metres.min(axis=0), self.tracks.metres.max(axis=0)])

    def _present_at_each_start(self) -> tuple[Ints, Ints]:
        """The tracks in the order of their starts, and how many users are present then."""
        starts, ends = self.tracks.seconds[self.firsts], self.tracks.seconds[self.lasts]
        order = np.argsort(starts, kind="stable")
        return order, np.arange(1, len(order) + 1) - np.searchsorted(np.sort(ends), starts[order])

    def most_at_once(self) -> int:
        return int(self._present_at_each_start()[1].max())

    def crowding(self, places: int) -> str | None:
        """Where there are first more users than `places`, in the words of a message."""
        order, present = self._present_at_each_start()
        for index in np.flatnonzero(present > places)[:1]:
            where = self.tracks.where(self.source, self.firsts[order[index]])
            return f"{where} finds all {places} places taken, and up to {present.max()} users are present at once"
        return None

    def places(self, count: int) -> Ints:
        """Each track's. It takes the one that has been free for longest, so that a leaver's queue can empty."""
        free, places = [(-np.inf, place) for place in range(count)], np.zeros(len(self.firsts), np.int64)
        for track in self._present_at_each_start()[0]:
            places[track] = free[0][1]
            heapq.heapreplace(free, (self.tracks.seconds[self.lasts[track]], free[0][1]))
        return places

    def far_point(self, stations: Floats) -> str | None:
        """The point that is farthest from all `stations` (K, 2), if it is out of reach, in the words of a message."""
        from scipy.spatial import KDTree  # It is slow to import.

        distances = KDTree(stations).query(self.tracks.metres)[0]
        if distances.max() <= _FAR_M:
            return None
        return (
            f"{self.tracks.where(self.source, int(distances.argmax()))} is {distances.max():,.0f} m from every station"
        )

    def _table(self) -> Floats:
        return np.column_stack([self.tracks.track, self.tracks.seconds, self.tracks.metres])

    def with_its_numbers(self) -> dict[str, Any]:
        return array_to_json(self._table()) | {"columns": "id,time,x,y", "unit": "m", "time_unit": "s"}

    def __repr__(self) -> str:
        return f"Trajectories({self.source.path or 'array'}, {len(self.firsts):,} tracks)"
