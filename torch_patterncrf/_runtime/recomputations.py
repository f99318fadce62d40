"""How a backend or an algorithm reports the rows that it computes again in a more accurate way.

:func:`torch_patterncrf.diagnostics.record_recomputations` listens. It imports the backends, so they cannot import it.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

listeners: ContextVar[tuple[Callable[[str, list[int]], None], ...]] = ContextVar("recomputations", default=())
"""The functions that are called with the source and the rows of each report in this thread or task."""


def report(source: str, rows: list[int]) -> None:
    """Tell the listeners that the method named ``source`` gave up on the rows with these indices."""
    for listener in listeners.get():
        listener(source, rows)
