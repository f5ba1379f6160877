"""Arrays from .npy, .npz, MATLAB and HDF5 files. Nothing is ever unpickled."""

import contextlib
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.readers.formats.source import Source
from dmimo_gym.readers.formats.text import check_file

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
# A .npy file is memory-mapped. The others are read whole, and this also limits what they unpack to.
MAX_MAPPED_BYTES, MAX_LOADED_BYTES = 2**40, 2**32
_BYTES_PER_ENTRY = 16
_MATLAB_NUMBERS = r"double|single|u?int\d"
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
Shapes = dict[str, tuple[int, ...]]


class _Contents(NamedTuple):
    shapes: Shapes
    load: Callable[[str], NDArray[Any]]


def holds_arrays(source: Source) -> bool:
    return source.path is None or source.path.suffix.lower() in SUFFIXES


def is_matlab(source: Source) -> bool:
    return source.path is not None and source.path.suffix.lower() == ".mat"


class ArrayFile:
    """The arrays of a source by name. Separate real and imaginary parts count as one, and a lone array has no name."""

    def __init__(self, source: Source) -> None:
        self._source = source
        if source.path is not None and not holds_arrays(source):
            raise source.error(f"expected a file that ends in {', '.join(SUFFIXES)}")
        if source.path is not None:
            check_file(source.path, MAX_MAPPED_BYTES if source.path.suffix.lower() == ".npy" else MAX_LOADED_BYTES)
        with self._naming_errors():
            self._contents = _open(source)
        self._pairs = _complex_pairs(self._contents.shapes)
        parts = {part for pair in self._pairs.values() for part in pair}
        self.shapes = {name: shape for name, shape in self._contents.shapes.items() if name not in parts}
        self.shapes |= {name: self._contents.shapes[real] for name, (real, _) in self._pairs.items()}

    def choose(self, fits: Callable[[tuple[int, ...]], bool], usual_name: str, wanted: str) -> str:
        """The hinted array, or else the one that fits. Of several, the one whose name matches `usual_name`."""
        if "name" in self._source.hints:
            name, known = str(self._source.hints["name"]).strip("/"), self._contents.shapes | self.shapes
            if (name := name if name in known else name.replace(".", "/")) not in known:
                raise self._source.error(f"it has no array {name!r}; it holds {self.listing()}")
            return name
        fitting = [name for name, shape in self.shapes.items() if fits(shape)]
        named = [name for name in fitting if re.search(usual_name, name.rpartition("/")[2], re.IGNORECASE)]
        candidates = list(self.shapes) if len(self.shapes) == 1 else named or fitting
        if len(candidates) != 1:
            advice = (
                f"; choose one with {self._source.hint(name=(candidates or list(self.shapes))[0])}"
                if self.shapes
                else ""
            )
            raise self._source.error(f"expected one array of {wanted}, and found {self.listing()}{advice}")
        return candidates[0]

    def listing(self) -> str:
        return ", ".join(f"{name} {shape}" for name, shape in list(self.shapes.items())[:20]) or "no arrays"

    def load(self, name: str, most_entries: int = MAX_LOADED_BYTES // _BYTES_PER_ENTRY) -> NDArray[Any]:
        """`most_entries` does not bind a lone array, which is mapped or already there."""
        shape = (self._contents.shapes | self.shapes)[name]
        if name and math.prod(shape) > most_entries:
            advice = (
                "; save it as .npy, which is not read whole"
                if most_entries * _BYTES_PER_ENTRY == MAX_LOADED_BYTES
                else ""
            )
            raise self._source.error(
                f"the array {name} has {math.prod(shape):,} entries, and the limit is {most_entries:,}{advice}"
            )
        with self._naming_errors():
            parts = [self._contents.load(part) for part in self._pairs.get(name, (name,))]
        if any(part.dtype.kind not in "cfiu" for part in parts):
            kind = "complex numbers" if self._source.option == "channels" else "numbers"
            raise self._source.error(f"expected an array of {kind}, and found one of {parts[0].dtype}")
        if self._source.path:
            self._source.note(
                f"took the array {' + i '.join(self._pairs.get(name, (name,)))} {shape}".replace("  ", " ")
            )
        return parts[0] if len(parts) == 1 else np.asarray(parts[0] + 1j * parts[1])

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # These libraries raise many kinds of error on a damaged file.
            raise self._source.error(str(error).rstrip(".")) from error


def _complex_pairs(shapes: Shapes) -> dict[str, tuple[str, str]]:
    pairs = {}
    for name, (real, imaginary) in ((name, parts) for name in shapes for parts in _PARTS):
        for match in re.finditer(rf"^{real}|{real}$", name, re.IGNORECASE):
            before, after = name[: match.start()], name[match.end() :]
            for other in shapes:
                if (
                    other.lower() == f"{before}{imaginary}{after}".lower()
                    and shapes[other] == shapes[name]
                    and len(shapes[name]) > 2
                ):
                    pairs[(before + after).strip("_./-") or "H"] = (name, other)
    return {name: pair for name, pair in pairs.items() if name not in shapes}


def _open(source: Source) -> _Contents:
    if source.path is not None and (suffix := source.path.suffix.lower()) != ".npy":
        return _open_npz(source.path) if suffix == ".npz" else _open_workspace(source.path, is_matlab(source))
    if source.path is None:
        array = source.array if isinstance(source.array, np.memmap) else np.asarray(source.array)
    else:
        with source.path.open("rb") as file:
            np.lib.format.read_magic(file)  # Or NumPy would take any other file for a pickle, and suggest loading it.
        array = np.load(source.path, mmap_mode="r", allow_pickle=False)
    return _Contents({"": array.shape}, lambda _: array)


def _open_npz(path: Path) -> _Contents:
    shapes = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                is_first_version = np.lib.format.read_magic(file) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                )
                shapes[member.removesuffix(".npy")] = header(file)[0]

    def load(name: str) -> NDArray[Any]:
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return _Contents(shapes, load)


