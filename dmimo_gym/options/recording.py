"""Recorded channels, which take the place of path loss and fading."""

import hashlib
import math
import os
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.arrays import Complexes, Floats, Ints
from dmimo_gym.options.readers.arrays import read_array

SHAPES = (
    "(frames, users, user antennas, stations, station antennas) or (frames, all user antennas, all station antennas)"
)
# A larger recording is judged by a sample when it opens, and the rest is checked as it plays.
_SAMPLE_ENTRIES = 2**22
_STRETCHES = 16
_LARGEST_MAGNITUDE = 1e15


class Recording:
    """Read-only, and shared by every copy of a scenario. Two recordings of the same numbers are equal."""

    def __init__(self, source: Any) -> None:
        self.path = Path(source).expanduser().resolve() if isinstance(source, str | os.PathLike) else None
        self.name = "channels" if self.path is None else f"channels={str(source)!r}"
        self._array = self._checked(_own_array(source) if self.path is None else _from_file(self.path))
        self.shape: tuple[int, ...] = self._array.shape
        self.frames = self.shape[0]
        self.rows = math.prod(self.shape[1 : len(self.shape) // 2 + 1])
        self.columns = math.prod(self.shape[1:]) // self.rows
        sample = self.read(self._sampled_frames())
        power = sample.real**2 + sample.imag**2
        self.mean_power: Floats = power.mean(axis=0)
        self.peak_power = float(power.max())
        self.correlation = _lag_one_correlation(sample)
        self.digest = self._fingerprint(sample)

    def read(self, frames: Ints) -> Complexes:
        """H in each of `frames`, shape (len(frames), N, T)."""
        batch = np.asarray(self._array[frames], np.complex128).reshape(len(frames), self.rows, self.columns)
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

    def _checked(self, array: NDArray[Any]) -> NDArray[Any]:
        if array.dtype.kind not in "cfiu":
            raise ValueError(f"{self.name}: expected an array of complex numbers, and found one of {array.dtype}.")
        if array.ndim not in (3, 5) or array.size == 0:
            raise ValueError(f"{self.name}: expected the shape {SHAPES}, and found {array.shape}.")
        if math.prod(array.shape[1:]) > _SAMPLE_ENTRIES:
            raise ValueError(
                f"{self.name}: expected at most {_SAMPLE_ENTRIES:,} entries a frame, and found the shape {array.shape}."
            )
        return array

    def _sampled_frames(self) -> Ints:
        affordable = _SAMPLE_ENTRIES // (self.rows * self.columns)
        if self.frames <= affordable:
            return np.arange(self.frames)
        length = max(affordable // (4 * _STRETCHES), 1)
        starts = np.linspace(0, self.frames - length, min(_STRETCHES, affordable)).astype(np.int64)
        return np.asarray((starts[:, None] + np.arange(length)).ravel())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Recording({self.path or 'array'}, shape={self.shape})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A file is opened again by its path, so that other processes share its pages."""
        return Recording, (self.path or self._array,)


def _own_array(source: Any) -> NDArray[Any]:
    """A copy, so that later edits to the caller's array change nothing. A memory map stays one."""
    try:
        return np.asarray(source) if isinstance(source, np.memmap) else np.asarray(source).copy()
    except ValueError as error:
        raise ValueError(f"channels: expected a file or an array of shape {SHAPES}; {error}") from error


def _from_file(path: Path) -> NDArray[Any]:
    array = read_array(path, 3, ("channels", "h"))
    # MATLAB drops a last axis of length 1.
    return array[..., None] if path.suffix.lower() == ".mat" and array.ndim in (2, 4) else array


def _lag_one_correlation(sample: Complexes) -> float:
    """The largest, over the user antennas, correlation between one frame and the next."""
    varying = sample - sample.mean(axis=0)
    energy = np.einsum("frc,frc->r", varying, varying.conj()).real
    overlap = np.abs(np.einsum("frc,frc->rc", varying[1:], varying[:-1].conj())).sum(axis=1)
    return float(np.max(overlap / np.maximum(energy, 1e-300)))
