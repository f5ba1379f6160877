"""Compiled kernels on disk. The cache is only a shortcut: whatever goes wrong with it, kernels compile and run."""

import contextlib
import enum
import functools
import hashlib
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import filelock
import numpy as np
from numba.core.caching import FunctionCache

_MARKS_OF_COMPILED_CODE = (b"@kernel", b"@lane_kernel", b"@inline", b"@subroutine", b"@intrinsic")
_LIBRARIES = ("numba", "numpy", "llvmlite", "scipy", *sys.stdlib_module_names)
_LONGEST_WAIT_S = 120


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
            with contextlib.suppress(OSError, NotImplementedError):  # Some file systems have no locks.
                path = Path(self.cache_path) / f"{self._py_func.__name__}.lock"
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
