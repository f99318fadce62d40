"""Seeing when a row leaves a fast or subtracting route and is computed again on a safer one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

__all__ = ["Recomputation", "record_recomputations"]


class Recomputation(NamedTuple):
    """Rows of one batch that were computed again."""

    source: str
    """What gave up: ``numba-float32``, ``numba-float64``, ``ring``, ``explicit_marginals``, ``nonnegative_map``."""
    rows: tuple[int, ...]


_logs: ContextVar[tuple[list[Recomputation], ...]] = ContextVar("recomputations", default=())


@contextmanager
def record_recomputations() -> Iterator[list[Recomputation]]:
    """Collect, in the list that it yields, the recomputations of the calls that this thread makes in the block."""
    log: list[Recomputation] = []
    token = _logs.set((*_logs.get(), log))
    try:
        yield log
    finally:
        _logs.reset(token)


def _report(source: str, rows: list[int]) -> None:
    for log in _logs.get():
        log.append(Recomputation(source, tuple(rows)))
