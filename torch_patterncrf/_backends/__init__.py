"""The backends, which take a circuit and a batch and give plain tensors, and the choice between them."""

from __future__ import annotations

import warnings
from functools import cache

from .._circuit import Structure
from .._inputs import Batch
from .protocol import Backend, Counts, Evaluation, Gradient, Sweep, spelled_out
from .ring import RingBackend
from .tensor import TensorBackend, hessian_product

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
    """The backend that the batch's name for one means."""
    name, potentials = batch.backend, batch.potentials
    if name == "auto":
        return _best_on_cpu() if potentials.is_cpu else _TENSOR
    if name == "numba":
        if not potentials.is_cpu:
            raise ValueError(f"backend 'numba' expects CPU tensors, got {potentials.device}; use 'auto' or 'torch'")
        return _compiled()
    return _RING if check_name(name, batch.structure) == "ring" else _TENSOR


@cache
def _compiled() -> Backend:
    import numba

    if numba.config.DISABLE_JIT:  # The kernels are made of machine instructions that Python cannot run.
        warnings.warn("NUMBA_DISABLE_JIT is set; using the slower 'torch' backend", stacklevel=2)
        return _TENSOR
    from .compiled import CompiledBackend

    return CompiledBackend()


@cache
def _best_on_cpu() -> Backend:
    try:
        return _compiled()
    except (ImportError, OSError) as error:  # llvmlite raises OSError when its shared library does not load.
        warnings.warn(f"numba cannot be imported ({error}); using the slower 'torch' backend", stacklevel=2)
        return _TENSOR
