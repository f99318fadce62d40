"""Arithmetic on logarithms, with derivatives of every order that stay finite at ``-inf``."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .modes import has_values

_MODERATE = 32
"""The magnitude below which a score counts as small."""


def finite_or_zero(values: Tensor) -> Tensor:
    """Return the values detached and with 0 for ``-inf``. They are then safe to subtract: ``-inf - -inf`` is NaN."""
    return values.detach().masked_fill(values == -math.inf, 0)


def common_offset(scores: Tensor) -> Tensor:
    """Return the offset that the scores along the last dimension have in common, as a detached ``[..., 1]`` tensor.

    The offset is the point closest to 0 in the range of the scores above ``-inf``, or 0 if that is not finite.
    Subtracting it makes no score larger in magnitude, so unlike subtracting the maximum it costs no digits.
    """
    scores = scores.detach()
    lowest = scores.masked_fill(scores == -math.inf, math.inf).amin(-1, keepdim=True)
    offset = lowest.clamp(min=0) + scores.amax(-1, keepdim=True).clamp(max=0)
    return offset.where(offset.isfinite(), 0)


def is_moderate(scores: Tensor) -> bool:
    """Whether all scores are known to be finite and small, so that a caller can skip its care for extreme ones.

    The answer is false wherever looking would wait for a device or be missing from a traced graph.
    """
    if not (scores.is_cpu and has_values(scores) and scores.numel()) or torch.jit.is_tracing():
        return False
    lowest, highest = scores.detach().aminmax()
    return lowest.item() > -_MODERATE and highest.item() < _MODERATE


def safe_log(values: Tensor) -> Tensor:
    """Return the logarithm of the values, with a derivative of 0 instead of infinity where a value is 0."""
    empty = values == 0
    return values.masked_fill(empty, 1).log().masked_fill(empty, -math.inf)


def log_sum(values: Tensor, dim: int) -> Tensor:
    """Compute ``torch.logsumexp`` with a gradient of 0 where every term is ``-inf``. Torch's own is NaN there."""
    peak = finite_or_zero(values.amax(dim, keepdim=True))
    return safe_log((values - peak).exp().sum(dim)) + peak.squeeze(dim)


def log_index_add(base: Tensor, index: Tensor, terms: Tensor) -> Tensor:
    """Compute ``base.index_add(-1, index, terms)`` where the inputs and the result are logarithms.

    Args:
        base: ``[..., sums]``.
        index: ``[terms]``: the sum that each term is added to.
        terms: ``[..., terms]``.
    """
    peak = finite_or_zero(base.detach().scatter_reduce(-1, index.expand_as(terms), terms.detach(), "amax"))
    shares = (terms - peak.index_select(-1, index)).exp()
    return safe_log((base - peak).exp().index_add(-1, index, shares)) + peak


def at_least_zero(values: Tensor) -> Tensor:
    """Raise to 0 the values that rounding took below it. Unlike ``clamp``, this keeps their gradient."""
    return values - torch.where(values < 0, values.detach(), 0)
