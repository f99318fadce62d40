"""How kernels are compiled: on first use, for one route at a time, and from then on loaded from disk."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, get_type_hints

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import lower_builtin

from ...._runtime.threads import Native
from . import disk
from .records import RecordType
from .simd import declare
from .types import Route

Function = TypeVar("Function", bound=Callable[..., Any])


class _Unoptimised(JITCodeLibrary):
    """Code that is only linked into a kernel. Numba would optimise it and make machine code once for every caller."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _register(function: Function, inlined: bool = False, needed: Callable[[Route], bool] | None = None) -> Function:
    def wanted(given: Any) -> bool:
        return needed is None or needed(given[0].route)

    @cache
    def compiled(*given: Any) -> Any:
        flags, context = Flags(), cpu_target.target_context
        # Kernels allocate nothing, so they do without reference counts.
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inlined
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        library = _Unoptimised(context.codegen(), function.__name__)
        return compile_extra(cpu_target.typing_context, context, function, given, None, flags, {}, library)

    @lower_builtin(function, numba.types.VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not wanted(signature.args):
            return context.get_dummy_value()
        context.add_linking_libs([compiled(*signature.args).library])
        return context.call_internal(builder, compiled(*signature.args).fndesc, signature, values)

    declare(function, lambda *given: compiled(*given).signature.return_type if wanted(given) else numba.void)
    return function


def subroutine(function: Function) -> Function:
    """Let kernels call a function."""
    return _register(function)


def inline(function: Function) -> Function:
    """Likewise, for a function whose call would cost as much as its work."""
    return _register(function, inlined=True)


def when(needed: Callable[[Route], bool]) -> Callable[[Function], Function]:
    """A subroutine without a result that does nothing on other routes, and is not compiled for them."""
    return partial(_register, needed=needed)


class Kernel:
    """An entry point, whose one argument is a record. ``kernel[route]`` is its machine code."""

    def __init__(self, function: Callable[[Any], None]) -> None:
        self._function = function
        self._compiled: dict[Route, tuple[Callable[[int], None], Any]] = {}

    def __getitem__(self, route: Route) -> Callable[[int], None]:
        if route not in self._compiled:
            with global_compiler_lock:
                library, symbol = self._load_or_compile(route)
                self._compiled.setdefault(route, (Native(library.get_pointer_to_function(symbol)), library))
        return self._compiled[route][0]

    def _load_or_compile(self, route: Route) -> tuple[Any, str]:
        codegen = cpu_target.target_context.codegen()
        key = self._function.__name__, route, numba.__version__, codegen.magic_tuple()
        if (saved := disk.read(key)) is not None:
            code, symbol = pickle.loads(saved)
            return codegen.unserialize_library(code), symbol
        record = next(iter(get_type_hints(self._function).values()))
        compiled = numba.cfunc(numba.void(RecordType(record, route)), _nrt=False, error_model="numpy")(self._function)
        disk.write(key, pickle.dumps((compiled._library.serialize_using_object_code(), compiled.native_name)))
        return compiled._library, compiled.native_name
