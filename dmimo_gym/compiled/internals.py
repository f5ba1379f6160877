"""All that relies on Numba's private interface: a cache on disk, and quicker compilation. Both are optional."""

import contextlib
import enum
import functools
import gc
import hashlib
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import filelock
import numba
import numpy as np
from llvmlite.binding import Linkage
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions
from numba.core.dispatcher import Dispatcher

from dmimo_gym.locks import has_locks

_MARKS_OF_COMPILED_CODE = (b"@kernel", b"@lane_kernel", b"@inline", b"@subroutine", b"@intrinsic")
_LIBRARIES = ("numba", "numpy", "llvmlite", "scipy", *sys.stdlib_module_names)
_LONGEST_WAIT_S = 120
_NEWEST_CHECKED = (0, 68)  # pyproject.toml has the same cap.
# Kernels never allocate, so they can do without reference counts, which would cost more than the arithmetic.
_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}


def are_as_checked() -> bool:
    """Whether this Numba has the private methods that are overridden or called here."""
    used = {
        FunctionCache: ("_index_key", "load_overload", "save_overload", "flush", "cache_path"),
        JITCodeLibrary: ("_optimize_functions", "_optimize_final_module"),
        Compiler: ("compile_extra",),
        Dispatcher: ("compile", "get_call_template"),
        CPUTargetOptions: tuple(_OPTIONS),
    }
    has_them = all(hasattr(owner, name) for owner, names in used.items() for name in names)
    return has_them and numba.version_info.short <= _NEWEST_CHECKED


def cached_kernel(function: Any, **options: Any) -> Any:
    """It is kept on disk where a folder is writable. Whatever goes wrong with that, it compiles and runs."""
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    try:
        cache = dispatcher._cache = KernelCache(function)
    except (RuntimeError, OSError):  # No writable folder, as on many clusters.
        return dispatcher
    compile_or_load = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, cache.turn(), _no_garbage_collection():
            return compile_or_load(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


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


def part_of_kernels(function: Any, **options: Any) -> Any:
    """A function that only kernels call gets no machine code of its own.

    Numba would optimise and compile it, and then again within every caller. That is a quarter of the first step's wait.
    """
    dispatcher = numba.njit(no_cpython_wrapper=True, pipeline_class=_PartCompiler, **_OPTIONS, **options)(function)
    template_for = dispatcher.get_call_template
    # A counter that starts at 0 is first typed as that very value, for which Numba would compile the function too.
    dispatcher.get_call_template = lambda types, named: template_for(tuple(map(numba.types.unliteral, types)), named)
    return dispatcher


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()  # What callers link in.
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = Linkage.available_externally  # LLVM emits no code for these.


class _PartCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba notices only edits to a kernel's own file. This also notices those to what it calls and reads."""

    def __init__(self, function: Callable[..., Any]) -> None:
        folders = (Path(__file__).parents[1], Path(function.__code__.co_filename).parent)
        # In the files' name, so that an index that holds types of other code is never even opened.
        function.__qualname__ += "_" + "".join(map(_digest_of_compiled_code, folders))
        super().__init__(function)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        constants = "\n".join(_constants(self._py_func, set()))
        return *super()._index_key(signature, codegen), hashlib.sha256(constants.encode()).hexdigest()

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            result = super().load_overload(signature, target_context)
        except Exception:  # A damaged pickle can raise nearly anything.
            result = None
            with contextlib.suppress(OSError):
                self.flush()
        if result is None:
            _say_why_it_is_slow()
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """Of several processes that need a kernel, one compiles it, and the others wait and load it."""
        with contextlib.ExitStack() as stack:
            if has_locks(folder := Path(self.cache_path)):
                with contextlib.suppress(OSError):
                    path = folder / f"{self._py_func.__name__}.lock"
                    stack.enter_context(filelock.FileLock(path, timeout=_LONGEST_WAIT_S, is_singleton=True))
            yield


@functools.cache
def _say_why_it_is_slow() -> None:
    if sys.stderr is not None and sys.stderr.isatty() and multiprocessing.parent_process() is None:
        print("Compiling the simulator for this machine. Later runs will start at once.", file=sys.stderr, flush=True)


@functools.cache
def _digest_of_compiled_code(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.rglob("*.py")))
    compiled = (source for source in sources if any(mark in source for mark in _MARKS_OF_COMPILED_CODE))
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:8]


def _constants(value: Any, seen: set[Any]) -> Iterator[str]:
    """The values that compiling `value` freezes into machine code, wherever they are defined."""
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        if value not in seen and value.__module__.partition(".")[0] not in _LIBRARIES:
            seen.add(value)
            for each in _globals_read(value.__code__, value.__globals__):
                yield from _constants(each, seen)
    elif isinstance(value, tuple):
        for each in value:
            yield from _constants(each, seen)
    elif isinstance(value, np.ndarray):
        yield value.tobytes().hex()
    elif isinstance(value, int | float | complex | str | np.generic):
        yield repr(value)
    elif isinstance(value, enum.EnumType):
        yield repr(list(value))
    elif isinstance(value, type):
        yield repr(getattr(value, "_fields", ()))


def _globals_read(code: CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    values = [namespace[name] for name in code.co_names if name in namespace]
    for value in values:
        if isinstance(value, ModuleType) and value.__name__.partition(".")[0] not in _LIBRARIES:
            yield from (vars(value)[name] for name in code.co_names if name in vars(value))
        else:
            yield value
