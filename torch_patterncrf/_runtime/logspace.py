"""Sums of log-values whose derivatives of every order stay finite at ``-inf``."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .modes import has_values

_MODERATE = 32


def finite_or_zero(values: Tensor) -> Tensor:
    """A constant that is safe to subtract: ``-inf - -inf`` would be NaN."""
    return values.detach().masked_fill(values == -math.inf, 0)


def common_offset(scores: Tensor) -> Tensor:
    """What all finite scores along the last dimension have in common: the point of their range closest to 0.

    Subtracting it makes none of them larger, so unlike subtracting the maximum it costs no digits.
    """
    scores = scores.detach()
    lowest = scores.masked_fill(scores == -math.inf, math.inf).amin(-1, keepdim=True)
    offset = lowest.clamp(min=0) + scores.amax(-1, keepdim=True).clamp(max=0)
    return offset.where(offset.isfinite(), 0)


def is_moderate(scores: Tensor) -> bool:
    """True only if all are finite and small, and one quick look without a wait can tell. Then they need no care."""
    if not (scores.is_cpu and has_values(scores) and scores.numel()) or torch.jit.is_tracing():
        return False
    lowest, highest = scores.detach().aminmax()
    return lowest.item() > -_MODERATE and highest.item() < _MODERATE


def safe_log(values: Tensor) -> Tensor:
    """The logarithm, with derivative 0 instead of infinity at 0."""
    empty = values == 0
    return values.masked_fill(empty, 1).log().masked_fill(empty, -math.inf)


def log_sum(values: Tensor, dim: int) -> Tensor:
    """``torch.logsumexp``, whose own gradient is NaN where every term is ``-inf``."""
    peak = finite_or_zero(values.amax(dim, keepdim=True))
    return safe_log((values - peak).exp().sum(dim)) + peak.squeeze(dim)


def log_index_add(base: Tensor, index: Tensor, terms: Tensor) -> Tensor:
    """``base.index_add(-1, index, terms)`` on log-values."""
    peak = finite_or_zero(base.detach().scatter_reduce(-1, index.expand_as(terms), terms.detach(), "amax"))
    shares = (terms - peak.index_select(-1, index)).exp()
    return safe_log((base - peak).exp().index_add(-1, index, shares)) + peak


def at_least_zero(values: Tensor) -> Tensor:
    """Lift what rounding took below zero, and keep the gradient, which is right."""
    return values - torch.where(values < 0, values.detach(), 0)
