"""From tensors to a kernel call: arrays, memory and threads."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...batch import Batch, check_tag_range
from .kernels import index_rows
from .records import Inputs, Plan, Scratch, Tables
from .step import NUM_LANE_VECTORS
from .threads import run_together

VECTOR_BYTES = 64
_TAPE_BYTES = 2**24
"""What a group's messages may take before they are checkpointed."""
_THREAD_WORK = 20_000
"""The vector operations that repay waking a thread."""

NO_TAGS = np.empty(0, np.int64)
_NO_MASK = np.empty(0, bool)


def flat(tensor: Tensor) -> Any:
    """A contiguous one-dimensional array that shares the tensor's memory where it can."""
    return np.ascontiguousarray(tensor.numpy(force=True)).reshape(-1)


def make_inputs(batch: Batch, tags: Tensor | None = None) -> tuple[Inputs, bool]:
    """The batch as arrays, and whether every position is kept."""
    structure = batch.structure
    rows, time, num_columns = batch.potentials.shape
    potentials = flat(batch.potentials)
    weight = np.zeros(structure.num_patterns, potentials.dtype) if batch.weight is None else flat(batch.weight)
    lengths, positions = np.empty(rows, np.int64), np.empty(rows * time, np.int32)
    mask = _NO_MASK if batch.mask is None else flat(batch.mask)
    kept = index_rows(mask, NO_TAGS if tags is None else flat(tags), structure.num_labels, time, lengths, positions)
    if tags is not None and kept < 0:
        check_tag_range(tags, batch.full_mask(), structure.num_labels)
    return Inputs(time, num_columns, potentials, weight, lengths, positions), kept == rows * time


def _vectors(count: int, ring: Any) -> Any:
    """``[count, lanes]``, aligned to cache lines."""
    raw = np.empty((count + 1) * VECTOR_BYTES, np.uint8)
    return np.ndarray((count, len(ring.lanes)), type(ring.lanes[0]), raw, -raw.ctypes.data % VECTOR_BYTES)


class Launch:
    """Some rows of a batch in one semiring. With ``keep``, their messages stay for later kernels to read."""

    def __init__(self, ring: Any, tables: Tables, inputs: Inputs, rows: Any | None, keep: bool) -> None:
        self._ring, self._tables, self._inputs = ring, tables, inputs
        lengths = inputs.lengths if rows is None else inputs.lengths[rows]
        order = (-lengths).argsort(kind="stable")
        self.rows = order if rows is None else rows[order]
        longest = int(lengths[order[0]]) if len(order) else 0
        groups = -(-len(order) // len(ring.lanes))

        row_size = tables.num_states + 1
        self._segment = max(1, min(longest, max(_TAPE_BYTES // (row_size * VECTOR_BYTES), math.isqrt(longest))))
        self._tape_size = (self._segment + longest // self._segment + 3) * row_size
        self._tape = _vectors(groups * self._tape_size, ring) if keep else None
        self._has_run = False
        work = groups * longest * (tables.num_arcs + tables.num_gates + 4 * tables.num_states)
        self._num_threads = max(1, min(torch.get_num_threads(), groups, work // _THREAD_WORK))

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Call a kernel with the arguments that all share, and then its own."""
        tables, inputs = self._tables, self._inputs
        stride = 0 if self._tape is None else self._tape_size
        plan = Plan(len(self.rows), self.rows, np.zeros(1, np.int64), self._segment, stride, not self._has_run)
        wide = True if inputs.num_columns > tables.num_labels else None

        def work() -> None:
            kernel(self._ring, wide, tables, inputs, plan, self._scratch(bool(wide)), *arguments)

        run_together(work, self._num_threads)
        self._has_run = True

    def _scratch(self, wide: bool) -> Scratch:
        tables, width = self._tables, len(self._ring.lanes)
        slots, columns = tables.num_states + tables.num_gates, tables.num_patterns + 1
        sizes = {
            "tape": self._tape_size if self._tape is None else 0,
            "values": slots,
            "adjoints": slots,
            "pulled": tables.num_states,
            "columns": columns,
            "emissions": tables.num_labels,
            "weights": tables.num_entries if wide else 0,
            "flows": tables.num_entries,
            "counts": columns,
            "lanes": NUM_LANE_VECTORS,
        }
        arena, start, parts = _vectors(sum(sizes.values()), self._ring), 0, {}
        for name, size in sizes.items():
            parts[name] = arena[start : start + size]
            start += size
        if self._tape is not None:
            parts["tape"] = self._tape
        return Scratch(
            **parts,
            shared=np.empty(tables.num_entries, arena.dtype),
            totals=np.empty(tables.num_entries + 1),
            cells=np.empty(width, np.int64),
            ends=np.empty(width, np.int64),
        )
