"""Seeing when a row leaves a fast or subtracting route and is computed again on a safer one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ._runtime.recomputations import listeners

__all__ = ["Recomputation", "record_recomputations"]


class Recomputation(NamedTuple):
    """Rows of one batch that were computed again."""

    source: str
    """What gave up: ``numba-float32``, ``numba-float64``, ``ring``, ``explicit_marginals``, ``nonnegative_map``."""
    rows: tuple[int, ...]


@contextmanager
def record_recomputations() -> Iterator[list[Recomputation]]:
    """Collect, in the list that it yields, the recomputations of the calls that this thread makes in the block."""
    log: list[Recomputation] = []
    token = listeners.set((*listeners.get(), lambda source, rows: log.append(Recomputation(source, tuple(rows)))))
    try:
        yield log
    finally:
        listeners.reset(token)
