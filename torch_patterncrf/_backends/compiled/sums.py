"""Log Z or the loss of every row with its gradient, each from the first tier that has the range for it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._inputs import Batch
from ..._runtime import report
from ..protocol import Counts
from .kernels import DONE, FORBIDDEN, OUT_OF_RANGE, UNIT, CountJob, GroupKernel, Tables, count_kernel, sum_kernel
from .launch import Launch
from .machine import Route, prepare_pages
from .routes import FLOAT32, FLOAT64, LABEL_SUMS, NEXT_TIER, PATTERN_SUMS, Tier
from .workspace import in_memory

_REPORTED_AS = {FLOAT32: "numba-float32", FLOAT64: "numba-float64"}
"""The tiers' names in ``diagnostics.record_recomputations``."""


def rows_out_of_range(job: Any) -> Tensor:
    """``[batch]``, bool: the rows of a finished ``ForwardJob`` that the next tier must run."""
    return torch.from_numpy(job.array("status") == OUT_OF_RANGE)


def _products(sources: Tensor, targets: Tensor, shares: Tensor | None, summed: bool) -> Tensor:
    """``CountJob.products`` from ``[parts, rows, time, sources or targets]`` values and the rows' shares."""
    sources = sources if shares is None else sources * shares.view(-1, 1, 1)
    (parts, rows, time, num_sources), num_targets = sources.shape, targets.shape[3]
    products = prepare_pages(sources.new_empty(parts, 1 if summed else rows, num_sources, num_targets))
    # With ``out``, and in place, autocast leaves the product's dtype alone.
    if summed and parts == 1:  # This is the gradient of every loss, so it takes the fewest operations.
        sources, targets = sources.view(rows * time, num_sources), targets.view(rows * time, num_targets)
        torch.mm(sources.T, targets, out=products.view(num_sources, num_targets))
        return products
    shape = (parts, 1, rows * time) if summed else (parts, rows, time)
    sources, targets = sources.view(*shape, num_sources).mT, targets.view(*shape, num_targets)
    torch.bmm(sources[0], targets[0], out=products[-1])
    if parts == 2:
        torch.bmm(sources[1], targets[0], out=products[0]).baddbmm_(sources[0], targets[1])
    return products


class _Flows(NamedTuple):
    """The :class:`Counts` of a sum job, as the tensors that the job has left. ``SumJob`` describes them."""

    tables: Tables
    route: Route
    """The route of the kernel that adds them up."""
    counts: Tensor
    gold_entries: Tensor | None
    sources: Tensor | None
    targets: Tensor | None
    matrix: Tensor | None
    """The weights of the block's arcs."""
    scores: Tensor | None = None
    """``Inputs.entry_scores``, if the job had no gold tags."""
    redone_rows: Tensor | None = None
    """The rows that the job left to the next tier. They are 0 in the tensors above."""
    redone: _Flows | None = None
    """The counts of those rows."""

    def total(self, shares: Tensor | None) -> Tensor:
        gradient = self._gradient(True, None if shares is None else in_memory(shares))
        if self.redone is not None:
            gradient += self.redone.total(None if shares is None else shares[self.redone_rows].double())
        return gradient

    def by_row(self) -> Tensor:
        gradient = self._gradient(False, None).view(-1, self.tables.num_columns)
        if self.redone is not None:
            gradient[self.redone_rows] = self.redone.by_row().to(gradient.dtype)
        return gradient

    def mean_score(self) -> Tensor:
        assert self.scores is not None
        tables, scores = self.tables, self.scores[: self.tables.num_used_entries].nan_to_num(neginf=0)
        mean = self.counts.double() @ scores[: tables.num_plain_entries]
        if self.sources is not None and self.targets is not None and self.matrix is not None:
            # Each arc's weight times its score, out of the panels. In float64, since a score may be huge.
            scored = self.matrix[0] * scores[torch.from_numpy(tables.matrix_entries)]
            scored = scored.transpose(0, 1).flatten(1)[:, : tables.num_targets].to(self.sources.dtype)
            onward = torch.matmul(self.sources[0], scored, out=torch.empty_like(self.targets[0]))
            mean += onward.mul_(self.targets[0]).sum(2).sum(1, dtype=torch.float64)
        if self.redone is not None:
            mean[self.redone_rows] = self.redone.mean_score()
        return mean

    def take_apart(self) -> tuple[Callable[..., Counts], Sequence[Tensor | None]]:
        build_redone, later = (None, ()) if self.redone is None else self.redone.take_apart()
        return partial(_put_together, self.tables, self.route, build_redone), (*self[2:9], *later)

    def _gradient(self, summed: bool, shares: Tensor | None) -> Tensor:
        """``CountJob.gradient`` for the rows of this tier."""
        tables, route, counts, gold, sources, targets, matrix, _, _, _ = self
        products = None if sources is None or targets is None else _products(sources, targets, shares, summed)
        layout = CountJob.lay_out(
            route,
            tables=tables.layout,
            num_rows=counts.shape[0],
            time=0 if gold is None else gold.shape[1] - 1,
            summed=summed,
            has_tags=gold is not None,
            has_shares=shares is not None,
            parts=0 if products is None else products.shape[0],
        )
        job: Any = CountJob(
            layout, tables=tables, counts=counts, gold_entries=gold, shares=shares, products=products, matrix=matrix
        )
        count_kernel(job)
        gradient: Tensor = job.gradient
        return gradient


