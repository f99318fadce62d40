"""The queries that need more than first derivatives, or small probabilities with all their digits.

The range guard only bounds the absolute error of a marginal. So each query here also checks, row by row, that what it
reads is well above that bound. A row that fails goes on to the next tier.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._inputs import Batch
from ..protocol import Gradient, spelled_out
from ..tensor import hessian_product, log_marginals_product
from .kernels import curvature_kernel, span_kernel, sum_kernel
from .launch import Launch, shape_of
from .routes import (
    CURVATURE,
    FLOAT32,
    FLOAT64,
    LABEL_MAXIMA,
    LABEL_SUMS,
    LOGARITHMS,
    NEXT_TIER,
    SPANS,
    Tier,
    first_tier,
)
from .sums import Summed, in_double, rows_out_of_range
from .workspace import in_memory

_MARGINS = {FLOAT32: 1e6, FLOAT64: 1e10}
"""How many times a probability must exceed the slack for its logarithm to keep the tier's digits."""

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
        redone = _by_tiers(attempt, task, in_double(batch.rows(failed)), *rest, tier=NEXT_TIER[tier])
        for result, later in zip(results, redone, strict=True):
            result[failed] = later.to(result.dtype)
    return results


def _no_rows(batch: Batch) -> Tensor:
    return batch.potentials.new_zeros(len(batch.potentials), dtype=torch.bool)


def _least_trusted(job: Any, tier: Tier) -> Tensor:
    """``[batch]``: the smallest probability that a finished job has got right to the digits of its tier."""
    return torch.from_numpy(job.array("slack") * _MARGINS[tier])


def _run_duals(batch: Batch, tier: Tier, direction: Gradient, least: Tensor | None = None) -> Attempt:
    """The Hessian of log Z times a direction, whose part for the weights may be ``None``.

    Args:
        least: ``[batch]``: the smallest marginal that the direction has been divided by. It is given only for a
            direction whose mean under the marginals is 0 at each position.
    """
    by_position, by_row = direction
    if by_row is not None:
        by_position = by_position + by_row[:, None, : batch.potentials.shape[2]]
    elif not batch.is_wide():
        by_row = by_position.new_zeros(len(by_position), batch.structure.num_patterns)
    summed = Summed(
        Launch(CURVATURE, batch, tier),
        curvature_kernel,
        with_gradient=True,
        direction=in_memory(by_position),
        weight_direction=None if batch.is_wide() else in_memory(by_row),
        centred=least is not None,
    )
    results = summed.marginals, spelled_out(summed.counts)
    # A derivative can overflow where its value does not.
    failed = rows_out_of_range(summed.job) | ~(results[0].sum((1, 2)) + results[1].sum(1)).isfinite()
    if least is not None:
        failed |= (_least_trusted(summed.job, tier) > least) & summed.value.isfinite()
    return results, failed


def _curvature(batch: Batch, tier: Tier, *direction: Tensor) -> Attempt:
    if tier == LOGARITHMS:
        return hessian_product(batch, Gradient(*direction)), _no_rows(batch)
    return _run_duals(batch, tier, Gradient(*direction))


def curvature(batch: Batch, direction: Gradient) -> Gradient:
    """Each row's Hessian of log Z times a direction. The batch and the direction are first given the same columns."""
    columns, (by_position, by_row) = batch.potentials.shape[2], direction
    if by_position.shape[2] > columns:
        batch = batch.widened()
    if missing := batch.potentials.shape[2] - by_position.shape[2]:
        by_position = torch.nn.functional.pad(by_position, (0, missing))
    dtype = batch.potentials.dtype
    by_position, by_row = _by_tiers(_curvature, CURVATURE, batch, by_position.to(dtype), by_row.to(dtype))
    return Gradient(by_position[..., :columns].contiguous(), by_row)  # A view would keep all columns alive.


def _label_elements(launch: Launch) -> tuple[Any, Tensor]:
    """Run a sum job, and return it with its ``[batch, time, labels]`` marginals as elements of its semiring."""
    potentials = launch.batch.potentials
    marginals = potentials.new_empty(*potentials.shape[:2], launch.tables.num_labels)
    if not launch.all_kept:
        marginals.fill_(0 if launch.route.scaled else -math.inf)
    return launch.run(
        sum_kernel, has_marginals=True, marginals=marginals, as_elements=True, has_counts=False
    ), marginals


