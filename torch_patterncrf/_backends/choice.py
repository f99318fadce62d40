"""What a backend's name means."""

from __future__ import annotations

import warnings
from functools import cache

from .._circuit import Structure
from .._inputs import Batch
from .protocol import Backend
from .ring import RingBackend
from .tensor import TensorBackend

NAMES = ("auto", "numba", "torch", "ring")

_RING, _TENSOR = RingBackend(), TensorBackend()


def check_name(name: str, structure: Structure) -> str:
    """Refuse a backend that is unknown, or cannot run the model."""
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(map(repr, NAMES))}, got {name!r}")
    if name == "ring":
        structure.refuse_rules("backend 'ring'")
    return name


def choose(batch: Batch) -> Backend:
    """For a batch that ``open_call`` has put where it runs."""
    if batch.backend == "auto":
        return (batch.potentials.is_cpu and compiled_or_none()) or _TENSOR
    if batch.backend == "numba":
        return _compiled() or _TENSOR
    return _RING if check_name(batch.backend, batch.structure) == "ring" else _TENSOR


@cache
def _compiled() -> Backend | None:
    import numba

    if numba.config.DISABLE_JIT:  # The kernels are made of machine instructions that Python cannot run.
        warnings.warn("NUMBA_DISABLE_JIT is set; using the slower 'torch' backend", stacklevel=2)
        return None
    from .compiled import CompiledBackend

    return CompiledBackend()


@cache
def compiled_or_none() -> Backend | None:
    """The ``numba`` backend, or one warning."""
    try:
        return _compiled()
    except (ImportError, OSError) as error:  # llvmlite raises OSError when its shared library does not load.
        warnings.warn(f"numba cannot be imported ({error}); using the slower 'torch' backend", stacklevel=2)
        return None
