"""The log behind :mod:`torch_patterncrf.diagnostics`."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

listeners: ContextVar[tuple[Callable[[str, list[int]], None], ...]] = ContextVar("recomputations", default=())


def report(source: str, rows: list[int]) -> None:
    """Tell whoever listens that ``source`` gave up on some rows."""
    for listener in listeners.get():
        listener(source, rows)
