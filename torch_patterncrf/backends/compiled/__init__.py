"""The ``numba`` backend: the circuit in compiled SIMD kernels, with one sequence per lane.

Sums start in scaled probabilities. A row that the range guard rejects moves on to float64, and from there to
logarithms, which hold anything. This package is the only importer of Numba.
"""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...batch import Batch, check_rows
from ...diagnostics import _report
from ...words import IGNORE_INDEX
from ..protocol import Backend, Evaluation, Gradient
from ..tensor import TensorBackend
from .arithmetic import Log, Max, Scaled
from .backward import Marginals
from .kernels import Results, rank_kernel, sum_kernel, walk_kernel
from .launch import Launch, make_inputs
from .ranking import Ranking
from .records import FORBIDDEN, OUT_OF_RANGE, tables
from .walk import Paths

_SINGLE, _DOUBLE = (np.float32(0),) * 16, (np.float64(0),) * 8
_TIERS = ("numba-float32", Scaled(_SINGLE)), ("numba-float64", Scaled(_DOUBLE)), ("numba-log", Log(_DOUBLE))
_MAX_SINGLE, _MAX_NARROW, _MAX_DOUBLE = Max(_SINGLE), Max(_SINGLE[:4]), Max(_DOUBLE)
"""Narrow vectors serve the few rows of a request, where latency counts."""
_LONGEST_SINGLE = 4096
"""Rounding adds up along a row. So longer ones start in float64 where that costs nothing, because one vector holds
them all, or where the counts are summed step by step."""
_MOST_RANKED = 10_000
"""The kernel keeps its candidates sorted by insertion, which is quadratic in k."""


def _paths(count: int, rows: int, time: int, seeds: Any) -> Paths:
    labels = np.empty(count * rows * time, np.int64)
    labels.fill(IGNORE_INDEX)
    return Paths(count, rows * time, labels, np.zeros(rows, np.uint8), seeds, np.empty(rows * count, np.int64))


class _Sums:
    """Log Z or the loss of every row, each from the first tier that has the range for it."""

    def __init__(self, batch: Batch, tags: Tensor | None, num_columns: int, keep: bool) -> None:
        self.tables, self._trie = batch.structure.table(tables)
        self.inputs, self._all_kept = make_inputs(batch, tags)
        self.num_rows = len(self.inputs.lengths)
        self.results = Results(np.empty(self.num_rows), np.empty(self.num_rows, np.int8))
        self.marginals = self._new_marginals(num_columns)
        self.launches: list[Launch] = []

        long = self.inputs.time > _LONGEST_SINGLE and (self.num_rows <= len(_DOUBLE) or batch.is_wide())
        single = self.inputs.potentials.itemsize == 4 and not long
        rows: Any = None
        status = self.results.status
        for name, ring in _TIERS[0 if single else 1 :]:
            self.launches.append(Launch(ring, self.tables, self.inputs, rows, keep))
            self.launches[-1].run(sum_kernel, self.results, self.marginals, self._trie)
            self.clean = not np.count_nonzero(status)
            if self.clean or not len(rows := np.flatnonzero(status == OUT_OF_RANGE)):
                break
            _report(name, rows.tolist())

    def _new_marginals(self, num_columns: int) -> Marginals:
        dtype, cells = self.inputs.potentials.dtype, self.num_rows * self.inputs.time
        by_cell = (np.empty if self._all_kept else np.zeros)(cells * num_columns, dtype)
        by_row = np.empty(self.num_rows * self.tables.num_patterns if num_columns else 0, dtype)
        return Marginals(num_columns, by_cell, by_row)

    def marginals_again(self, num_columns: int) -> Marginals:
        """From the kept messages. Later tiers overwrite the rows that earlier ones gave up on."""
        marginals = self._new_marginals(num_columns)
        for launch in self.launches:
            launch.run(sum_kernel, self.results, marginals, self._trie)
        return marginals

    def gradient(self, marginals: Marginals) -> Gradient:
        by_cell = marginals.by_cell.reshape(self.num_rows, self.inputs.time, marginals.num_columns)
        by_row = marginals.by_row.reshape(self.num_rows, self.tables.num_patterns)
        if not self.clean:
            failed = self.results.status != 0
            by_cell[failed], by_row[failed] = 0, 0
        return Gradient(torch.from_numpy(by_cell), torch.from_numpy(by_row))


