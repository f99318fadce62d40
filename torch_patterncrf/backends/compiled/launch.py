"""From tensors to a kernel call: arrays, memory and threads."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...batch import Batch, check_tag_range
from ..threads import run_together
from .kernels import index_rows
from .records import Inputs, Plan, Scratch, Tables
from .step import NUM_LANE_VECTORS

VECTOR_BYTES = 64
_TAPE_BYTES = 2**24
"""What a group's messages may take before they are checkpointed."""
_REUSED_VECTORS = 2**14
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


def _aligned(size: int, dtype: Any) -> Any:
    """Aligned to cache lines. NumPy asks for huge pages, which makes a large array cheap to touch for the first time."""
    raw = np.empty(size * dtype.itemsize + VECTOR_BYTES, np.uint8)
    return np.ndarray(size, dtype, raw, -raw.ctypes.data % VECTOR_BYTES)


def _vectors(count: int, width: int) -> Any:
    return _aligned(count * width, np.dtype(f"f{VECTOR_BYTES // width}")).reshape(count, width)


def _new_scratch(sizes: tuple[int, ...], wide: bool, width: int, tape_size: int, owner: Any = None) -> Scratch:
    labels, patterns, states, gates, _, _, entries = sizes
    counts = {
        "tape": tape_size,
        "values": states + gates,
        "adjoints": states + gates,
        "pulled": states,
        "columns": patterns + 1,
        "emissions": labels,
        "weights": entries if wide else 0,
        "flows": entries,
        "counts": patterns + 1,
        "lanes": NUM_LANE_VECTORS,
    }
    arena = _vectors(sum(counts.values()), width)
    return Scratch(
        wide=wide,
        **dict(zip(counts, np.split(arena, np.cumsum(list(counts.values()))[:-1]), strict=True)),
        shared=np.empty(entries, arena.dtype),
        totals=np.empty(entries + 1),
        cells=np.empty(width, np.int64),
        ends=np.empty(width, np.int64),
    )


_reused_scratch = lru_cache(maxsize=16)(_new_scratch)
"""For small problems, where allocating takes as long as computing. ``owner`` keeps concurrent calls apart."""


class Launch:
    """Some rows of a batch in one semiring. With ``keep``, their messages stay for later kernels to read."""

    def __init__(self, ring: Any, tables: Tables, inputs: Inputs, rows: Any | None, keep: bool) -> None:
        self._ring, self._tables, self._inputs = ring, tables, inputs
        order = (-inputs.lengths if rows is None else -inputs.lengths[rows]).argsort(kind="stable")
        self.rows = order if rows is None else rows[order]
        longest = inputs.lengths.item(self.rows.item(0)) if len(self.rows) else 0
        groups = -(-len(self.rows) // len(ring.lanes))

        row_size = tables.num_states + 1
        self._segment = max(1, min(longest, max(_TAPE_BYTES // (row_size * VECTOR_BYTES), math.isqrt(longest))))
        self._tape_size = (self._segment + longest // self._segment + 3) * row_size
        self._tape = _vectors(groups * self._tape_size, len(ring.lanes)) if keep else None
        self._has_run = False
        work = groups * longest * (tables.num_arcs + tables.num_gates + 4 * tables.num_states)
        self._num_threads = max(1, min(torch.get_num_threads(), groups, work // _THREAD_WORK))

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Call a kernel with the arguments that all share, and then its own."""
        stride = 0 if self._tape is None else self._tape_size
        plan = Plan(len(self.rows), self.rows, np.zeros(1, np.int64), self._segment, stride, not self._has_run)
        shared = self._ring, self._tables, self._inputs, plan
        if self._num_threads == 1:
            kernel(*shared, self._scratch(0), *arguments)
        else:
            run_together([partial(kernel, *shared, self._scratch(n), *arguments) for n in range(self._num_threads)])
        self._has_run = True

    def _scratch(self, share: int) -> Scratch:
        tables, tape_size = self._tables, self._tape_size if self._tape is None else 0
        kind = tables[:7], self._inputs.num_columns > tables.num_labels, len(self._ring.lanes)
        if tape_size + tables.num_entries + tables.num_gates <= _REUSED_VECTORS:
            scratch = _reused_scratch(*kind, 1 << tape_size.bit_length(), (threading.get_ident(), share))
        else:
            scratch = _new_scratch(*kind, tape_size)
        return scratch if self._tape is None else scratch._replace(tape=self._tape)
