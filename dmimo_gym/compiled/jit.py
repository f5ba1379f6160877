"""How kernels are compiled, cached and called."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np

from dmimo_gym.compiled.vector_types import ELEMENT_TYPES

F = TypeVar("F", bound=Callable[..., Any])
P = ParamSpec("P")
Call = Callable[[], object]
_OPTIONS = {"error_model": "numpy", "nogil": True}


if numba.config.DISABLE_JIT:
    raise ImportError(
        "dmimo_gym cannot run with NUMBA_DISABLE_JIT=1: its kernels use the processor's vector instructions, which "
        "exist only in compiled code. Unset that variable."
    )


def _compilers() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """That of a kernel, and that of a function which only kernels call."""
    with contextlib.suppress(ImportError, AttributeError):
        from dmimo_gym.compiled import internals

        if internals.are_as_checked():
            return internals.cached_kernel, internals.part_of_kernels
    warnings.warn(
        f"dmimo-gym was not checked with Numba {numba.__version__}, so it uses Numba's plain compilation. Results "
        "are the same, but every start compiles anew, and steps are slower. Reinstall dmimo-gym for a checked Numba.",
        stacklevel=2,
    )
    return numba.njit, numba.njit


_compile_kernel, _compile_part = _compilers()


def kernel(function: F) -> F:
    """Compile at the first call."""
    return cast(F, _compile_kernel(function, **_OPTIONS))


def lane_kernel(function: F) -> F:
    """A kernel that takes lanes, or runs in every step. Every call must pass the types of the first, in C order.

    The types are worked out only once, because doing so takes longer than a whole frame.
    """
    return _typed_once(function, kernel(function))


def lane_kernel_variants(function: F) -> Callable[[Hashable], F]:
    """A `lane_kernel` for several sets of types. Call it as `name(variant)(arguments)`, with one variant a set."""
    dispatcher = kernel(function)
    return functools.cache(lambda variant: _typed_once(function, dispatcher))


def _typed_once(function: F, dispatcher: Any) -> F:
    compiled = None

    def compiled_for(arguments: tuple[Any, ...]) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = dispatcher.compile(tuple(map(_type_of, arguments)))
        return compiled

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (compiled or compiled_for(arguments))(*arguments)

    vars(call)["compiled_for"] = compiled_for
    return cast(F, call)


def bind(function: Callable[P, object], *arguments: P.args, **_: P.kwargs) -> Call:
    """A `lane_kernel` with its arguments, to be called later or many times, with no Python in between."""
    return functools.partial(vars(function)["compiled_for"](arguments), *arguments)


def inline(function: F) -> F:
    """For kernels to call. The body is small, so it is copied into the caller."""
    return cast(F, _compile_part(function, forceinline=True, **_OPTIONS))


def subroutine(function: F) -> F:
    """For kernels to call, where the body is large."""
    return cast(F, _compile_part(function, **_OPTIONS))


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