class CompiledSweep:
    """The range guard needs a backward pass, so the labels' marginals come with log Z."""

    def __init__(self, batch: Batch) -> None:
        self._sums = _Sums(batch, None, batch.structure.num_labels, keep=True)
        self._lock = threading.Lock()  # Reading a checkpointed tape rewrites it.
        self.log_z = torch.from_numpy(self._sums.results.value)

    def marginals(self, per_pattern: bool) -> Gradient:
        sums = self._sums
        with self._lock:
            return sums.gradient(sums.marginals_again(sums.tables.num_patterns) if per_pattern else sums.marginals)

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        sums = self._sums
        seeds = torch.empty(sums.num_rows, dtype=torch.int64, device="cpu").random_(generator=generator)
        paths = _paths(num_samples, sums.num_rows, sums.inputs.time, seeds.numpy().view(np.uint64))
        with self._lock:
            for launch, later in zip(sums.launches, [*sums.launches[1:], None], strict=True):
                paths.wanted[launch.rows] = True
                if later is not None:
                    paths.wanted[later.rows] = False
                launch.run(walk_kernel, sums.results, paths)
        return torch.from_numpy(paths.labels.reshape(num_samples, sums.num_rows, sums.inputs.time))


class CompiledBackend(Backend):
    """Fuses the transposes, the exponentials, the gold score and the gradient into one call per thread."""

    def sweep(self, batch: Batch) -> CompiledSweep:
        return CompiledSweep(batch)

    def evaluate(self, batch: Batch, tags: Tensor | None, gradient: bool) -> Evaluation:
        sums = _Sums(batch, tags, batch.potentials.shape[2] if gradient else 0, keep=False)
        if not sums.clean and sums.results.status.max() >= FORBIDDEN:
            # The general route names a forbidden pattern, and takes a swamping offset off the potentials first.
            return super().evaluate(batch, tags, gradient)
        value = torch.from_numpy(sums.results.value)
        return Evaluation(value, sums.gradient(sums.marginals) if gradient else None, sums.clean)

    def decode(self, batch: Batch) -> Tensor:
        inputs, _ = make_inputs(batch)
        rows = len(inputs.lengths)
        results = Results(np.empty(rows), np.empty(rows, np.int8))
        paths = _paths(1, rows, inputs.time, np.empty(0, np.uint64))
        single = _MAX_NARROW if rows <= len(_MAX_NARROW.lanes) else _MAX_SINGLE
        ring = single if inputs.potentials.itemsize == 4 else _MAX_DOUBLE
        Launch(ring, batch.structure.table(tables)[0], inputs, None, keep=False).run(walk_kernel, results, paths)
        if np.count_nonzero(paths.wanted) < rows:
            check_rows(torch.from_numpy(results.value), "decode")
        return torch.from_numpy(paths.labels.reshape(rows, inputs.time))

    def rank(self, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
        if k > _MOST_RANKED:
            return TensorBackend().rank(batch, k)
        inputs, _ = make_inputs(batch)
        rows, time = len(inputs.lengths), inputs.time
        results = Results(np.empty(rows), np.empty(rows, np.int8))
        labels, found = np.full(rows * k * time, IGNORE_INDEX, np.int64), np.empty(rows, np.int64)
        ranking = Ranking(k, time, labels, found, np.empty(rows * k), *np.empty((2, rows * k), np.int32))
        ring = _MAX_SINGLE if inputs.potentials.itemsize == 4 else _MAX_DOUBLE
        Launch(ring, batch.structure.table(tables)[0], inputs, None, keep=False).run(rank_kernel, results, ranking)
        check_rows(torch.from_numpy(results.value).clamp(min=0), "rank")
        tags = torch.from_numpy(labels.reshape(rows, k, time)).transpose(0, 1)
        return tags.clone(memory_format=torch.contiguous_format), torch.from_numpy(np.arange(k)[:, None] < found)
