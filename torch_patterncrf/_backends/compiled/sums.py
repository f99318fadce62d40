"""Log Z or the loss of every row with its gradient, each from the first tier that has the range for it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._inputs import Batch
from ..._runtime.recomputations import report
from ..protocol import Counts
from .kernels import DONE, FORBIDDEN, OUT_OF_RANGE, UNIT, Sums, Tables, Tally, count_kernel, sum_kernel
from .launch import Launch, in_memory, precision

TIERS = ("scaled", False), ("scaled", True), ("log", True)
"""Each a semiring, and whether it is in float64."""
_SOURCES = "numba-float32", "numba-float64"
_LONGEST_SINGLE = 4096
"""Rounding adds up along a row. So longer ones start in float64 where that costs little, because one vector holds
them all, or where the counts are summed step by step."""


class _Flows:
    """The :class:`Counts` of a job, and of the rows that it left to the next tier."""

    def __init__(self, tables: Tables, flows: Tensor, gold: Tensor | None) -> None:
        self._tables, self._flows, self._gold = tables, flows, gold
        self.rest: tuple[Tensor, Counts] | None = None

    def _count(self, factors: Tensor | None, *shape: int) -> Tensor:
        counts, double = self._flows.new_zeros(*shape, self._tables.num_columns), self._flows.dtype == torch.float64
        tally = Tally(
            tables=self._tables,
            sums=Sums(flows=self._flows, gold=self._gold),
            num_rows=self._flows.shape[0],
            num_gold=0 if self._gold is None else self._gold.shape[1],
            summed=factors is not None,
            factors=factors,
            totals=np.empty(self._tables.num_entries),
            counts=counts,
        )
        count_kernel[precision(double, double)](tally.address)
        return counts

    def total(self, factors: Tensor) -> Tensor:
        counts = self._count(in_memory(factors))
        return counts if self.rest is None else counts.add_(self.rest[1].total(factors[self.rest[0]].double()))

    def by_row(self) -> Tensor:
        counts = self._count(None, self._flows.shape[0])
        if self.rest is not None:
            counts[self.rest[0]] = self.rest[1].by_row().to(counts.dtype)
        return counts


def in_double(batch: Batch) -> Batch:
    """For a later tier, which then needs no kernels of its own for float32 input."""
    return batch.scored(batch.potentials.double(), None if batch.weight is None else batch.weight.double())


def first_tier(batch: Batch) -> int:
    """Where a batch starts."""
    rows, time, _ = batch.potentials.shape
    return int(batch.potentials.dtype == torch.float64 or (time > _LONGEST_SINGLE and (rows <= 8 or batch.is_wide())))


class Summed:
    """One tier's pass over a batch, with ``num_columns`` marginals at each position, or none for 0.

    Attributes:
        again: The rows that this tier gave up on, and the next tier's pass over them. Its results are merged in.
        finite: Whether every row succeeded here.
        refused: Whether a row's tags are forbidden, or its log Z swamps their score.
    """

    def __init__(
        self, batch: Batch, tags: Tensor | None, num_columns: int, tier: int, names: Tensor | None = None
    ) -> None:
        (rows, time, _), per_pattern = batch.potentials.shape, num_columns > batch.structure.num_labels
        launch = Launch(batch, tags, *TIERS[tier])
        new = batch.potentials.new_empty
        self.tier, self.value = tier, launch.value
        self.marginals = (new if launch.all_kept else batch.potentials.new_zeros)(rows, time, num_columns)
        listed = num_columns > 0 and not per_pattern
        flows = new(rows, launch.tables.num_flows * listed)
        gold = new(rows, time + 1, dtype=torch.int32) if listed and tags is not None else None
        self.finite = launch.run(
            sum_kernel, per_pattern, sums=Sums(num_columns=num_columns, by_cell=self.marginals, flows=flows, gold=gold)
        )
        self._flows = _Flows(launch.tables, flows, gold) if listed else None
        self.again: tuple[Tensor, Summed] | None = None
        self.refused = False
        if self.finite:
            return

        self.refused = launch.status.max() >= FORBIDDEN
        failed = torch.from_numpy(launch.status != DONE)
        self.marginals[failed], flows[failed] = 0, 0
        if gold is not None:
            gold[failed] = UNIT
        if not self.refused and len(left := torch.from_numpy(np.flatnonzero(launch.status == OUT_OF_RANGE))):
            names = left if names is None else names[left]
            report(_SOURCES[tier], names.tolist())
            later = Summed(
                in_double(batch.rows(left)), None if tags is None else tags[left], num_columns, tier + 1, names
            )
            self.again, self.refused = (left, later), later.refused
            self.value[left], self.marginals[left] = later.value, later.marginals.to(self.marginals.dtype)
            if self._flows is not None and later._flows is not None:
                self._flows.rest = left, later._flows

    @property
    def counts(self) -> Tensor | Counts:
        """The gradient of the weights."""
        return self.marginals.sum(1) if self._flows is None else self._flows
