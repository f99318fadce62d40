"""The kernels' working memory, kept between calls.

Allocating it takes as long as a small problem does, and touching fresh pages a fifth as long as a large one.
"""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from .kernels import NUM_LANE_VECTORS, Tables, Work
from .machine import Route

_CACHE_LINE = 64
_KEPT_BYTES = 2**27
"""For each thread that works."""
_KEPT_LAYOUTS = 32

_idle = threading.local()


def vector_bytes(route: Route) -> int:
    """The size of one :class:`Lanes`."""
    return route.width * (1 + route.dual) * (8 if route.double else 4)


def _field_bytes(tables: Tables, route: Route) -> dict[str, int]:
    # Marginals per pattern, which need all columns and entries, never run with a block.
    dense = tables.block.num_sources > 0
    vectors = {
        "lanes": NUM_LANE_VECTORS,
        "columns": tables.num_labels if dense else tables.num_columns + 1,
        "factors": tables.num_labels + 16,
        "weights": tables.num_entries * route.varying,
        "values": (2 + 2 * route.spans) * tables.num_slots + route.spans * tables.num_labels,
        "gathered": max(tables.block.num_sources, tables.block.num_targets),
        "flows": tables.num_flows if dense else tables.num_entries,
        "arc_flows": 0 if route.wide else tables.num_arcs,
        "counts": tables.num_flows,
    }
    sizes = {name: count * vector_bytes(route) for name, count in vectors.items()}
    sizes |= dict.fromkeys(("cells", "rows", "ends"), 8 * route.width)
    sizes |= dict.fromkeys(("terms", "targets", "pending"), 8 * (tables.num_labels + tables.block.num_targets + 1))
    return {name: size + -size % _CACHE_LINE for name, size in sizes.items()}


class Workspace:
    """One block of memory, and the ways in which it has been divided up. The tapes take all that is left.

    A call takes its thread's workspace and gives it back when it is done. So after an interrupt, which may leave
    helpers at work in it, the next call gets a new one.
    """

    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._layouts: dict[Any, tuple[Work, int]] = {}

    @staticmethod
    def take() -> Workspace:
        workspace: Workspace = _idle.__dict__.pop("workspace", None) or Workspace()
        return workspace

    def give_back(self) -> None:
        _idle.workspace = self

    def divided(self, tables: Tables, route: Route, num_threads: int, tape_bytes: int) -> Work:
        """Each thread's share."""
        key = tables.serial, route, num_threads
        if key in self._layouts and self._layouts[key][1] >= tape_bytes:
            return self._layouts[key][0]

        sizes, memory = _field_bytes(tables, route), self._memory
        needed = sum(sizes.values()) + tape_bytes + 2 * _CACHE_LINE
        if needed * num_threads > len(memory):
            memory = np.empty(needed * num_threads, np.uint8)
        shares = [share[-share.ctypes.data % _CACHE_LINE :] for share in np.array_split(memory, num_threads)]
        parts = [np.split(share, np.cumsum(list(sizes.values()))) for share in shares]
        work: Work = Work.several([Work(**dict(zip([*sizes, "tape"], part, strict=True))) for part in parts])
        if needed <= _KEPT_BYTES:
            if memory is not self._memory or len(self._layouts) >= _KEPT_LAYOUTS:
                self._memory, self._layouts = memory, {}
            self._layouts[key] = work, min(len(part[-1]) for part in parts)
        return work
