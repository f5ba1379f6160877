"""How kernels are compiled, cached and called."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from dmimo_gym.compiled.vector_types import ELEMENT_TYPES

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so they can do without reference counts (`_nrt`), which would otherwise cost
# more than the arithmetic.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}
_MARKS_OF_COMPILED_CODE = (b"@kernel", b"@lane_kernel", b"@inline", b"@subroutine", b"@intrinsic")


def kernel(function: F) -> F:
    """Compile at the first call, and keep the result on disk where a folder is writable."""
    # Numba notices only edits to the function's own file. Its cache is filed under the function's name,
    # so a name that holds a digest of all compiled code notices the others too.
    folders = (Path(__file__).parents[1], Path(function.__code__.co_filename).parent)
    function.__qualname__ += "_" + "".join(map(_digest_of_compiled_code, folders))
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No writable folder, as on many clusters.
        return cast(F, numba.njit(**_OPTIONS)(function))


def lane_kernel(function: F) -> F:
    """A kernel that takes lanes, or runs in every step. Every call must pass the types of the first, in C order.

    The types are worked out only once, because doing so takes longer than a whole frame.
    """
    dispatcher: Any = kernel(function)
    compiled = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = dispatcher.compile(tuple(map(_type_of, arguments)))
        return compiled(*arguments)

    return cast(F, call)


def inline(function: F) -> F:
    """For kernels to call. The body is small, so it is copied into the caller."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def subroutine(function: F) -> F:
    """For kernels to call, where the body is large."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def writable(value: Any) -> Any:
    """An unpickled state with arrays of its own. joblib hands over large ones as read-only maps, or shared ones."""
    if isinstance(value, np.ndarray):
        return np.array(value, order="C")
    if isinstance(value, dict):
        return {key: writable(each) for key, each in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(writable, value))
    return type(value)(map(writable, value)) if isinstance(value, list | tuple) else value


def _type_of(value: Any) -> Any:
    if isinstance(value, tuple):
        return numba.types.BaseTuple.from_types([_type_of(each) for each in value], type(value))
    if isinstance(value, np.ndarray) and value.dtype in ELEMENT_TYPES:
        return numba.types.Array(ELEMENT_TYPES[value.dtype], value.ndim, "C")
    return numba.typeof(value)


@functools.cache
def _digest_of_compiled_code(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.rglob("*.py")))
    compiled = (source for source in sources if any(mark in source for mark in _MARKS_OF_COMPILED_CODE))
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]
