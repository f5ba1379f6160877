"""How kernels are compiled, cached and called."""

import contextlib
import functools
import gc
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from dmimo_gym.compiled.cache import KernelCache
from dmimo_gym.compiled.parts import part_of_kernels
from dmimo_gym.compiled.vector_types import ELEMENT_TYPES

F = TypeVar("F", bound=Callable[..., Any])
P = ParamSpec("P")
Call = Callable[[], object]

# Kernels never allocate, so they can do without reference counts (`_nrt`), which would otherwise cost
# more than the arithmetic.
_OPTIONS = {"error_model": "numpy", "nogil": True, "_nrt": False, "no_cfunc_wrapper": True}

if numba.config.DISABLE_JIT:
    raise ImportError(
        "dmimo_gym cannot run with NUMBA_DISABLE_JIT=1: its kernels use the processor's vector instructions, which "
        "exist only in compiled code. Unset that variable."
    )


def kernel(function: F) -> F:
    """Compile at the first call, and keep the result on disk where a folder is writable."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    try:
        cache = dispatcher._cache = KernelCache(function)
    except (RuntimeError, OSError):  # No writable folder, as on many clusters.
        return cast(F, dispatcher)
    compile_or_load = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, cache.turn(), _no_garbage_collection():
            return compile_or_load(signature)

    dispatcher.compile = compile_in_turn
    return cast(F, dispatcher)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and scanning them again and again costs 6% of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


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
    return cast(F, part_of_kernels(function, forceinline=True, **_OPTIONS))


def subroutine(function: F) -> F:
    """For kernels to call, where the body is large."""
    return cast(F, part_of_kernels(function, **_OPTIONS))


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
