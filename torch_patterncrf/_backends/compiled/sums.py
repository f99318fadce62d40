"""Log Z or the loss of every row with its gradient, each from the first tier that has the range for it."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._inputs import Batch
from ..._runtime.recomputations import report
from ..protocol import Counts
from .kernels import DONE, FORBIDDEN, Sums, Tally, count_kernel, sum_kernel
from .launch import Launch, in_memory, new_tensor

TIERS = ("scaled", False), ("scaled", True), ("log", True)
"""Each a semiring, and whether it is in float64."""
_SOURCES = "numba-float32", "numba-float64"
_LONGEST_SINGLE = 4096
"""Rounding adds up along a row. So longer ones start in float64 where that costs little, because one vector holds
them all, or where the counts are summed step by step."""


def first_tier(batch: Batch) -> int:
    """Where a batch starts."""
    rows, time, _ = batch.potentials.shape
    return int(batch.potentials.dtype == torch.float64 or (time > _LONGEST_SINGLE and (rows <= 8 or batch.is_wide())))


def in_double(batch: Batch) -> Batch:
    """For a later tier, which then needs no kernels of its own for float32 input."""
    return batch.scored(batch.potentials.double(), None if batch.weight is None else batch.weight.double())


class _Flows:
    """The :class:`Counts` of a job, and of the rows that it left to the next tier. See :class:`Sums`."""

    def __init__(self, launch: Launch) -> None:
        inputs, block = launch.inputs, launch.tables.block
        self._tables, self._route = launch.tables, launch.plain_route
        # The weights of the block lie in the launch's memory.
        self._placed: Sequence[object] = (inputs.placed, inputs.summary) if block.num_sources else (0,)
        dtype, rows, time = launch.batch.potentials.dtype, inputs.num_rows, inputs.time
        self.parts = {"flows": new_tensor((rows, launch.tables.num_flows), dtype)}
        if inputs.has_tags:
            self.parts["gold"] = new_tensor((rows, time + 1), torch.int32)
        if block.num_sources:
            dtype = torch.float64 if launch.route.double else torch.float32
            self.parts["left"] = new_tensor((rows, time, block.num_sources), dtype, not launch.all_kept)
            self.parts["right"] = new_tensor((rows, time, block.num_targets), dtype, not launch.all_kept)
        self.rest: tuple[Tensor, _Flows] | None = None

    def _count(self, factors: Tensor | None, *shape: int) -> Tensor:
        """By row for a shape of the rows, and else summed over them."""
        flows, gold, pairs = self.parts["flows"], self.parts.get("gold"), None
        if "left" in self.parts:
            left, right = self.parts["left"], self.parts["right"]
            if not shape:
                left, right = (
                    (left if factors is None else left * factors.view(-1, 1, 1)).flatten(0, 1),
                    right.flatten(0, 1),
                )
            # Autocast leaves a product with an output alone.
            pairs = torch.matmul(left.mT, right, out=new_tensor((*shape, left.shape[-1], right.shape[-1]), left.dtype))
        counts = new_tensor((*shape, self._tables.num_columns), flows.dtype, zeros=True)
        tally = Tally(
            tables=self._tables,
            num_rows=flows.shape[0],
            flows=flows,
            num_gold=0 if gold is None else gold.shape[1],
            gold=gold,
            pairs=pairs,
            placed=self._placed[0],
            summed=not shape,
            weighted=factors is not None,
            factors=factors,
            totals=new_tensor((self._tables.num_entries,), torch.float64),
            counts=counts,
        )
        count_kernel[self._route](tally.address)
        return counts

    def total(self, factors: Tensor | None) -> Tensor:
        counts = self._count(None if factors is None else in_memory(factors))
        if self.rest is not None:
            counts += self.rest[1].total(None if factors is None else factors[self.rest[0]].double())
        return counts

    def by_row(self) -> Tensor:
        counts = self._count(None, self.parts["flows"].shape[0])
        if self.rest is not None:
            counts[self.rest[0]] = self.rest[1].by_row().to(counts.dtype)
        return counts


class Summed:
    """One run of the sums, with ``num_columns`` marginals at each position, or none for 0. They are 0 where it failed.

    Attributes:
        again: The rows that it gave up on, and the next tier's run over them, whose results are merged in.
        refused: Whether a row's tags are forbidden, or its log Z swamps their score.
    """

    again: tuple[Tensor, Summed] | None = None
    refused = False

    def __init__(self, launch: Launch, num_columns: int) -> None:
        potentials = launch.batch.potentials
        self.launch, self.value = launch, launch.value
        self.marginals = new_tensor((*potentials.shape[:2], num_columns), potentials.dtype, not launch.all_kept)
        self._flows = _Flows(launch) if num_columns == launch.tables.num_labels else None
        parts = {} if self._flows is None else self._flows.parts
        launch.run(sum_kernel, sums=Sums(num_columns=num_columns, by_cell=self.marginals, listed=bool(parts), **parts))
        if not launch.succeeded:
            self.refused = bool(launch.status.max() >= FORBIDDEN)
            failed = launch.status != DONE
            for part in self.marginals, *parts.values():
                part[failed] = 0  # For the gold, that is UNIT.

    def take_over(self, rows: Tensor, later: Summed) -> None:
        """Use another run's results for some rows."""
        self.again, self.refused = (rows, later), later.refused
        self.value[rows], self.marginals[rows] = later.value, later.marginals.to(self.marginals.dtype)
        if self._flows is not None and later._flows is not None:
            self._flows.rest = rows, later._flows

    @property
    def counts(self) -> Tensor | Counts:
        """The gradient of the weights."""
        return self.marginals.sum(1) if self._flows is None else self._flows


def run_sums(batch: Batch, tags: Tensor | None, num_columns: int, tier: int, names: Tensor | None = None) -> Summed:
    """From the given tier on. ``names`` are the rows' indices in the caller's batch."""
    launch = Launch(batch, tags, *TIERS[tier], per_pattern=num_columns > batch.structure.num_labels)
    summed = Summed(launch, num_columns)
    if not (launch.succeeded or summed.refused) and len(rows := launch.out_of_range().nonzero()[:, 0]):
        names = rows if names is None else names[rows]
        report(_SOURCES[tier], names.tolist())
        tags = None if tags is None else tags[rows]
        summed.take_over(rows, run_sums(in_double(batch.rows(rows)), tags, num_columns, tier + 1, names))
    return summed
