"""A traffic trace, which takes the place of constant or Poisson arrivals."""

import hashlib
from typing import Any

import numpy as np

from dmimo_gym.arrays import Floats
from dmimo_gym.options.replayed.shared import Replayed, held_once, without_data
from dmimo_gym.readers.formats.source import array_to_json, source_of
from dmimo_gym.readers.traces.packets import read_packets

MOST_BINS = 100_000_000
# A time stamp on a frame's start belongs to that frame, whatever its rounding.
_TOLERANCE_FRAMES = 1e-4


class Trace(Replayed):
    """Read-only, and shared by every copy of a scenario. `users` is 1 without a user column."""

    _is_log = False

    def __init__(self, value: Any) -> None:
        source = source_of("arrivals", value, ("name", "unit", "columns"))
        packets, self.source = read_packets(source), without_data(source)
        columns = np.stack([packets.seconds, packets.sizes, *([] if packets.users is None else [packets.users])])
        self.users = 1 if packets.users is None else int(packets.users.max()) + 1
        self.digest = hashlib.sha256(columns.data).hexdigest()[: 16 - 3 * packets.is_log] + "log" * packets.is_log
        self._is_log = packets.is_log
        self._columns, self._binned = held_once(self.digest, columns), dict[float, tuple[Floats, Floats]]()

    def shares(self, frame_ms: float) -> Floats:
        """What arrives in each frame, over the mean. Shape (users, frames). It must not be written to."""
        return self._bin(frame_ms)[0]

    def load_kbps(self, frame_ms: float) -> Floats:
        return self._bin(frame_ms)[1]

    def _bin(self, frame_ms: float) -> tuple[Floats, Floats]:
        if frame_ms not in self._binned:
            seconds, sizes, *users = self._columns
            places = np.floor(seconds * (1000 / frame_ms) + _TOLERANCE_FRAMES)
            frames = round(seconds.max() * 1000 / frame_ms) if self._is_log else int(places.max()) + 1
            if frames * self.users > MOST_BINS or frames < 2:
                raise self.source.error(
                    f"it lasts {seconds.max():g} s, or {frames:,} frames of {frame_ms:g} ms for "
                    f"each of {self.users} users, "
                    f"and must have from 2 to {MOST_BINS:,} in all; check its times, and the hints unit and columns"
                )
            if self._is_log:
                table = self._spread(np.arange(frames + 1) * frame_ms / 1000)
            else:
                bins = (places + frames * users[0] if users else places).astype(np.int64)
                table = (
                    np.bincount(bins, sizes, frames * self.users)
                    .reshape(self.users, frames)
                    .astype(np.float64, copy=False)
                )
            if not (mean := table.mean(axis=1)).all():
                raise self.source.error(f"user {mean.argmin() + 1} has no data")
            table /= mean[:, None]
            self._binned[frame_ms] = held_once(f"{self.digest} {frame_ms}", table), 8 * mean / frame_ms
        return self._binned[frame_ms]

    def _spread(self, edges_s: Floats) -> Floats:
        """A log's bytes between the edges. Shape (users, frames)."""
        seconds, sizes, *users = self._columns
        rows = [users[0] == user for user in range(self.users)] if users else [np.ones(len(sizes), np.bool_)]
        totals = (np.interp(edges_s, seconds[own], sizes[own]) for own in rows)
        return np.array([np.maximum(np.diff(total), 0.0) for total in totals])

    def with_its_numbers(self) -> dict[str, Any]:
        words = ["time", "cumulative_bytes" if self._is_log else "bytes", "user"][: len(self._columns)]
        return array_to_json(self._columns.T) | {"columns": ",".join(words), "unit": "s"}

    def __repr__(self) -> str:
        return f"Trace({self.source.path or 'array'}, {self._columns.shape[1]:,} packets)"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_binned": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._columns = held_once(self.digest, self._columns)
