"""Recorded channels, which take the place of path loss and fading."""

import hashlib
import math
from typing import Any, Self

import numpy as np

from dmimo_gym.arrays import Complexes, Floats, Ints
from dmimo_gym.options.replayed.shared import Replayed, held_once, without_data
from dmimo_gym.readers.channels import AXES, read_channels
from dmimo_gym.readers.formats.source import array_to_json, source_of

# A larger recording is judged by a sample when it opens, and the rest is checked as it plays.
_SAMPLE_ENTRIES = 2**22
_STRETCHES = 16
_LARGEST_MAGNITUDE = 1e15


class Recording(Replayed):
    """Read-only, and shared by every copy of a scenario."""

    def __init__(self, value: Any) -> None:
        source = source_of("channels", value, ("name", "axes"))
        self.name = "channels" if source.path is None else f"channels={str(source)!r}"
        self.source, channels = without_data(source), read_channels(source)
        self.path, self._array, self.shape, self._axes = self.source.path, channels.array, channels.shape, channels.axes
        self.frames, self.rows, self.columns = (
            self.shape[0],
            math.prod(self._array.shape[1:3]),
            math.prod(self._array.shape[3:5]),
        )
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
