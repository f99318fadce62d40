"""How kernels are compiled and called. Each is compiled on first use, for one route at a time, and kept on disk."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import numba
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.extending import lower_builtin

from ...._runtime import Native, run_together
from ...protocol import CannotCompileError
from . import disk, fences
from .access import RecordType
from .buffers import Record
from .simd import declare
from .types import Route

Function = TypeVar("Function", bound=Callable[..., Any])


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


def _register(function: Function, inlined: bool = False, needed: Callable[[Route], bool] | None = None) -> Function:
    """Teach Numba to type and to call the function. It is compiled once for each list of argument types."""

    def wanted(given: Any) -> bool:
        return needed is None or needed(given[0].route)

    @cache
    def compiled(*given: Any) -> Any:
        flags, context = Flags(), cpu_target.target_context
        # Kernels allocate nothing, so they do without reference counts.
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inlined
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        library = _Unoptimised(context.codegen(), function.__name__)
        typer = cpu_target.typing_context
        return compile_extra(typer, context, function, given, None, flags, {}, library, pipeline_class=_FewPasses)

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not wanted(signature.args):
            return context.get_dummy_value()
        context.add_linking_libs([compiled(*signature.args).library])
        return context.call_internal(builder, compiled(*signature.args).fndesc, signature, values)

    declare(function, lambda *given: compiled(*given).signature.return_type if wanted(given) else numba.void)
    return function


def subroutine(function: Function) -> Function:
    """Let kernels call the function."""
    return _register(function)


def inline(function: Function) -> Function:
    """Let kernels call a function so small that its code must be put at each call."""
    return _register(function, inlined=True)


def when(needed: Callable[[Route], bool], inlined: bool = False) -> Callable[[Function], Function]:
    """Let kernels call a function that has no result, and that does nothing unless the route needs it.

    The function's first argument is a record, which gives the route. On other routes the function is not even
    compiled, so it may use fields that only some kinds of job have.
    """
    return partial(_register, needed=needed, inlined=inlined)


class Kernel:
    """A function that Python can call in its compiled form. Its one argument is a record of the given class."""

    def __init__(self, record: type[Record], function: Callable[[Any], None]) -> None:
        self.record, self._function = record, function
        # The library is kept beside the function, since it owns the machine code.
        self._compiled: dict[Route, tuple[Callable[[int], None], Any]] = {}
        self._failures: dict[Route, str] = {}

    def __call__(self, record: Record, num_threads: int = 1) -> None:
        """Run the kernel for the record's route on so many threads at once, and wait for them."""
        assert type(record) is self.record
        function = self.machine_code(record.route)
        if fences.is_checked():
            fences.run_checked(lambda copy: run_together(function, copy, num_threads), record)
        else:
            run_together(function, record, num_threads)

    def machine_code(self, route: Route) -> Callable[[int], None]:
        """The native function for a route, which takes the address of a record.

        Raises:
            CannotCompileError: If Numba fails, for whatever reason. A route that has failed is not tried again.
        """
        if (known := self._compiled.get(route)) is not None:
            return known[0]
        with global_compiler_lock:
            if route in self._failures:
                raise CannotCompileError(self._failures[route])
            try:
                library, symbol = self._load_or_compile(route)
                function = Native(library.get_pointer_to_function(symbol))
            except Exception as error:
                cause = next((line for line in str(error).splitlines() if line.strip()), "")
                self._failures[route] = f"numba cannot compile the kernels ({type(error).__name__}: {cause})"
                raise CannotCompileError(self._failures[route]) from error
            return self._compiled.setdefault(route, (function, library))[0]

    def _load_or_compile(self, route: Route) -> tuple[Any, str]:
        """Numba's library with the machine code, and the name of the entry point in it."""
        codegen = cpu_target.target_context.codegen()
        key = self.record.__name__, route, numba.__version__, codegen.magic_tuple()
        if (saved := disk.read(key)) is not None:
            with contextlib.suppress(Exception):  # The cache only ever saves time.
                code, symbol = pickle.loads(saved)
                return codegen.unserialize_library(code), symbol
        signature = numba.void(RecordType(self.record, route))
        compiled = numba.cfunc(signature, _nrt=False, error_model="numpy")(self._function)
        disk.write(key, pickle.dumps((compiled._library.serialize_using_object_code(), compiled.native_name)))
        return compiled._library, compiled.native_name
