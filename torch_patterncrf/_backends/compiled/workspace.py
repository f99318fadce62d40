"""Memory for the kernels: the tensors that they read, and the threads' working memory."""

from __future__ import annotations

import threading
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .kernels import Tables, Work
from .machine import Route, Several, is_checked

_PLAIN = Tensor, torch.nn.Parameter
_KEPT_BYTES = 2**27
"""The most working memory that is kept between calls, for each thread that works."""
_KEPT_DIVISIONS = 32

_idle = threading.local()


def in_memory(tensor: Tensor) -> Tensor:
    """The tensor, or a copy of it, in a form whose memory a kernel can read. The caller's own is never changed."""
    if type(tensor) in _PLAIN and tensor.data_ptr() and not tensor.is_neg():
        return tensor.contiguous()
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())


class Workspace:
    """The working memory of one caller's threads, kept between calls together with the ways in which it was divided.

    Dividing it takes as long as a small problem does, and touching fresh pages a fifth as long as a large one.

    A call takes its workspace, and gives it back when it is done. So after an interrupt, which may leave threads at
    work in it, the next call gets a new one.
    """

    def __init__(self) -> None:
        self._memory: dict[int, Any] = {}
        self._divisions: dict[Any, Several[Work]] = {}

    @staticmethod
    def take() -> Workspace:
        """The calling thread's workspace. The checked mode gets a new one, whose buffers have no room to spare."""
        workspace: Workspace | None = _idle.__dict__.pop("workspace", None)
        return Workspace() if workspace is None or is_checked() else workspace

    def give_back(self) -> None:
        _idle.workspace = self

    def _allocate(self, thread: int, num_bytes: int) -> Any:
        """A thread's memory, which grows to the size of its largest job up to the limit."""
        if num_bytes > _KEPT_BYTES:
            return np.empty(num_bytes, np.uint8)
        if num_bytes > len(self._memory.get(thread, ())):
            self._divisions.clear()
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
        if work[0].memory is self._memory.get(0):
            if len(self._divisions) >= _KEPT_DIVISIONS:
                self._divisions.clear()
            self._divisions[key] = work
        return work
