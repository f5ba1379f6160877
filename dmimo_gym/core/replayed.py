"""Users' data that a scenario replays: recorded channels, traffic traces and tracks.

Such data is large and never changes, so a process holds it once.
"""

import hashlib
import heapq
import math
import weakref
from abc import ABC, abstractmethod
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Complexes, Floats, Ints
from dmimo_gym.readers.channels import AXES, read_channels
from dmimo_gym.readers.formats.source import Source, array_to_json, source_of
from dmimo_gym.readers.traces import read_packets
from dmimo_gym.readers.tracks.tracks import read_tracks

T = TypeVar("T")
_held: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()
# A larger recording is judged by a sample when it opens, and the rest is checked as it plays.
_SAMPLE_ENTRIES = 2**22
_STRETCHES = 16
_LARGEST_MAGNITUDE = 1e15
MOST_BINS = 100_000_000
# A time stamp on a frame's start belongs to that frame, whatever its rounding.
_TOLERANCE_FRAMES = 1e-4
# Beyond this, a microcell reaches nobody.
_FAR_M = 500.0


def held_once(key: str, value: T) -> T:
    """The value that this process already holds under `key`, or else this one."""
    shared: T = _held.setdefault(key, value)
    return shared


class Replayed(ABC):
    """Two of the same numbers are equal."""

    digest: str
    source: Source  # Its path is absolute, and None for an array.

    def to_json(self, portable: bool = False) -> Any:
        """Its path and hints or, if `portable` or it has no path, its digest, which cannot be read back."""
        return f"sha256:{self.digest}" if portable or self.source.path is None else self.source.to_json()

    @abstractmethod
    def with_its_numbers(self) -> dict[str, Any]:
        """For JSON, where there is no file: a value of the option that gives the same again."""

    def detached(self) -> Self:
        """One that travels with its numbers, for a process that may not see the file."""
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Replayed) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def without_data(source: Source) -> Source:
    return source._replace(path=source.path and source.path.resolve(), array=None)