def _put_together(tables: Tables, route: Route, build_redone: Any, *tensors: Any) -> _Flows:
    """The inverse of :meth:`_Flows.take_apart`."""
    return _Flows._make((tables, route, *tensors[:7], build_redone(*tensors[7:]) if build_redone else None))


class Summed:
    """The results of a sum job or a curvature job. They are 0 in the rows that have failed.

    Args:
        with_gradient: Whether to keep the marginals and the counts, and not only the value.
        buffers, numbers: What the kernel's job has beyond the fields of ``SumJob``, as for ``Launch.new_job``.

    Attributes:
        value: ``[batch]``, float64: see ``SumJob``.
        marginals: ``[batch, time, columns]``, with a column for each label or each pattern as the task says; or
            ``None`` without a gradient.
        flows: What the job has left for the gradient of the weights, if the marginals do not add up to that.
        refused: Whether a row's gold tags are forbidden, or its log Z swamps their score. Then no result holds.
        redone: The rows that this job left to the next tier, and that tier's results, which are merged in here.
    """

    redone: tuple[Tensor, Summed] | None = None
    refused = False
    flows: _Flows | None = None

    def __init__(
        self,
        launch: Launch,
        kernel: GroupKernel,
        with_gradient: bool,
        buffers: dict[str, Tensor] | None = None,
        **numbers: int,
    ) -> None:
        # The patterns' marginals add up to the gradient of the weights. The labels' marginals need counts beside them.
        has_counts, inputs = with_gradient and not launch.plan.by_pattern, launch.inputs
        if has_counts:
            count_kernel.machine_code(inputs.route)  # Now, since the backward pass could not turn to another backend.
        job = launch.new_job(
            kernel, buffers, has_marginals=with_gradient, as_scores=False, has_counts=has_counts, **numbers
        )
        self.launch, self.job, self.value, self.marginals = launch, job, job.value, job.marginals
        sources, targets = job.source_values, job.target_values
        if not launch.all_kept:
            for by_cell in job.marginals, sources, targets:
                if by_cell is not None:
                    by_cell.zero_()
        launch.run(job)
        if has_counts:
            matrix = None if sources is None else torch.from_numpy(inputs.array("matrix"))
            scores = None if inputs.has_tags else torch.from_numpy(inputs.array("entry_scores"))
            gold = job.gold_entries
            self.flows = _Flows(job.tables, inputs.route, job.counts, gold, sources, targets, matrix, scores)
        if not launch.succeeded:
            self._clear_failed_rows()

    def _clear_failed_rows(self) -> None:
        job, status = self.job, self.job.array("status")
        self.refused, failed = bool(status.max() >= FORBIDDEN), torch.from_numpy(status != DONE)
        for result, nothing in (job.marginals, 0), (job.counts, 0), (job.gold_entries, UNIT):
            if result is not None:
                result[failed] = nothing
        if job.source_values is not None:
            job.source_values[:, failed] = job.target_values[:, failed] = 0

    def take_over(self, rows: Tensor, later: Summed) -> None:
        """Use a later tier's results for some rows."""
        self.redone, self.refused = (rows, later), later.refused
        self.value[rows] = later.value
        if self.marginals is not None:
            self.marginals[rows] = later.marginals.to(self.marginals.dtype)
        if self.flows is not None:
            self.flows = self.flows._replace(redone_rows=rows, redone=later.flows)

    @property
    def counts(self) -> Tensor | Counts:
        """Each row's gradient by the weights."""
        return self.marginals.sum(1) if self.flows is None else self.flows


def run_sums(
    batch: Batch,
    tags: Tensor | None,
    with_gradient: bool,
    by_pattern: bool,
    tier: Tier | None = None,
    names: Tensor | None = None,
) -> Summed:
    """Run the sums, and then in later tiers the rows that need more range.

    Args:
        by_pattern: Whether the marginals have a column for every pattern.
        tier: The tier to start in, by default the first.
        names: The index of each row in the user's batch, if these are only some of its rows.
    """
    by_pattern = with_gradient and by_pattern and batch.model.num_columns > batch.model.num_labels
    launch = Launch(PATTERN_SUMS if by_pattern else LABEL_SUMS, batch, tier, tags)
    summed = Summed(launch, sum_kernel, with_gradient)
    if not (launch.succeeded or summed.refused) and len(rows := rows_out_of_range(summed.job).nonzero()[:, 0]):
        names, tags = rows if names is None else names[rows], None if tags is None else tags[rows]
        report(_REPORTED_AS[launch.plan.tier], names.tolist())
        rest = batch.rows(rows).in_double()
        summed.take_over(rows, run_sums(rest, tags, with_gradient, by_pattern, NEXT_TIER[launch.plan.tier], names))
    return summed
