"""Laying spans out for the span job, which takes those of a row in one pass as long as they do not overlap."""

from __future__ import annotations

import heapq

import numpy as np
import torch
from torch import Tensor

from ..._circuit import Indices
from ..._inputs import Batch
from .refined import span_prefixes

_MOST_ELEMENTS = 2**24
"""Each pass needs a copy of its row's potentials. The passes of one job hold at most so many potentials together."""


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


def span_log_probs(batch: Batch, allowed: Tensor, spans: Tensor) -> Tensor:
    """``[spans]``: for each ``(row, start, stop)``, the log-probability that all its labels are ``allowed``."""
    _, time, columns = batch.potentials.shape
    row, start, stop = spans.to(torch.int64, copy=True).numpy().T
    if batch.mask is not None:  # The job counts steps, and not positions.
        steps_before = np.pad(batch.mask.cumsum(1).numpy(), ((0, 0), (1, 0)))
        start, stop = steps_before[row, start], steps_before[row, stop]
    # An empty span reads the result after 0 steps, which is 0.
    start, stop = np.where(start == stop, 0, [start, stop])

    # The spans that start together share one interval, which is as long as the longest of them.
    keys, interval = np.unique(row * (time + 1) + start, return_inverse=True)
    longest = np.zeros(len(keys), np.int64)
    np.maximum.at(longest, interval, stop)
    passes = _number_passes(*np.divmod(keys, time + 1), longest)[interval]

    results, at_once = np.empty(len(row), np.float64), max(1, _MOST_ELEMENTS // max(1, time * columns))
    for first in range(0, passes.max(initial=-1) + 1, at_once):
        chosen = np.flatnonzero((first <= passes) & (passes < first + at_once))
        own = passes[chosen] - first
        rows, (starts, wanted) = np.empty(own.max() + 1, np.int64), np.zeros((2, own.max() + 1, time + 1), bool)
        rows[own], starts[own, start[chosen]], wanted[own, stop[chosen]] = row[chosen], True, True
        index, *marks = map(torch.from_numpy, (rows, starts, wanted))
        results[chosen] = span_prefixes(batch.rows(index), allowed[index], *marks).numpy()[own, stop[chosen]]
    return torch.from_numpy(results).clamp(max=0)