def _log_marginals(batch: Batch, tier: Tier) -> Attempt:
    launch, failed = Launch(LABEL_SUMS, batch, tier), _no_rows(batch)
    job, marginals = _label_elements(launch)
    if launch.route.scaled:
        # Below the smallest normal number, a marginal has also lost digits on its way into the potentials' dtype.
        bound = _least_trusted(job, tier).to(marginals.dtype).clamp(min=torch.finfo(marginals.dtype).tiny)
        faint = marginals <= bound[:, None, None]
        if (faint if batch.mask is None else faint & batch.mask[..., None]).any():
            # Most faint labels are impossible, and so rightly 0. The best score of each tells those from the rest.
            best = _label_elements(Launch(LABEL_MAXIMA, batch))[1]
            failed = (faint & (best > -math.inf)).flatten(1).any(1)
        failed, marginals = failed | rows_out_of_range(job), marginals.log_()
    if not launch.succeeded:
        marginals[launch.value == -math.inf] = -math.inf
        marginals.masked_fill_((launch.value.isnan()[:, None] & batch.full_mask())[..., None], math.nan)
    return [marginals.clamp_(max=0)], failed


def log_marginals(batch: Batch) -> Tensor:
    """``[batch, time, labels]``: the logarithms of the marginals, from the first tier in which none is too faint."""
    return _by_tiers(_log_marginals, LABEL_SUMS, batch)[0]


def _log_slopes(batch: Batch, tier: Tier, logs: Tensor, upstream: Tensor) -> Attempt:
    if tier == LOGARITHMS:
        return log_marginals_product(batch, upstream), _no_rows(batch)
    unused = (logs > -math.inf).logical_not_().logical_or_(upstream == 0)
    upstream, inverses = upstream.masked_fill(unused, 0), logs.neg().masked_fill_(unused, 0).exp_()
    # Taking off its mean changes no product with the Hessian, and keeps the derivatives small.
    direction = torch.addcmul(-upstream.sum(2, keepdim=True), upstream, inverses)
    direction = torch.nn.functional.pad(direction, (0, batch.potentials.shape[2] - logs.shape[2]))
    least = 1 / inverses.amax((1, 2)).double() if logs.shape[1] else logs.new_ones(len(logs))
    return _run_duals(batch, tier, Gradient(direction, None), least)


def log_slopes(batch: Batch, logs: Tensor, upstream: Tensor) -> Gradient:
    """The gradient of the sum of the finite log-marginals ``logs`` times ``upstream``.

    The derivative of a logarithm is that of the marginal divided by the marginal. So this is the Hessian of log Z
    times the direction ``upstream / marginals``.
    """
    return Gradient(*_by_tiers(_log_slopes, CURVATURE, batch, logs, upstream))


def _span_prefixes(batch: Batch, tier: Tier, allowed: Tensor, starts: Tensor, wanted: Tensor) -> Attempt:
    launch, failed = Launch(SPANS, batch, tier), _no_rows(batch)
    logs = launch.value.new_zeros(wanted.shape)
    job = launch.run(span_kernel, allowed=in_memory(allowed), starts=in_memory(starts), log_probs=logs)
    if launch.route.scaled:
        faint = wanted & (logs <= _least_trusted(job, tier).log()[:, None])
        failed = (faint.any(1) & launch.value.isfinite()) | rows_out_of_range(job)
    if not launch.succeeded:
        logs = logs.where(launch.value.isfinite()[:, None], launch.value[:, None])
    return [logs], failed


def span_prefixes(batch: Batch, allowed: Tensor, starts: Tensor, wanted: Tensor) -> Tensor:
    """After each number of steps, the log-probability that all labels since the last start of a span are allowed.

    Args:
        allowed: ``[batch, time, labels]``, bool.
        starts: ``[batch, time + 1]``, bool: whether a span starts after so many steps.
        wanted: ``[batch, time + 1]``, bool: the results that must be exact.

    Returns:
        ``[batch, time + 1]``, float64.
    """
    return _by_tiers(_span_prefixes, SPANS, batch, allowed.to(batch.potentials.dtype), starts, wanted)[0]
