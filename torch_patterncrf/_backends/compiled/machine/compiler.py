"""How kernels are compiled and called. Each is compiled on first use, for one route at a time, and kept on disk."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from typing import Any, TypeVar

import numba
from numba.extending import lower_builtin

from ...._runtime import Native, run_together
from ...protocol import CannotCompileError
from . import disk, fences
from .access import RecordType
from .records import Record, checks_open
from .simd import declare
from .types import Route

Function = TypeVar("Function", bound=Callable[..., Any])

_compiling = threading.RLock()
_takes_shortcuts = True
"""Whether compiling uses ``shortcuts.py``. It is changed under ``_compiling``."""


def _shortcuts() -> Any:
    """That module. A later Numba can make its import raise, so it is imported only where an error is caught."""
    return import_module(".shortcuts", __package__)


@cache
def _announce() -> None:
    """Say why the first call takes long, once, and only to a person at a terminal."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # There may be no such stream, or it is closed.
        if sys.stderr.isatty():
            print("torch-patterncrf: compiling kernels, some seconds each; later runs reuse them", file=sys.stderr)


@cache
def _compile_subroutine(function: Callable[..., Any], given: tuple[Any, ...], inlined: bool, shortcut: bool) -> Any:
    """Numba's result for a function and the types of its arguments."""
    if shortcut:
        return _shortcuts().compile_subroutine(function, given, inlined)
    return numba.njit([given], error_model="numpy", forceinline=inlined)(function).overloads[given]


def _compile_kernel(function: Callable[[Any], None], signature: Any) -> Any:
    """A ``numba.cfunc``. If only Numba's public way gives one, the later kernels go that way at once."""
    global _takes_shortcuts
    if took_shortcuts := _takes_shortcuts:
        with contextlib.suppress(Exception):
            return _shortcuts().compile_kernel(function, signature)
    _takes_shortcuts = False
    try:
        return numba.cfunc(signature, error_model="numpy")(function)
    except BaseException:
        _takes_shortcuts = took_shortcuts
        raise


def _register(function: Function, inlined: bool = False, needed: Callable[[Route], bool] | None = None) -> Function:
    """Teach Numba to type and to call the function. It is compiled once for each list of argument types."""

    def wanted(given: Any) -> bool:
        return needed is None or needed(given[0].route)

    def compiled(*given: Any) -> Any:
        return _compile_subroutine(function, given, inlined, _takes_shortcuts)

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
        # Beside each function stands the object that owns its machine code.
        self._compiled: dict[Route, tuple[Callable[[int], None], Any]] = {}
        self._failures: dict[Route, str] = {}

    def __call__(self, record: Record, num_threads: int = 1) -> None:
        """Run the kernel for the record's route on so many threads at once, and wait for them."""
        assert type(record) is self.record and record.bound is not None
        function = self.machine_code(record.route)
        if checks_open:
            fences.run_checked(lambda copy: run_together(function, copy, num_threads), record)
        elif num_threads == 1:
            function(record.address)
        else:
            run_together(function, record, num_threads)

    def machine_code(self, route: Route) -> Callable[[int], None]:
        """The native function for a route, which takes the address of a record.

        Raises:
            CannotCompileError: If Numba fails, for whatever reason. A route that has failed is not tried again.
        """
        if (known := self._compiled.get(route)) is not None:
            return known[0]
        with _compiling:
            if route in self._failures:
                raise CannotCompileError(self._failures[route])
            if route not in self._compiled:
                try:
                    address, owner = self._load_or_compile(route)
                except Exception as error:
                    cause = next((line for line in str(error).splitlines() if line.strip()), "")
                    self._failures[route] = f"numba cannot compile the kernels ({type(error).__name__}: {cause})"
                    raise CannotCompileError(self._failures[route]) from error
                self._compiled[route] = Native(address), owner
            return self._compiled[route][0]

    def is_on_disk(self, route: Route) -> bool:
        """Whether a later process will find the route's machine code."""
        with contextlib.suppress(Exception):
            return disk.read(self._key(route)) is not None
        return False

    def _key(self, route: Route) -> object:
        return self.record.__name__, route, numba.__version__, _shortcuts().processor()

    def _load_or_compile(self, route: Route) -> tuple[int, Any]:
        """The address of the machine code, and the object that owns it. The cache on disk only ever saves time."""
        with contextlib.suppress(Exception):
            if (saved := disk.read(self._key(route))) is not None:
                loaded: tuple[int, Any] = _shortcuts().loaded(saved)
                return loaded
        _announce()
        compiled = _compile_kernel(self._function, numba.void(RecordType(self.record, route)))
        with contextlib.suppress(Exception):
            disk.write(self._key(route), _shortcuts().serialised(compiled))
        return compiled.address, compiled
