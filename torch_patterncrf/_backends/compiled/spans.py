"""Laying spans out for the kernel, which takes those of a row in one pass as long as they do not overlap."""

from __future__ import annotations

import heapq

import numpy as np
import torch
from torch import Tensor

from ..._circuit import Indices
from ..._inputs import Batch
from .refined import span_prefixes

_MOST_ELEMENTS = 2**24
"""Of potentials. Each pass costs a copy of its row's; this many are made at a time."""


def _passes(row: Indices, start: Indices, stop: Indices) -> Indices:
    """Number as few passes as will do for intervals that are sorted by row and start."""
    new_row = np.diff(row, prepend=-1) != 0
    if (new_row[1:] | (start[1:] >= stop[:-1])).all():
        return np.cumsum(new_row) - 1
    passes, count = [], 0
    busy: list[tuple[int, int]] = []
    for fresh, first, last in zip(new_row.tolist(), start.tolist(), stop.tolist(), strict=True):
        busy = [] if fresh else busy
        passes.append(heapq.heappop(busy)[1] if busy and busy[0][0] <= first else count)
        count = max(count, passes[-1] + 1)
        heapq.heappush(busy, (last, passes[-1]))
    return np.array(passes)


def span_log_probs(batch: Batch, allowed: Tensor, spans: Tensor) -> Tensor:
    """See :meth:`Backend.spans`."""
    _, time, columns = batch.potentials.shape
    row, start, stop = spans.clone().numpy().T
    if batch.mask is not None:
        steps = np.pad(batch.mask.cumsum(1).numpy(), ((0, 0), (1, 0)))
        start, stop = steps[row, start], steps[row, stop]
    start, stop = np.where(start == stop, 0, [start, stop])

    keys, interval = np.unique(row * (time + 1) + start, return_inverse=True)
    longest = np.zeros(len(keys), np.int64)
    np.maximum.at(longest, interval, stop)
    passes = _passes(*np.divmod(keys, time + 1), longest)[interval]

    results, size = np.empty(len(row)), max(1, _MOST_ELEMENTS // max(1, time * columns))
    for first in range(0, passes.max(initial=-1) + 1, size):
        chosen = np.flatnonzero((first <= passes) & (passes < first + size))
        own = passes[chosen] - first
        rows, (restarts, wanted) = np.empty(own.max() + 1, np.int64), np.zeros((2, own.max() + 1, time + 1), bool)
        rows[own], restarts[own, start[chosen]], wanted[own, stop[chosen]] = row[chosen], True, True
        index, *marks = map(torch.from_numpy, (rows, restarts, wanted))
        results[chosen] = span_prefixes(batch.rows(index), allowed[index], *marks).numpy()[own, stop[chosen]]
    return torch.from_numpy(results).clamp(max=0)
