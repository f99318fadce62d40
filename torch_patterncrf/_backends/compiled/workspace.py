"""What a thread keeps between calls: the working memory of its kernels, and the small jobs that it has laid out."""

from __future__ import annotations

import threading
import weakref
from functools import partial
from typing import Any

import numpy as np

from ..._models import Model
from .kernels import Tables, Work
from .machine import Route, Several, is_checked

_KEPT_BYTES = 2**27
"""The most working memory that is kept between calls, for each thread that works."""
_KEPT_DIVISIONS = 32
_SMALL_LAUNCH_BYTES = 2**19
"""A launch that owns more than this runs so long that laying it out again does not matter."""
_KEPT_LAUNCH_BYTES = 2**24
"""The most that all the kept launches own. Each counts for at least a thousandth of it."""

_idle = threading.local()


class Workspace:
    """The working memory of one caller's threads, with the ways in which it was divided and the jobs laid out in it.

    Dividing it takes as long as a small problem does, and touching fresh pages a fifth as long as a large one.

    A call takes its workspace, and gives it back when it is done. So after an interrupt, which may leave threads at
    work in it, the next call gets a new one.
    """

    def __init__(self) -> None:
        self._memory: dict[int, Any] = {}
        self._divisions: dict[Any, Several[Work]] = {}
        self._launches: weakref.WeakKeyDictionary[Model, dict[Any, Any]] = weakref.WeakKeyDictionary()
        self._launch_bytes = 0

    @staticmethod
    def take() -> Workspace:
        """The calling thread's workspace. The checked mode gets a new one, whose buffers have no room to spare."""
        workspace: Workspace | None = _idle.__dict__.pop("workspace", None)
        return Workspace() if workspace is None or is_checked() else workspace

    def give_back(self) -> None:
        _idle.workspace = self

    def launches(self, model: Model) -> dict[Any, Any]:
        """The launches that are kept for a model, for the caller to look in and add to. They are freed with it."""
        try:
            return self._launches[model]
        except KeyError:
            return self._launches.setdefault(model, {})

    def may_keep(self, num_bytes: int, work: Several[Work]) -> bool:
        """Whether there is room for a launch that owns so much and works in ``work``. It makes room if need be."""
        if num_bytes > _SMALL_LAUNCH_BYTES or not self._holds(work):
            return False
        if self._launch_bytes > _KEPT_LAUNCH_BYTES:
            self._forget_launches()
        self._launch_bytes += max(num_bytes, _KEPT_LAUNCH_BYTES // 1000)
        return True

    def _forget_launches(self) -> None:
        self._launches.clear()
        self._launch_bytes = 0

    def _holds(self, work: Several[Work]) -> bool:
        return work[0].memory is self._memory.get(0)

    def _allocate(self, thread: int, num_bytes: int) -> Any:
        """A thread's memory, which grows to the size of its largest job up to the limit."""
        if num_bytes > _KEPT_BYTES:
            return np.empty(num_bytes, np.uint8)
        if num_bytes > len(self._memory.get(thread, ())):
            # Whatever points into the old memory would keep it alive.
            self._divisions.clear()
            self._forget_launches()
            self._memory[thread] = np.empty(num_bytes, np.uint8)
        return self._memory[thread]

    def divide(
        self,
        kind: type[Work],
        route: Route,
        tables: Tables,
        by_pattern: bool,
        num_threads: int,
        segment: int,
        num_checkpoints: int,
    ) -> Several[Work]:
        """A record of this kind for each thread. One from an earlier call serves if its tape is long enough."""
        key = kind, route, tables.serial, by_pattern, num_threads
        known = self._divisions.get(key)
        if known is not None and known[0].segment >= segment and known[0].num_checkpoints >= num_checkpoints:
            return known
        sizes = {"by_pattern": by_pattern, "segment": segment, "num_checkpoints": num_checkpoints}
        layout = kind.lay_out(route, tables=tables.layout, **sizes)
        work = Several([kind(layout, partial(self._allocate, thread)) for thread in range(num_threads)])
        if self._holds(work):
            if len(self._divisions) >= _KEPT_DIVISIONS:
                self._divisions.clear()
            self._divisions[key] = work
        return work
