"""Log Z or the loss of every row with its gradient, each from the first tier that has the range for it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._inputs import Batch
from ..._runtime import report
from ..protocol import Counts
from .flows import FLOW_RESULTS, Flows
from .kernels import DONE, FORBIDDEN, OUT_OF_RANGE, UNIT, count_kernel, sum_kernel
from .launch import Order, Outcome, run_job
from .routes import FLOAT32, FLOAT64, LABEL_SUMS, NEXT_TIER, PATTERN_SUMS, Tier

_REPORTED_AS = {FLOAT32: "numba-float32", FLOAT64: "numba-float64"}
"""The tiers' names in ``diagnostics.record_recomputations``."""


def rows_out_of_range(outcome: Outcome) -> Tensor:
    """``[batch]``, bool: the rows of a ``ForwardJob`` that the next tier must run."""
    results = outcome.results
    return (
        torch.zeros_like(results["value"], dtype=torch.bool) if outcome.succeeded else results["status"] == OUT_OF_RANGE
    )


def sum_numbers(has_marginals: bool, has_counts: bool, as_scores: bool = False) -> tuple[tuple[str, int], ...]:
    """The numbers of a ``SumJob``, for an ``Order``."""
    return ("has_marginals", has_marginals), ("has_counts", has_counts), ("as_scores", as_scores)


_VALUES = Order(LABEL_SUMS, sum_kernel, sum_numbers(False, False))
# The patterns' marginals add up to the gradient of the weights. The labels' marginals need counts beside them.
_BY_PATTERN = Order(PATTERN_SUMS, sum_kernel, sum_numbers(True, False))
_LOSS_BY_LABEL = Order(LABEL_SUMS, sum_kernel, sum_numbers(True, True), reads_back=("matrix",))
_LOG_Z_BY_LABEL = _LOSS_BY_LABEL._replace(reads_back=("matrix", "entry_scores"))


class Summed:
    """The results of a sum job or a curvature job. They are 0 in the rows that have failed.

    Attributes:
        value: ``[batch]``, float64: see ``SumJob``.
        marginals: ``[batch, time, columns]``, with a column for each label or each pattern as the task says; or
            ``None`` without a gradient.
        flows: What the job has left for the gradient of the weights, if the marginals do not add up to that.
        refused: Whether a row's gold tags are forbidden, or its log Z swamps their score. Then no result holds.
        redone: The rows that this job left to the next tier, and that tier's results, which are merged in here.
    """

    marginals: Any
    redone: tuple[Tensor, Summed] | None = None
    refused = False
    flows: Flows | None = None

    def __init__(self, batch: Batch, outcome: Outcome) -> None:
        results, self.succeeded, plan = outcome
        self.batch, self.tier, self.value, self.marginals = batch, plan.tier, results["value"], results.get("marginals")
        if "counts" in results:
            count_kernel.machine_code(plan.serial_route)  # Now, as a backward pass could not turn to another backend.
            self.flows = Flows(plan, *map(results.get, FLOW_RESULTS))  # type: ignore[arg-type]
        if not self.succeeded:
            self.refused, failed = bool(results["status"].max() >= FORBIDDEN), results["status"] != DONE
            for name, nothing in ("marginals", 0), ("counts", 0), ("gold_entries", UNIT):
                if name in results:
                    results[name][failed] = nothing
            if "source_values" in results:
                results["source_values"][:, failed] = results["target_values"][:, failed] = 0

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
    if not with_gradient:
        order = _VALUES
    elif by_pattern and batch.model.num_columns > batch.model.num_labels:
        order = _BY_PATTERN
    else:
        order = _LOG_Z_BY_LABEL if tags is None else _LOSS_BY_LABEL
    outcome = run_job(order, batch, tier, tags)
    summed = Summed(batch, outcome)
    if not (summed.succeeded or summed.refused) and len(rows := rows_out_of_range(outcome).nonzero()[:, 0]):
        names, tags = rows if names is None else names[rows], None if tags is None else tags[rows]
        report(_REPORTED_AS[summed.tier], names.tolist())
        rest = batch.rows(rows).in_double()
        summed.take_over(rows, run_sums(rest, tags, with_gradient, by_pattern, NEXT_TIER[summed.tier], names))
    return summed
