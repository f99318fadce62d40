"""Commutative semirings for :func:`torch_patterncrf.algorithms.semiring_sum`."""

from __future__ import annotations

import math
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from ._runtime import finite_or_zero, safe_log

__all__ = ["COUNT", "LOG", "MAX", "Semiring"]


@runtime_checkable
class Semiring(Protocol):
    """Any object with these six members is a semiring; it need not inherit from this class.

    An element is a scalar, or a tensor of one fixed shape that takes up the last dimensions. The operations work
    element by element on two tensors of equal shape, and leave them unchanged.
    """

    @property
    def zero(self) -> Any:
        """The identity of :meth:`add`, as a number, a list or a tensor. Any product with it is zero."""

    @property
    def one(self) -> Any:
        """The identity of :meth:`multiply`, as a number, a list or a tensor."""

    @property
    def idempotent(self) -> bool:
        """Whether ``add(a, a)`` is ``a``, which lets Algorithm 5 sum over intervals that overlap."""

    def from_scores(self, scores: Tensor) -> Tensor:
        """Return the element for each score, which is finite or ``-inf``. The paper calls these elements c.

        The result has the shape of ``scores``, followed by the shape of an element.
        """

    def add(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the sum of two elements, which combines alternative labellings."""

    def multiply(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the product of two elements, which combines the patterns of one labelling."""


class _Log:
    """Sums and products of non-negative numbers, which are held as their logarithms."""

    zero, one, idempotent = -math.inf, 0.0, False

    def from_scores(self, scores: Tensor) -> Tensor:
        return scores

    def add(self, left: Tensor, right: Tensor) -> Tensor:
        # Not torch.logaddexp, whose derivatives are NaN at -inf.
        peak = finite_or_zero(torch.maximum(left.detach(), right.detach()))
        return safe_log((left - peak).exp() + (right - peak).exp()) + peak

    def multiply(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def __repr__(self) -> str:
        return "semirings.LOG"


class _Max:
    """Scores, with the maximum as their sum and ordinary addition as their product."""

    zero, one, idempotent = -math.inf, 0.0, True

    def from_scores(self, scores: Tensor) -> Tensor:
        return scores

    def add(self, left: Tensor, right: Tensor) -> Tensor:
        # Not torch.maximum, which splits the gradient between ties: this way it marks one labelling.
        return left.where(left > right, right)

    def multiply(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def __repr__(self) -> str:
        return "semirings.MAX"


class _Count:
    """Ordinary arithmetic, in which a score counts as 1 unless it is ``-inf``."""

    zero, one, idempotent = 0.0, 1.0, False

    def from_scores(self, scores: Tensor) -> Tensor:
        return (scores > -math.inf).to(scores.dtype)

    def add(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def multiply(self, left: Tensor, right: Tensor) -> Tensor:
        # A count may have overflowed to inf, and inf * 0 is NaN.
        return (left * right).masked_fill((left == 0) | (right == 0), 0)

    def __repr__(self) -> str:
        return "semirings.COUNT"


LOG: Semiring = _Log()
"""The semiring in which the sum over all labellings is log Z. The gradient of that sum is the marginals."""

MAX: Semiring = _Max()
"""The semiring in which the sum is the best score. Its gradient is 1 at the patterns of one best labelling."""

COUNT: Semiring = _Count()
"""The semiring in which the sum is the number of labellings whose score is not ``-inf``, in floating point."""
