"""From tensors to a kernel call: arrays, memory and threads."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from ...batch import Batch, check_tag_range
from ..threads import run_together
from .kernels import index_rows
from .records import Inputs, Plan, Scratch, Tables
from .workspace import new_vectors, workspaces

_TAPE_BYTES = 2**26
"""What a group's messages may take before they are checkpointed, in segments small enough to stay in cache."""
_THREAD_WORK = 20_000
"""The vector operations that repay waking a thread."""

_NO_TAGS = np.empty(0, np.int64)
_NO_MASK = np.empty(0, bool)


def flat(tensor: Tensor) -> Any:
    """A contiguous one-dimensional array that shares the tensor's memory where it can."""
    return tensor.numpy(force=True).ravel()


def make_inputs(batch: Batch, tags: Tensor | None = None) -> tuple[Inputs, bool]:
    """The batch as arrays, and whether every position is kept."""
    structure = batch.structure
    rows, time, num_columns = batch.potentials.shape
    potentials = flat(batch.potentials)
    inputs = Inputs(
        time,
        num_columns,
        potentials,
        np.zeros(structure.num_patterns, potentials.dtype) if batch.weight is None else flat(batch.weight),
        _NO_TAGS if tags is None else flat(tags),
        np.empty(rows, np.int64),
        np.empty(rows * time, np.int32),
    )
    kept = index_rows(inputs, _NO_MASK if batch.mask is None else flat(batch.mask), structure.num_labels)
    if tags is not None and kept < 0:
        check_tag_range(tags, batch.full_mask(), structure.num_labels)
    return inputs, kept == rows * time


_entry_points: dict[Any, Callable[..., None]] = {}


def _entry_point(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """The compiled function itself. Numba's dispatcher would inspect some sixty fields at every call.

    Their types follow from the semiring and the potentials' dtype, as every array is made or flattened here.
    """
    ring, _, inputs, *_ = arguments
    key = kernel, type(ring), type(ring.lanes[0]), len(ring.lanes), inputs.potentials.itemsize
    if key not in _entry_points:
        _entry_points[key] = kernel.compile(tuple(map(numba.typeof, arguments)))
    return _entry_points[key]


class Launch:
    """Some rows of a batch in one semiring. With ``keep``, their messages stay for later kernels to read."""

    def __init__(self, ring: Any, tables: Tables, inputs: Inputs, rows: Any | None, keep: bool) -> None:
        self._ring, self._tables, self._inputs = ring, tables, inputs
        order = (-inputs.lengths if rows is None else -inputs.lengths[rows]).argsort(kind="stable")
        self.rows = order if rows is None else rows[order]
        longest = inputs.lengths.item(self.rows.item(0)) if len(self.rows) else 0
        groups = -(-len(self.rows) // len(ring.lanes))

        row_size = tables.num_states + 1
        row_bytes = row_size * len(ring.lanes) * ring.lanes[0].itemsize
        fits = longest * row_bytes <= _TAPE_BYTES
        self._segment = max(1, longest if fits else max(_TAPE_BYTES // 16 // row_bytes, math.isqrt(longest)))
        self._tape_size = (self._segment + longest // self._segment + 3) * row_size
        self._tape = new_vectors(groups * self._tape_size, ring) if keep else None
        self._has_run = False
        work = groups * longest * (tables.num_arcs + tables.num_gates + 4 * tables.num_states)
        self._num_threads = max(1, min(torch.get_num_threads(), groups, work // _THREAD_WORK))

    def run(self, kernel: Any, *own: Any) -> None:
        """Call a kernel with the arguments that all kernels take, and then its own."""
        stride = 0 if self._tape is None else self._tape_size
        plan = Plan(len(self.rows), self.rows, np.zeros(1, np.int64), self._segment, stride, not self._has_run)
        shares = [
            (self._ring, self._tables, self._inputs, plan, self._scratch(n), *own) for n in range(self._num_threads)
        ]
        function = _entry_point(kernel, shares[0])
        if len(shares) == 1:
            function(*shares[0])
        else:
            run_together([partial(function, *arguments) for arguments in shares])
        self._has_run = True

    def _scratch(self, share: int) -> Scratch:
        workspace, wide = workspaces.by_share[share], self._inputs.num_columns > self._tables.num_labels
        if self._tape is None:
            return workspace.scratch(self._ring, self._tables, wide, self._tape_size)
        return workspace.scratch(self._ring, self._tables, wide, 0)._replace(tape=self._tape)
