"""The cross-check of autograd's marginals against Algorithm 3, for users' own tests."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TypeAlias

import torch
from torch import Tensor

from ..._inputs import Batch, check_rows, pack
from ..._language import PatternLike, PatternSet
from .._marginals import batch_marginals
from .._ring import batch_log_partition
from .plain import user_batch

LogPartition: TypeAlias = Callable[[Tensor, Tensor | None], Tensor]

_TOLERANCE = {torch.float64: 1e-7, torch.float32: 1e-4}


def _autograd_marginals(batch: Batch, log_partition: LogPartition | None) -> Tensor:
    """Return the gradient of log Z by the potentials, from the given function or else from Algorithm 1."""
    with torch.inference_mode(False), torch.enable_grad():
        # Clones, since autograd refuses the tensors of inference mode.
        potentials = batch.potentials.detach().clone().requires_grad_()
        mask = None if batch.mask is None else batch.mask.clone()
        if log_partition is None:
            log_z = batch_log_partition(batch._replace(potentials=potentials, mask=mask))
        else:
            log_z = log_partition(potentials, mask)
        if not isinstance(log_z, Tensor) or log_z.shape != potentials.shape[:1] or not log_z.requires_grad:
            raise ValueError(
                f"log_partition must return a differentiable tensor of shape {tuple(potentials.shape[:1])} [batch], "
                f"got {log_z!r:.200}"
            )
        return torch.autograd.grad(log_z.sum(), potentials, materialize_grads=True)[0]


def check_marginals(
    patterns: PatternSet,
    potentials: Tensor,
    mask: Tensor | None = None,
    *,
    log_partition: LogPartition | None = None,
    weight: Tensor | None = None,
    forbidden: Iterable[PatternLike] = (),
    tolerance: float | None = None,
) -> float:
    """Compare the gradient of log Z with the marginals of Algorithm 3, and return the largest difference.

    Args:
        potentials: ``[batch, time, patterns]``, or ``[batch, time, labels]``. The latter is checked as it is, and
            again with a column of zeros for each longer pattern.
        mask: ``[batch, time]``; true keeps a position.
        log_partition: The function ``(potentials, mask) -> [batch]`` to differentiate, such as a layer's
            ``log_partition``. The default is Algorithm 1.
        weight: ``[patterns]``, added at every position: the layer's ``weight``.
        forbidden: The layer's forbidden patterns.
        tolerance: The largest difference to accept. By default 1e-7 in float64 and 1e-4 otherwise.

    Raises:
        AssertionError: The marginals differ by more than the tolerance. The message names the worst row, position and
            pattern.
        ValueError: A row reads NaN or ``+inf``, so that there is nothing to compare.
    """
    batch = user_batch(patterns, potentials, mask, weight, forbidden)
    batch = batch._replace(weight=None if batch.weight is None else batch.weight.detach())
    if tolerance is None:
        tolerance = _TOLERANCE[batch.potentials.dtype]
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be at least 0, got {tolerance!r}")
    check_rows(torch.where(pack(batch).broken, math.nan, 0.0), "check")
    explicit, largest = batch_marginals(batch), 0.0
    if not explicit.numel():
        return largest

    variants = [batch] if batch.potentials.shape == explicit.shape else [batch, batch.widened()]
    for variant in variants:
        gradient = _autograd_marginals(variant, log_partition)
        difference = (gradient - explicit[..., : gradient.shape[2]]).abs()
        # argmax takes a NaN for the largest, and a NaN fails the comparison.
        row, position, column = worst = tuple(map(int, torch.unravel_index(difference.argmax(), difference.shape)))
        if not difference[worst] <= tolerance:
            raise AssertionError(
                f"marginals differ by {difference[worst]:.3g}, more than {tolerance:g}, at row {row}, position "
                f"{position}, pattern {column} ({patterns.describe(column)}): autograd gives {gradient[worst]:.10g} "
                f"and Algorithm 3 gives {explicit[worst]:.10g}"
            )
        largest = max(largest, float(difference[worst]))
    return largest
