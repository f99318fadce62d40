"""Which backend a name stands for, and what happens where Numba does not work."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from functools import cache

from .._circuit import Circuit
from .._inputs import Batch
from .._models import Model, words_of
from .protocol import Backend, CannotCompileError
from .ring import RingBackend
from .tensor import TensorBackend
from .trellis import Floats, Trellis

NAMES = ("auto", "numba", "torch", "ring")

_RING, _TENSOR = RingBackend(), TensorBackend()
_given_up = False
"""Whether ``"auto"`` has found that Numba does not work in this process."""


def check_name(name: str, model: Model) -> str:
    """Return the name, unless the backend is unknown or cannot run the model."""
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}, got {name!r}")
    if name == "ring":
        words_of(model, "backend 'ring'")  # It refuses a model that is more than a list of words.
    return name


def choose(batch: Batch) -> Backend:
    """The backend for a batch that ``placed`` has already put on the device where it runs."""
    if batch.backend == "auto":
        return (batch.potentials.is_cpu and compiled_or_none()) or _TENSOR
    if batch.backend == "numba":
        return _compiled() or _TENSOR
    return _RING if check_name(batch.backend, batch.model) == "ring" else _TENSOR


@cache
def _compiled() -> Backend | None:
    """Import the ``numba`` backend, which takes a while. It is ``None`` if the user has switched Numba off."""
    import numba

    if numba.config.DISABLE_JIT:  # The kernels are made of machine instructions that Python cannot run.
        warnings.warn("NUMBA_DISABLE_JIT is set; using the slower 'torch' backend", stacklevel=2)
        return None
    from .compiled import CompiledBackend

    return CompiledBackend()


def compile_ahead(queries: Collection[str], float64: bool) -> Iterator[tuple[int, int]]:
    """See ``compiled.compile_ahead``. Numba is imported only now."""
    if compiled_or_none() is None:
        raise CannotCompileError("numba does not work here, so there is nothing to compile")
    from . import compiled

    return compiled.compile_ahead(queries, float64)


def _give_up(cause: str) -> None:
    """Make ``"auto"`` mean ``"torch"`` from now on, and say so once."""
    global _given_up
    if not _given_up:
        _given_up = True
        warnings.warn(f"{cause}; using the slower 'torch' backend", stacklevel=3)


def compiled_or_none() -> Backend | None:
    """The ``numba`` backend for ``"auto"``, or ``None`` if it does not work here."""
    if _given_up:
        return None
    try:
        return _compiled()
    except Warning:  # The user has turned warnings into errors.
        raise
    except Exception as error:  # A Numba that does not fit its NumPy, LLVM or this package can raise anything.
        _give_up(f"numba cannot be imported ({error})")
        return None


def fall_back(batch: Batch, error: CannotCompileError) -> Backend:
    """The backend that takes over a call for which a kernel did not compile. Only ``"auto"`` has one."""
    if batch.backend != "auto":
        raise error
    _give_up(str(error))
    return _TENSOR


def new_trellis(circuit: Circuit, weight: Floats, with_sums: bool, backend: str) -> Trellis:
    """The state of a new stream. Its steps are compiled under ``"numba"`` and, where that works, ``"auto"``."""
    if compiled_or_none() if backend == "auto" else backend == "numba" and _compiled():
        from .compiled import CompiledTrellis

        try:
            return CompiledTrellis(circuit, weight, with_sums)
        except CannotCompileError as error:
            if backend != "auto":
                raise
            _give_up(str(error))
    return Trellis(circuit, weight, with_sums)
