"""Sorting spans into *passes* over their rows. One pass serves spans that do not overlap, or that start together."""

from __future__ import annotations

import heapq
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from .._circuit import Indices
from .._inputs import Batch

_MOST_ELEMENTS = 2**24
"""Each pass needs a copy of its row's potentials. The passes of one batch hold at most so many potentials together."""


def in_steps(batch: Batch, spans: Tensor) -> tuple[Indices, Indices, Indices]:
    """The row, start and stop of ``[spans, 3]`` spans, in steps and not in positions. An empty one is 0 to 0."""
    row, start, stop = spans.cpu().numpy().astype(np.int64).T
    if batch.mask is not None:
        steps_before = np.pad(batch.mask.cumsum(1).cpu().numpy(), ((0, 0), (1, 0)))
        start, stop = steps_before[row, start], steps_before[row, stop]
    start, stop = np.where(start == stop, 0, [start, stop])
    return row, start, stop


def pass_of_each(row: Indices, start: Indices, stop: Indices) -> Indices:
    """``[spans]``: the number of each span's pass, of which there are as few as there can be."""
    # The spans that start together share one interval, which is as long as the longest of them.
    stride = start.max(initial=0) + 1
    keys, interval = np.unique(row * stride + start, return_inverse=True)
    longest = np.zeros(len(keys), np.int64)
    np.maximum.at(longest, interval, stop)
    return _number_passes(*np.divmod(keys, stride), longest)[interval]


def in_batches(passes: Indices, row: Indices, row_size: int) -> Iterator[tuple[Indices, Indices, Indices]]:
    """Cut the passes into batches, given how many potentials a pass needs.

    Yields:
        The indices of a batch's spans, the pass of each within the batch, and the row of each of those passes.
    """
    order, at_once = np.argsort(passes, kind="stable"), max(1, _MOST_ELEMENTS // max(1, row_size))
    bounds = np.searchsorted(passes[order], np.arange(at_once, passes.max(initial=0) + 1, at_once, dtype=np.int64))
    for chosen in np.split(order, bounds) if len(order) else ():
        own = passes[chosen] % at_once
        rows = np.empty(own[-1] + 1, np.int64)
        rows[own] = row[chosen]
        yield chosen, own, rows


def _number_passes(row: Indices, start: Indices, stop: Indices) -> Indices:
    """Give each interval a pass, so that the intervals of one pass lie in one row and do not overlap.

    The intervals come sorted by row and start. Each takes a pass of its row that has become free, or else a new one,
    which needs as few passes as there can be.
    """
    new_row = np.diff(row, prepend=-1) != 0
    if (new_row[1:] | (start[1:] >= stop[:-1])).all():
        return np.cumsum(new_row, dtype=np.int64) - 1
    passes, count = [], 0
    busy: list[tuple[int, int]] = []  # A heap of the row's passes, by the step at which each becomes free.
    for fresh, first, last in zip(new_row.tolist(), start.tolist(), stop.tolist(), strict=True):
        busy = [] if fresh else busy
        passes.append(heapq.heappop(busy)[1] if busy and busy[0][0] <= first else count)
        count = max(count, passes[-1] + 1)
        heapq.heappush(busy, (last, passes[-1]))
    return np.array(passes, np.int64)
