"""Compiling the functions of a kernel once, together.

Numba optimises each function and turns it into machine code with all that it calls, so a function five calls deep
is compiled six times. Ours are never called from Python. They stay LLVM's text until the kernel's entry links them.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core import caching, codegen, compiler
from numba.core import cgutils as cgutils  # this module alone imports what Numba does not make public
from numba.core import event as event

_HOOKS = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "get_pointer_to_function")


class _NoEngine:
    """A code generator that keeps no Python environment for a function."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def set_env(self, *_: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


class _Draft(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:  # the loops are short, and unrolling them only costs time
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Drafter(compiler.Compiler):
    def __init__(self, typing_context: Any, target_context: Any, library: Any, *others: Any) -> None:
        if all(hasattr(codegen.JITCodeLibrary, name) for name in _HOOKS):  # else Numba's own, slower way
            library = _Draft(target_context.codegen(), "kernel")
        super().__init__(typing_context, target_context, library, *others)


def _decorator(**options: Any) -> Callable[[Any], Any]:
    """No reference counts, Python wrappers or division checks: a failure is a NaN in its own lane."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", pipeline_class=_Drafter, **options)


kernel, inlined = _decorator(), _decorator(forceinline=True)


def cached(build: Callable[[bool], Any], function: Any) -> Any:
    """`build` compiles `function`, with Numba's cache or without. A cache that cannot be read is made anew."""
    try:
        return build(True)
    except Exception:  # a damaged file can raise anything, and a fault of our own is raised again below
        # Beside a read-only installation Numba turns to the user's cache; this also allows for that failing.
        with contextlib.suppress(Exception):
            caching.FunctionCache(function).flush()
            return build(True)
    return build(False)
