"""The queries that need more than first derivatives, or small probabilities with all their digits.

The range guard only bounds the absolute error of a marginal. So each query here also checks, row by row, that what it
reads is well above that bound. A row that fails goes on to the next tier.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._inputs import Batch
from ..protocol import Gradient, spelled_out, summed_over_rows
from ..span_passes import in_batches, in_steps, pass_of_each
from ..tensor import hessian_product, log_marginals_product
from .kernels import curvature_kernel, span_kernel, sum_kernel
from .launch import Order, Outcome, run_job, shape_of
from .routes import (
    CURVATURE,
    EXTENDED,
    FLOAT32,
    FLOAT64,
    LABEL_MAXIMA,
    LABEL_SUMS,
    NEXT_TIER,
    SPANS,
    Tier,
    first_tier,
)
from .sums import Summed, rows_out_of_range, sum_numbers

_MARGINS = {FLOAT32: 1e6, FLOAT64: 1e10}
"""How many times a probability must exceed the slack for its logarithm to keep the tier's digits."""
_LEAST_MULTIPLE = 2.0**-20
"""A row's direction is divided by its multiple of a job's vector. With a smaller one it is left for another job."""

Attempt = tuple[Sequence[Tensor], Tensor]
"""What one tier gives: results whose first axis is the batch, and ``[batch]`` flags for the rows that have failed."""


def _by_tiers(
    attempt: Callable[..., Attempt], task: str, batch: Batch, *per_row: Tensor, tier: Tier | None = None
) -> Sequence[Tensor]:
    """The results of ``attempt(batch, tier, *per_row)``, with each failed row replaced by a later tier's."""
    tier = tier or first_tier(task, shape_of(batch))
    results, failed = attempt(batch, tier, *per_row)
    if failed.any():
        rest = (part[failed].double() if part.is_floating_point() else part[failed] for part in per_row)
        redone = _by_tiers(attempt, task, batch.rows(failed).in_double(), *rest, tier=NEXT_TIER[tier])
        for result, later in zip(results, redone, strict=True):
            result[failed] = later.to(result.dtype)
    return results


def _no_rows(batch: Batch) -> Tensor:
    return batch.potentials.new_zeros(len(batch.potentials), dtype=torch.bool)


def _least_trusted(outcome: Outcome) -> Tensor:
    """``[batch]``: the smallest probability that a job has got right to the digits of its tier."""
    slack: Tensor = outcome.results["slack"]
    return slack * _MARGINS[outcome.plan.tier]


def _dual_sums(batch: Batch, tier: Tier, by_position: Tensor, by_weight: Tensor | None, centred: bool) -> Outcome:
    """Run the job that multiplies the Hessian of log Z by a direction.

    Args:
        by_weight: ``[patterns]``: the part of the direction that all rows share, for a batch that is not wide.
        centred: Whether the direction's mean under the marginals is 0 at each position.
    """
    if by_weight is None and not batch.is_wide():
        by_weight = by_position.new_zeros(batch.model.num_columns)
    numbers = *sum_numbers(True, not batch.is_wide()), ("centred", centred)
    order = Order(CURVATURE, curvature_kernel, numbers, reads_back=("matrix", "slack"))
    by_weight = None if by_weight is None else by_weight.to(by_position.dtype)
    return run_job(order, batch, tier, weight_direction=by_weight, direction=by_position)


def _by_row(batch: Batch, outcome: Outcome) -> Attempt:
    """The product that a job in dual numbers has made, with each row's own part for the weights."""
    summed = Summed(batch, outcome)
    results = summed.marginals, spelled_out(summed.counts)
    # A derivative can overflow where its value does not.
    return results, rows_out_of_range(outcome) | ~(results[0].sum((1, 2)) + results[1].sum(1)).isfinite()


def _curvature(by_weight: Tensor | None, batch: Batch, tier: Tier, by_position: Tensor) -> Attempt:
    if tier != EXTENDED:
        return _by_row(batch, _dual_sums(batch, tier, by_position, by_weight, centred=False))
    by_row = by_position.new_zeros(len(by_position), batch.model.num_columns)
    direction = Gradient(by_position, by_row if by_weight is None else by_row + by_weight)
    return hessian_product(batch, direction), _no_rows(batch)