class Recording(Replayed):
    """Read-only, and shared by every copy of a scenario."""

    def __init__(self, value: Any) -> None:
        source = source_of("channels", value, ("name", "axes"))
        self.name = "channels" if source.path is None else f"channels={str(source)!r}"
        self.source, channels = without_data(source), read_channels(source)
        self.path, self._array, self.shape, self._axes = self.source.path, channels.array, channels.shape, channels.axes
        self.frames = self.shape[0]
        self.rows = math.prod(self._array.shape[1:3])
        self.columns = math.prod(self._array.shape[3:5])
        if (entries := math.prod(self._array.shape[1:])) > _SAMPLE_ENTRIES:
            raise source.error(f"expected at most {_SAMPLE_ENTRIES:,} entries a frame, and found {entries:,}")
        sample = self.read(self._sampled_frames())
        power = sample.real**2 + sample.imag**2
        self.mean_power: Floats = power.mean(axis=0)
        self.peak_power = float(power.max())
        self.correlation = _lag_one_correlation(sample)
        self.digest = self._fingerprint(sample)
        if self.path is None and not isinstance(value, np.memmap):  # Later edits to the caller's array change nothing.
            self._array = self._array.copy()
        self._array = held_once(f"{self.digest} {self._array.shape}", self._array)

    def read(self, frames: Ints) -> Complexes:
        """H in each of `frames`, shape (len(frames), N, T)."""
        batch = self._array[frames]
        batch = batch[..., 0] if batch.shape[-1] == 1 else batch[..., 0] + 1j * batch[..., 1]
        batch = batch[..., 0] if batch.shape[-1] == 1 else batch.sum(axis=-1, dtype=np.complex128)
        batch = np.asarray(batch, np.complex128).reshape(len(frames), self.rows, self.columns)
        parts = np.ascontiguousarray(batch).view(np.float64)
        if not -_LARGEST_MAGNITUDE < parts.min() <= parts.max() < _LARGEST_MAGNITUDE:
            frame, row, column = np.argwhere(~(np.abs(batch) < _LARGEST_MAGNITUDE))[0]
            raise ValueError(
                f"{self.name}: expected finite numbers under {_LARGEST_MAGNITUDE:g}, without NaN, and found "
                f"{batch[frame, row, column]} in frame {frames[frame]} (user antenna {row}, station antenna {column})."
            )
        return batch

    def _fingerprint(self, sample: Complexes) -> str:
        """Of all the numbers, but for a large file: that is known by its sample and the time of its last change."""
        digest = hashlib.sha256(repr(self.shape).encode())
        digest.update(np.ascontiguousarray(sample).data)
        if len(sample) < self.frames:
            digest.update(
                str(self.path.stat().st_mtime_ns).encode() if self.path else np.ascontiguousarray(self._array).data
            )
        return digest.hexdigest()[:16]

    def _sampled_frames(self) -> Ints:
        affordable = _SAMPLE_ENTRIES // math.prod(self._array.shape[1:])
        if self.frames <= affordable:
            return np.arange(self.frames)
        length = max(affordable // (4 * _STRETCHES), 1)
        starts = np.linspace(0, self.frames - length, min(_STRETCHES, affordable)).astype(np.int64)
        return np.asarray((starts[:, None] + np.arange(length)).ravel())

    def with_its_numbers(self) -> dict[str, Any]:
        axes = {"axes": ",".join(AXES[:5])} if len(self.shape) == 5 else {}
        return array_to_json(self.read(np.arange(self.frames)).reshape(self.shape)) | axes

    def __repr__(self) -> str:
        return f"Recording({self.path or 'array'}, shape={self.shape})"

    def with_shape(self, shape: tuple[int, ...]) -> Self:
        """The same numbers, where MATLAB dropped more trailing axes of length one than could be told from the file."""
        return type(self)({"file": self.path} | self.source.hints | {"axes": AXES[: len(shape)]})

    def detached(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), path=None)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """A file is opened again by its path, so that other processes share its pages."""
        return (
            {"path": self.path, "source": self.source, "digest": self.digest, "shape": self.shape, "axes": self._axes}
            if self.path
            else vars(self)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["path"]:
            reopened = Recording({"file": state["path"]} | state["source"].hints | {"axes": state["axes"]})
            state = vars(reopened) | {name: state[name] for name in ("source", "shape", "digest")}
        vars(self).update(state)
        self._array = held_once(f"{self.digest} {self._array.shape}", self._array)


def _lag_one_correlation(sample: Complexes) -> float:
    """The largest, over the user antennas, correlation between one frame and the next."""
    varying = sample - sample.mean(axis=0)
    energy = np.einsum("frc,frc->r", varying, varying.conj()).real
    overlap = np.abs(np.einsum("frc,frc->rc", varying[1:], varying[:-1].conj())).sum(axis=1)
    return float(np.max(overlap / np.maximum(energy, 1e-300)))


class Trace(Replayed):
    """Read-only, and shared by every copy of a scenario. `users` is 1 without a user column."""

    _is_log = False

    def __init__(self, value: Any) -> None:
        source = source_of("arrivals", value, ("name", "unit", "columns"))
        packets, self.source = read_packets(source), without_data(source)
        columns = np.stack([packets.seconds, packets.sizes, *([] if packets.users is None else [packets.users])])
        self.users = 1 if packets.users is None else int(packets.users.max()) + 1
        digest = hashlib.sha256(columns.data).hexdigest()
        self.digest = f"{digest[:13]}log" if packets.is_log else digest[:16]
        self._is_log = packets.is_log
        self._columns, self._binned = held_once(self.digest, columns), dict[float, tuple[Floats, Floats]]()
        self._tables: dict[float, tuple[NDArray[np.int32], Floats]] = {}

    def shares(self, frame_ms: float) -> Floats:
        """What arrives in each frame, over the mean. Shape (users, frames). It must not be written to."""
        return self._bin(frame_ms)[0]

    def load_kbps(self, frame_ms: float) -> Floats:
        return self._bin(frame_ms)[1]

    @property
    def lists_packets(self) -> bool:
        """A log has only amounts."""
        return not self._is_log

    def packet_table(self, frame_ms: float) -> tuple[NDArray[np.int32], Floats]:
        """The fields `starts` and `behind` of `PacketSizes`, with a row for each user. An empty packet is none."""
        if frame_ms not in self._tables:
            shares, (seconds, sizes, *_) = self.shares(frame_ms), self._columns
            bins, order = self._bins(frame_ms, shares.shape[1]), np.argsort(seconds, kind="stable")
            order = order[sizes[order] > 0]
            order = order[np.argsort(bins[order], kind="stable")]
            bins, sent = bins[order], np.cumsum(sizes[order])
            starts = np.zeros(shares.size + 1, np.int32)
            np.cumsum(np.bincount(bins, minlength=shares.size), out=starts[1:])
            bytes_per_frame = self.load_kbps(frame_ms)[bins // shares.shape[1]] * frame_ms / 8
            behind, key = (sent[starts[bins + 1] - 1] - sent) / bytes_per_frame, f"{self.digest} {frame_ms}"
            self._tables[frame_ms] = held_once(f"{key} starts", starts), held_once(f"{key} behind", behind)
        return self._tables[frame_ms]

    def _bins(self, frame_ms: float, frames: int) -> Ints:
        """Each packet's frame, counted through the rows of all users."""
        seconds, _, *users = self._columns
        own = _frame_of(seconds, frame_ms)
        return np.asarray(own + frames * users[0] if users else own, np.int64)

    def _bin(self, frame_ms: float) -> tuple[Floats, Floats]:
        if frame_ms not in self._binned:
            seconds, sizes, *_ = self._columns
            last = seconds.max()
            frames = round(last * 1000 / frame_ms) if self._is_log else int(_frame_of(last, frame_ms)) + 1
            if frames * self.users > MOST_BINS or frames < 2:
                raise self.source.error(
                    f"it lasts {seconds.max():g} s, or {frames:,} frames of {frame_ms:g} ms for "
                    f"each of {self.users} users, "
                    f"and must have from 2 to {MOST_BINS:,} in all; check its times, and the hints unit and columns"
                )
            if self._is_log:
                table = self._spread(np.arange(frames + 1) * frame_ms / 1000)
            else:
                totals = np.bincount(self._bins(frame_ms, frames), sizes, frames * self.users)
                table = totals.reshape(self.users, frames).astype(np.float64, copy=False)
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
        return vars(self) | {"_binned": {}, "_tables": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _tables={})
        self._columns = held_once(self.digest, self._columns)


def _frame_of(seconds: Any, frame_ms: float) -> Any:
    return np.floor(seconds * (1000 / frame_ms) + _TOLERANCE_FRAMES)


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

    def crowding(self, slots: int) -> str | None:
        """Where there are first more users than `slots`, in the words of a message."""
        order, present = self._present_at_each_start()
        for index in np.flatnonzero(present > slots)[:1]:
            where = self.tracks.where(self.source, self.firsts[order[index]])
            return f"{where} finds all {slots} slots taken, and up to {present.max()} users are present at once"
        return None

    def slots(self, count: int) -> Ints:
        """Each track's. It takes the one that has been free for longest, so that a leaver's queue can empty."""
        free, slots = [(-np.inf, slot) for slot in range(count)], np.zeros(len(self.firsts), np.int64)
        for track in self._present_at_each_start()[0]:
            slots[track] = free[0][1]
            heapq.heapreplace(free, (self.tracks.seconds[self.lasts[track]], free[0][1]))
        return slots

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
