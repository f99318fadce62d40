"""The queries that need more than absolute accuracy, or more than first derivatives.

Each runs the kernel of the sums on a route of its own. A row that a tier cannot answer goes on to the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._inputs import Batch
from ..protocol import Gradient, spelled_out
from ..tensor import hessian_product, log_marginals_product
from .kernels import Sums, sum_kernel
from .launch import Launch
from .sums import TIERS, Summed, first_tier, in_double

_MARGINS = 1e6, 1e10
"""By tier: how far a probability must be above the bound on underflow for its logarithm to keep its digits."""

Attempt = tuple[Sequence[Tensor], Tensor]
"""Results with one row for each of the batch's, and the rows that are not to be trusted."""


def _by_tiers(attempt: Callable[..., Attempt], batch: Batch, tier: int, *per_row: Tensor) -> Sequence[Tensor]:
    results, failed = attempt(batch, tier, *per_row)
    if failed.any():
        rest = (part[failed].double() if part.is_floating_point() else part[failed] for part in per_row)
        for result, later in zip(
            results, _by_tiers(attempt, in_double(batch.rows(failed)), tier + 1, *rest), strict=True
        ):
            result[failed] = later.to(result.dtype)
    return results


def _none(batch: Batch) -> Tensor:
    return batch.potentials.new_zeros(len(batch.potentials), dtype=torch.bool)


def _dual(batch: Batch, tier: int, direction: Gradient, least: Tensor | None = None) -> Attempt:
    """The Hessian times a direction. With ``least``, its mean is 0, and no smaller probability matters to it."""
    by_position, by_row = direction
    columns = batch.potentials.shape[2]
    if by_row is not None:
        by_position = by_position + by_row[:, None, :columns]
    elif not batch.is_wide():
        by_row = by_position.new_zeros(len(by_position), batch.structure.num_patterns)
    launch = Launch(batch, None, *TIERS[tier], direction=Gradient(by_position, by_row), centred=least is not None)
    summed = Summed(launch, columns)
    results = summed.marginals, spelled_out(summed.counts)
    # A slope can overflow where its value does not.
    failed = launch.out_of_range() | ~(results[0].sum((1, 2)) + results[1].sum(1)).isfinite()
    return results, failed if least is None else failed | (
        launch.errors * _MARGINS[tier] > least
    ) & launch.value.isfinite()


def _curvature(batch: Batch, tier: int, *direction: Tensor) -> Attempt:
    if TIERS[tier][0] == "log":
        return hessian_product(batch, Gradient(*direction)), _none(batch)
    return _dual(batch, tier, Gradient(*direction))


def curvature(batch: Batch, direction: Gradient) -> Gradient:
    """See :meth:`Backend.curvature`."""
    columns, (by_position, by_row) = batch.potentials.shape[2], direction
    if by_position.shape[2] > columns:
        batch = batch.widened()
    if missing := batch.potentials.shape[2] - by_position.shape[2]:
        by_position = torch.nn.functional.pad(by_position, (0, missing))
    dtype = batch.potentials.dtype
    by_position, by_row = _by_tiers(_curvature, batch, first_tier(batch), by_position.to(dtype), by_row.to(dtype))
    return Gradient(by_position[..., :columns], by_row)


def _label_sums(batch: Batch, semiring: str, double: bool) -> tuple[Launch, Tensor]:
    """``[batch, time, labels]`` marginals as elements of the semiring."""
    launch, shape = Launch(batch, None, semiring, double), (*batch.potentials.shape[:2], batch.structure.num_labels)
    marginals = batch.potentials.new_empty(shape)
    if not launch.all_kept:
        marginals.fill_(0 if launch.route.scaled else -math.inf)
    launch.run(sum_kernel, sums=Sums(num_columns=shape[2], by_cell=marginals, logarithms=True))
    return launch, marginals


def _log_marginals(batch: Batch, tier: int) -> Attempt:
    launch, marginals = _label_sums(batch, *TIERS[tier])
    failed = _none(batch)
    if launch.route.scaled:
        # Under this, a marginal would also have lost digits on its way into the potentials' dtype.
        bound = (launch.errors * _MARGINS[tier]).to(marginals.dtype).clamp(min=torch.finfo(marginals.dtype).tiny)
        faint = marginals <= bound[:, None, None]
        if (faint if batch.mask is None else faint & batch.mask[..., None]).any():
            # Most are impossible, and so rightly 0. The best score of each label tells them from the rest.
            best = _label_sums(batch, "max", marginals.dtype == torch.float64)[1]
            failed = (faint & (best > -math.inf)).flatten(1).any(1)
        failed, marginals = failed | launch.out_of_range(), marginals.log_()
    if not launch.succeeded:
        marginals[launch.value == -math.inf] = -math.inf
        marginals.masked_fill_((launch.value.isnan()[:, None] & batch.full_mask())[..., None], math.nan)
    return [marginals.clamp_(max=0)], failed


def log_marginals(batch: Batch) -> Tensor:
    """See :meth:`Backend.log_marginals`."""
    return _by_tiers(_log_marginals, batch, first_tier(batch))[0]


def _log_slopes(batch: Batch, tier: int, logs: Tensor, upstream: Tensor) -> Attempt:
    if TIERS[tier][0] == "log":
        return log_marginals_product(batch, upstream), _none(batch)
    unused = (logs > -math.inf).logical_not_().logical_or_(upstream == 0)
    upstream, inverses = upstream.masked_fill(unused, 0), logs.neg().masked_fill_(unused, 0).exp_()
    direction = torch.addcmul(-upstream.sum(2, keepdim=True), upstream, inverses)
    direction = torch.nn.functional.pad(direction, (0, batch.potentials.shape[2] - logs.shape[2]))
    least = 1 / inverses.amax((1, 2)).double() if logs.shape[1] else logs.new_ones(len(logs))
    return _dual(batch, tier, Gradient(direction, None), least)


def log_slopes(batch: Batch, logs: Tensor, upstream: Tensor) -> Gradient:
    """See :meth:`Backend.log_slopes`. The derivative of a logarithm is that of the marginal, over the marginal."""
    return Gradient(*_by_tiers(_log_slopes, batch, first_tier(batch), logs, upstream))


def _spans(batch: Batch, tier: int, allowed: Tensor, restarts: Tensor, wanted: Tensor) -> Attempt:
    launch = Launch(batch, None, *TIERS[tier], direction=Gradient(allowed, None), restarts=restarts)
    logs = launch.value.new_zeros(wanted.shape)
    launch.run(sum_kernel, sums=Sums(spans=logs))
    failed = _none(batch)
    if launch.route.scaled:
        faint = wanted & (logs <= (launch.errors * _MARGINS[tier]).log()[:, None])
        failed = (faint.any(1) & launch.value.isfinite()) | launch.out_of_range()
    return [logs if launch.succeeded else logs.where(launch.value.isfinite()[:, None], launch.value[:, None])], failed


def span_prefixes(batch: Batch, allowed: Tensor, restarts: Tensor, wanted: Tensor) -> Tensor:
    """``[batch, time + 1]``: after each number of steps, the log-probability of allowed labels since the last restart.

    Args:
        allowed: ``[batch, time, labels]``, bool.
        restarts: ``[batch, time + 1]``, bool, by step.
        wanted: Likewise: the results that must be exact.
    """
    return _by_tiers(_spans, batch, first_tier(batch), allowed.to(batch.potentials.dtype), restarts, wanted)[0]
