"""Arrays from .npy, .npz and MATLAB files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmimo_gym.options.readers.text import check_file

SUFFIXES = (".npy", ".npz", ".mat")
# A .npy file is memory-mapped. The others are read whole, and this also limits what they unpack to.
MAX_MAPPED_BYTES, MAX_LOADED_BYTES = 2**40, 2**32
_BYTES_PER_ENTRY = 16


def read_array(path: Path, dimensions: int, names: tuple[str, ...]) -> NDArray[Any]:
    """The file's one array of at least `dimensions` axes or, if it has several, the one with a name in `names`."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path}: expected a file that ends in {', '.join(SUFFIXES)}.")
    check_file(path, MAX_MAPPED_BYTES if suffix == ".npy" else MAX_LOADED_BYTES)
    try:
        if suffix == ".mat":
            return _read_matlab(path, dimensions, names)
        if suffix == ".npz":
            return _read_npz(path, dimensions, names)
        with path.open("rb") as file:
            np.lib.format.read_magic(file)  # Or NumPy would take any other file for a pickle, and suggest loading it.
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    except Exception as error:  # These libraries raise many kinds of error on a damaged file.
        raise ValueError(f"{path}: {str(error).rstrip('.')}.") from error


def _choose(shapes: Mapping[str, tuple[int, ...]], dimensions: int, names: tuple[str, ...]) -> str:
    fitting = [name for name, shape in shapes.items() if len(shape) >= dimensions and math.prod(shape) > 1]
    named = [name for name in shapes if name.lower() in names]
    candidates = list(shapes) if len(shapes) == 1 else named if len(named) == 1 else fitting
    if len(candidates) != 1:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items()) or "no arrays"
        raise ValueError(f"expected one array of {dimensions} or more axes, or one named {names[0]!r}; found {found}")
    if (size := math.prod(shapes[candidates[0]]) * _BYTES_PER_ENTRY) > MAX_LOADED_BYTES:
        limit = MAX_LOADED_BYTES / 2**30
        raise ValueError(
            f"the array needs {size / 2**30:,.1f} GiB, and the limit is {limit:g} GiB; "
            "save it as .npy, which is not read whole"
        )
    return candidates[0]


def _read_npz(path: Path, dimensions: int, names: tuple[str, ...]) -> NDArray[Any]:
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                is_first_version = np.lib.format.read_magic(file) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                )
                shapes[member.removesuffix(".npy")] = header(file)[0]
        with archive.open(f"{_choose(shapes, dimensions, names)}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _read_matlab(path: Path, dimensions: int, names: tuple[str, ...]) -> NDArray[Any]:
    import h5py
    from scipy import io

    if not h5py.is_hdf5(path):
        name = _choose({name: shape for name, shape, _ in io.whosmat(path)}, dimensions, names)
        return np.asarray(io.loadmat(path, variable_names=[name])[name])
    with h5py.File(path, "r") as file:  # Version 7.3. It stores the axes in reverse.
        own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        shapes = {name: file[name].shape[::-1] for name in own if isinstance(file[name], h5py.Dataset)}
        array = file[_choose(shapes, dimensions, names)][()]
    return np.asarray(array["real"] + 1j * array["imag"] if array.dtype.names else array).T
