"""Functions that only kernels call get no machine code of their own.

Numba would optimise and compile each of them, and then again within every caller. That is a quarter of the wait for
the first step. Should a later Numba rename the methods that this overrides, it only goes back to doing so.
"""

from typing import Any

import numba
from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


def part_of_kernels(function: Any, **options: Any) -> Any:
    dispatcher = numba.njit(no_cpython_wrapper=True, pipeline_class=_PartCompiler, **options)(function)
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
