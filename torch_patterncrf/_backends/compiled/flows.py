"""The flows that a sum job leaves, and how they become the gradient of the weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime import matmul_drops_digits
from ..protocol import Counts
from .kernels import CountJob, count_kernel
from .launch import Plan
from .machine import prepare_pages

FLOW_RESULTS = "counts", "gold_entries", "source_values", "target_values", "matrix", "entry_scores"
"""What a job calls the tensors of a :class:`Flows`, in their order there."""


def _for_exact_product(values: Tensor) -> Tensor:
    """The values, in float64 if a matrix product of them would otherwise lose digits to a global setting."""
    return values.double() if matmul_drops_digits() else values


def _products(sources: Tensor, targets: Tensor, shares: Tensor | None, summed: bool) -> Tensor:
    """``CountJob.products`` from ``[parts, rows, time, sources or targets]`` values and the rows' shares.

    A sum over the rows is only ever a gradient, and follows torch's setting for the precision of products as any other
    does. Each row's own products also make the value of a KL divergence, so they do not.
    """
    dtype, sources = sources.dtype, sources if shares is None else sources * shares.view(-1, 1, 1)
    if not summed:
        sources, targets = _for_exact_product(sources), _for_exact_product(targets)
    (parts, rows, time, num_sources), num_targets = sources.shape, targets.shape[3]
    products = prepare_pages(sources.new_empty(parts, 1 if summed else rows, num_sources, num_targets))
    # With ``out``, and in place, autocast leaves the product's dtype alone.
    if summed and parts == 1:  # This is the gradient of every loss, so it takes the fewest operations.
        sources, targets = sources.reshape(rows * time, num_sources), targets.reshape(rows * time, num_targets)
        torch.mm(sources.T, targets, out=products.view(num_sources, num_targets))
        return products
    shape = (parts, 1, rows * time) if summed else (parts, rows, time)
    sources, targets = sources.reshape(*shape, num_sources).mT, targets.reshape(*shape, num_targets)
    torch.bmm(sources[0], targets[0], out=products[-1])
    if parts == 2:
        torch.bmm(sources[1], targets[0], out=products[0]).baddbmm_(sources[0], targets[1])
    return products.to(dtype)


class Flows(NamedTuple):
    """The :class:`Counts` of a sum job, as the tensors that the job has left. ``SumJob`` describes them."""

    plan: Plan
    counts: Tensor
    gold_entries: Tensor | None
    sources: Tensor | None
    targets: Tensor | None
    matrix: Tensor | None
    """The weights of the block's arcs."""
    scores: Tensor | None
    """``Inputs.entry_scores``, if the job had no gold tags."""
    redone_rows: Tensor | None = None
    """The rows that the job left to the next tier. They are 0 in the tensors above."""
    redone: Flows | None = None
    """The counts of those rows."""

    def total(self, shares: Tensor | None) -> Tensor:
        gradient = self._gradient(True, shares)
        if self.redone is not None:
            gradient += self.redone.total(None if shares is None else shares[self.redone_rows].double())
        return gradient

    def by_row(self) -> Tensor:
        gradient = self._gradient(False, None).view(-1, self.plan.tables.num_columns)
        if self.redone is not None:
            gradient[self.redone_rows] = self.redone.by_row().to(gradient.dtype)
        return gradient

    def mean_score(self) -> Tensor:
        assert self.scores is not None
        tables = self.plan.tables
        scores = self.scores[: tables.num_used_entries].nan_to_num(neginf=0)
        mean = self.counts.double() @ scores[: tables.num_plain_entries]
        if self.sources is not None and self.targets is not None and self.matrix is not None:
            # Each arc's weight times its score, out of the panels. In float64, since a score may be huge.
            sources = _for_exact_product(self.sources[0])
            scored = self.matrix[0] * scores[torch.from_numpy(tables.matrix_entries)]
            scored = scored.transpose(0, 1).flatten(1)[:, : tables.num_targets].to(sources.dtype)
            onward = torch.matmul(sources, scored, out=sources.new_empty(self.targets.shape[1:]))
            mean += onward.mul_(self.targets[0]).sum(2).sum(1, dtype=torch.float64)
        if self.redone is not None:
            mean[self.redone_rows] = self.redone.mean_score()
        return mean

    def take_apart(self) -> tuple[Callable[..., Counts], Sequence[Tensor | None]]:
        build_redone, later = (None, ()) if self.redone is None else self.redone.take_apart()
        return partial(_put_together, self.plan, build_redone), (*self[1:8], *later)

    def _gradient(self, summed: bool, shares: Tensor | None) -> Tensor:
        """``CountJob.gradient`` for the rows of this tier."""
        plan, counts, gold, sources, targets, matrix, _, _, _ = self
        products = None if sources is None or targets is None else _products(sources, targets, shares, summed)
        # A job is taken out while it runs, since backward passes on several threads may share the plan.
        if (job := plan.count_jobs.pop(key := (summed, shares is None), None)) is None:
            layout = CountJob.lay_out(
                plan.serial_route,
                tables=plan.tables.layout,
                num_rows=plan.shape.rows,
                time=plan.shape.time,
                summed=summed,
                has_tags=gold is not None,
                has_shares=shares is not None,
                parts=0 if products is None else len(products),
            )
            job = CountJob(layout, tables=plan.tables)
        results = job.bind(counts=counts, gold_entries=gold, shares=shares, products=products, matrix=matrix)
        count_kernel(job)
        job.bound = None
        if plan.is_kept:
            plan.count_jobs[key] = job
        gradient: Tensor = results["gradient"]
        return gradient


def _put_together(plan: Plan, build_redone: Any, *tensors: Any) -> Flows:
    """The inverse of :meth:`Flows.take_apart`."""
    return Flows._make((plan, *tensors[:7], build_redone(*tensors[7:]) if build_redone else None))