def _open_matlab(path: Path) -> _Contents:
    """An array in a struct or a cell is named by its path, such as results/gain_db."""
    from scipy import io

    def load(names: list[str] | None) -> dict[str, NDArray[Any]]:
        with warnings.catch_warnings(action="ignore"):  # It gives every MATLAB object the same name, and says so.
            variables = io.loadmat(path, variable_names=names)
        return dict(pair for name, each in variables.items() if name[:2] != "__" for pair in _numbers_in(name, each))

    try:
        listed = io.whosmat(path)  # This tells the sizes without unpacking anything.
    except TypeError:  # It cannot pass a string, a table or another object.
        listed, loaded = [], load(None)
    else:
        loaded = load([name for name, _, kind in listed if kind in ("struct", "cell")])
    shapes = {name: shape for name, shape, kind in listed if re.match(_MATLAB_NUMBERS, kind)}
    shapes |= {name: array.shape for name, array in loaded.items()}
    return _Contents(shapes, lambda name: loaded[name] if name in loaded else load([name])[name])


def _numbers_in(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if type(value) is np.ndarray and value.dtype.kind in "cfiu":
        yield name, value
    elif type(value) is np.ndarray and value.dtype.kind in "VO":
        for index, entry in enumerate(value.ravel("F"), start=1):
            own = name if value.size == 1 else f"{name}/{index}"
            for field in value.dtype.names or ("",):
                yield from _numbers_in(f"{own}/{field}".rstrip("/"), entry[field] if field else entry)


def _open_workspace(path: Path, is_reversed: bool) -> _Contents:
    """MATLAB's version 7.3 is HDF5 with the axes in reverse."""
    import h5py

    if is_reversed and not h5py.is_hdf5(path):
        return _open_matlab(path)
    shapes = {}

    def add(name: str, item: Any) -> None:  # Links are not followed, and no other file is read.
        is_data = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual or name.startswith("#"))
        if is_data and re.match(_MATLAB_NUMBERS, np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()):
            shapes[name] = (item.shape or ())[:: -1 if is_reversed else 1]

    with h5py.File(path, "r") as file:
        file.visititems(add)

    def load(name: str) -> NDArray[Any]:
        with h5py.File(path, "r") as file:
            array = np.asarray(file[name][()])
        for real, imaginary in _PARTS:
            if array.dtype.names and set(array.dtype.names) == {real, imaginary}:
                array = array[real] + 1j * array[imaginary]
        return array.T if is_reversed else array

    return _Contents(shapes, load)