def _multiples(by_row: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Find the rows of a ``[batch, patterns]`` direction that are multiples of one vector, up to rounding.

    A job takes one direction of the weights for all its rows. Autograd gives each row its own, but nearly always as
    one vector times the row's share of the loss. Then one job serves them all.

    Yields:
        For each job: the indices of its rows, its ``[patterns]`` vector, and which multiple of that each row has.
    """
    rows, tolerance = torch.arange(len(by_row), device="cpu"), 4 * torch.finfo(by_row.dtype).eps
    while len(rows):
        sizes = by_row.abs()
        largest, column = divmod(int(sizes.argmax()), by_row.shape[1])
        vector, multiples = by_row[largest], (by_row[:, column] / by_row[largest, column]).nan_to_num_(1)
        fits = (torch.addr(by_row, multiples, vector, alpha=-1).abs_() <= sizes.mul_(tolerance)).all(1)
        fits &= multiples.abs() >= _LEAST_MULTIPLE
        fits[largest] = True  # Even if it holds NaN.
        yield rows[fits], vector, multiples[fits]
        rows, by_row = rows[~fits], by_row[~fits]


def curvature(batch: Batch, direction: Gradient) -> Gradient:
    """Each row's Hessian of log Z times a direction. The batch and the direction are first given the same columns."""
    columns, (by_position, by_row) = batch.potentials.shape[2], (part.to(batch.potentials.dtype) for part in direction)
    if by_position.shape[2] > columns:
        batch = batch.widened()
    if by_position.shape[2] < columns:
        by_position = batch.spread(by_position, columns)
    if batch.is_wide():
        wide, by_row = _by_tiers(partial(_curvature, None), CURVATURE, batch, by_position + by_row[:, None])
        # A view of the labels' columns would keep all columns alive.
        return Gradient(wide if columns == wide.shape[2] else batch.of_labels(wide).contiguous(), by_row)
    product = Gradient(by_position.new_empty(by_position.shape), by_row.new_empty(by_row.shape))
    for rows, vector, multiples in _multiples(by_row):
        some: Any = rows if len(rows) < len(by_row) else slice(None)
        divided = by_position[some] / multiples[:, None, None]
        own, own_by_row = _by_tiers(partial(_curvature, vector), CURVATURE, batch.rows(some), divided)
        product.potentials[some] = own.mul_(multiples[:, None, None])
        product.weight[some] = own_by_row.mul_(multiples[:, None])
    return product


def shared_curvature(batch: Batch, direction: Gradient, shares: Tensor) -> Gradient | None:
    """``Backend.shared_curvature`` without a ``[batch, patterns]`` tensor, or ``None`` if a row needs another tier."""
    outcome = _dual_sums(batch, first_tier(CURVATURE, shape_of(batch)), *direction, centred=False)
    summed = Summed(batch, outcome)
    by_weight = summed_over_rows(summed.counts, shares)
    by_position = summed.marginals.mul_(shares[:, None, None])
    if rows_out_of_range(outcome).any() or not (by_position.sum() + by_weight.sum()).isfinite():
        return None
    return Gradient(by_position, by_weight)


_ELEMENTS = Order(LABEL_SUMS, sum_kernel, sum_numbers(True, False, as_scores=True), reads_back=("slack",))
"""The labels' marginals alone. They are scores, unless the route is scaled."""


def _log_marginals(batch: Batch, tier: Tier) -> Attempt:
    outcome, failed = run_job(_ELEMENTS, batch, tier), _no_rows(batch)
    value, marginals = outcome.results["value"], outcome.results["marginals"]
    if outcome.plan.route.scaled:
        # Below the smallest normal number, a marginal has also lost digits on its way into the potentials' dtype.
        bound = _least_trusted(outcome).to(marginals.dtype).clamp(min=torch.finfo(marginals.dtype).tiny)
        faint = marginals <= bound[:, None, None]
        if (faint if batch.mask is None else faint & batch.mask[..., None]).any():
            # Most faint labels are impossible, and so rightly 0. The best score of each tells those from the rest.
            best = run_job(_ELEMENTS._replace(task=LABEL_MAXIMA), batch).results["marginals"]
            failed = (faint & (best > -math.inf)).flatten(1).any(1)
        failed, marginals = failed | rows_out_of_range(outcome), marginals.log_()
    if not outcome.succeeded:
        marginals[value == -math.inf] = -math.inf
        marginals.masked_fill_((value.isnan()[:, None] & batch.full_mask())[..., None], math.nan)
    return [marginals.clamp_(max=0)], failed


def log_marginals(batch: Batch) -> Tensor:
    """``[batch, time, labels]``: the logarithms of the marginals, from the first tier in which none is too faint."""
    return _by_tiers(_log_marginals, LABEL_SUMS, batch)[0]


def _log_slopes(batch: Batch, tier: Tier, logs: Tensor, upstream: Tensor) -> Attempt:
    if tier == EXTENDED:
        return log_marginals_product(batch, upstream), _no_rows(batch)
    unused = (logs > -math.inf).logical_not_().logical_or_(upstream == 0)
    upstream, inverses = upstream.masked_fill(unused, 0), logs.neg().masked_fill_(unused, 0).exp_()
    # Taking off its mean changes no product with the Hessian, and keeps the derivatives small.
    direction = torch.addcmul(-upstream.sum(2, keepdim=True), upstream, inverses)
    direction = batch.spread(direction, batch.potentials.shape[2])
    least = 1 / inverses.amax((1, 2)).double() if logs.shape[1] else logs.new_ones(len(logs))
    outcome = _dual_sums(batch, tier, direction, None, centred=True)
    results, failed = _by_row(batch, outcome)
    # The direction has been divided by marginals as small as ``least``.
    return results, failed | ((_least_trusted(outcome) > least) & outcome.results["value"].isfinite())


def log_slopes(batch: Batch, logs: Tensor, upstream: Tensor) -> Gradient:
    """The gradient of the sum of the finite log-marginals ``logs`` times ``upstream``.

    The derivative of a logarithm is that of the marginal divided by the marginal. So this is the Hessian of log Z
    times the direction ``upstream / marginals``.
    """
    return Gradient(*_by_tiers(_log_slopes, CURVATURE, batch, logs, upstream))


def _span_prefixes(batch: Batch, tier: Tier, allowed: Tensor, starts: Tensor, wanted: Tensor) -> Attempt:
    """After each number of steps, the log-probability that all labels since the last start of a span are allowed.

    Args:
        starts: ``[batch, time + 1]``, bool: whether a span starts after so many steps.
        wanted: ``[batch, time + 1]``, bool: the results that must be exact.
    """
    outcome = run_job(Order(SPANS, span_kernel, reads_back=("slack",)), batch, tier, allowed=allowed, starts=starts)
    value, logs, failed = outcome.results["value"], outcome.results["log_probs"], _no_rows(batch)
    if outcome.plan.route.scaled:
        faint = wanted & (logs <= _least_trusted(outcome).log()[:, None])
        failed = (faint.any(1) & value.isfinite()) | rows_out_of_range(outcome)
    if not outcome.succeeded:
        logs = logs.where(value.isfinite()[:, None], value[:, None])
    return [logs], failed


def span_log_probs(batch: Batch, allowed: Tensor, spans: Tensor) -> Tensor:
    """``[spans]``, float64: for each span, the log-probability that all its labels are ``allowed``."""
    (_, time, columns), (row, start, stop) = batch.potentials.shape, in_steps(batch, spans)
    results, allowed = np.empty(len(row), np.float64), allowed.to(batch.potentials.dtype)
    for chosen, own, rows in in_batches(pass_of_each(row, start, stop), row, time * columns):
        starts, wanted = np.zeros((2, len(rows), time + 1), bool)
        starts[own, start[chosen]] = wanted[own, stop[chosen]] = True
        index, *marks = map(torch.from_numpy, (rows, starts, wanted))
        (prefixes,) = _by_tiers(_span_prefixes, SPANS, batch.rows(index), allowed[index], *marks)
        results[chosen] = prefixes.numpy()[own, stop[chosen]]  # An empty span reads the 0 before the first step.
    return torch.from_numpy(results).clamp(max=0)
