"""Faster ways to compile and to load a kernel, which use Numba's private members.

A later Numba may change any of them. So ``compiler.py`` takes Numba's public way whenever importing this module or
calling one of its functions raises, and an upgrade costs only time.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target


class _Unoptimised(JITCodeLibrary):
    """Holds a subroutine, which is only ever linked into a kernel and optimised there.

    Numba's own library would optimise it and make machine code of it first, which takes time and gains nothing.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _FewPasses(CompilerBase):
    """Numba's compiler without its passes for closures, arrays and exceptions, which kernels do not have."""

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("subroutine")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.IRLegalization,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


def compile_subroutine(function: Callable[..., Any], argument_types: tuple[Any, ...], inlined: bool) -> Any:
    """Numba's result for a function that only compiled code will call."""
    flags, context = Flags(), cpu_target.target_context
    # Kernels allocate nothing, so they do without reference counts.
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inlined
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library, typer = _Unoptimised(context.codegen(), function.__name__), cpu_target.typing_context
    return compile_extra(typer, context, function, argument_types, None, flags, {}, library, pipeline_class=_FewPasses)


def compile_kernel(function: Callable[..., Any], signature: Any) -> Any:
    """A ``numba.cfunc`` without reference counts."""
    return numba.cfunc(signature, _nrt=False, error_model="numpy")(function)


def processor() -> object:
    """What Numba compiles for: the platform, the processor's name and its features."""
    return cpu_target.target_context.codegen().magic_tuple()


def serialised(kernel: Any) -> bytes:
    """The machine code of a ``numba.cfunc``, with the name of its entry point."""
    with global_compiler_lock:
        return pickle.dumps((kernel._library.serialize_using_object_code(), kernel.native_name))


def loaded(saved: bytes) -> tuple[int, Any]:
    """The address of the entry point in what :func:`serialised` gave, and the object that owns its machine code."""
    code, symbol = pickle.loads(saved)
    with global_compiler_lock:
        library = cpu_target.target_context.codegen().unserialize_library(code)
        return library.get_pointer_to_function(symbol), library
