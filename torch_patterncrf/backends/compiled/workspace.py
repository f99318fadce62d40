"""The kernels' working memory, kept between calls.

Allocating it takes as long as a small problem does, and touching fresh pages a fifth as long as a large one.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from typing import Any

import numpy as np

from .records import Scratch, Tables
from .step import NUM_LANE_VECTORS

_CACHE_LINE = 64
_KEPT_BYTES = 2**27
_KEPT_LAYOUTS = 32


def _aligned_bytes(size: int) -> Any:
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size]


def new_vectors(count: int, ring: Any) -> Any:
    """``[count, lanes]``, uninitialised."""
    lane, width = ring.lanes[0], len(ring.lanes)
    return _aligned_bytes(count * width * lane.itemsize).view(lane.dtype).reshape(count, width)


class _Workspace:
    """One block of memory, and the ways in which it has been divided up. The tape takes all that is left."""

    def __init__(self) -> None:
        self._memory = _aligned_bytes(0)
        self._layouts: dict[Any, Scratch] = {}

    def scratch(self, ring: Any, tables: Tables, wide: bool, tape_size: int) -> Scratch:
        lane, width = ring.lanes[0], len(ring.lanes)
        key = tables.num_labels, tables.num_patterns, tables.num_states, tables.num_gates, tables.num_entries, wide
        scratch = self._layouts.get((key, type(lane), width))
        if scratch is not None and len(scratch.tape) >= tape_size:
            return scratch

        counts = _vector_counts(*key)
        vector_bytes = width * lane.itemsize
        needed, memory = (sum(counts.values()) + tape_size) * vector_bytes, self._memory
        if needed > len(memory):
            memory = _aligned_bytes(needed)
        vectors = memory[: len(memory) - len(memory) % vector_bytes].view(lane.dtype).reshape(-1, width)
        scratch = Scratch(
            wide=wide,
            **dict(zip([*counts, "tape"], np.split(vectors, np.cumsum(list(counts.values()))), strict=True)),
            shared=np.empty(tables.num_entries, lane.dtype),
            totals=np.empty(tables.num_entries + 1),
            cells=np.empty(width, np.int64),
            ends=np.empty(width, np.int64),
        )
        if needed <= _KEPT_BYTES:
            if memory is not self._memory or len(self._layouts) >= _KEPT_LAYOUTS:
                self._memory, self._layouts = memory, {}
            self._layouts[key, type(lane), width] = scratch
        return scratch


def _vector_counts(labels: int, patterns: int, states: int, gates: int, entries: int, wide: bool) -> dict[str, int]:
    return {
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


class _Workspaces(threading.local):
    def __init__(self) -> None:
        self.by_share: defaultdict[int, _Workspace] = defaultdict(_Workspace)


workspaces = _Workspaces()
"""Each calling thread has its own, one for each thread that works for it."""
