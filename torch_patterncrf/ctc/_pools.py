"""Reduces the logits of a whole vocabulary to one score for each *pool*: the labels that the rules treat alike.

This is the only pass over the logits. What follows it costs as much as the rules, however large the vocabulary is.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._circuit import TextStructure
from .._runtime.logspace import finite_or_zero, safe_log


class Pools(NamedTuple):
    """Which labels each pool has: arrays, or tensors after :func:`pools_on`. The pools are numbered by their size."""

    of_label: Any
    """``[labels]``: the pool of each label."""
    members: Any
    """``[labels]``: the labels of pool 0, then those of pool 1, and so on."""
    first: Any
    """``[pools]``: where each pool begins in ``members``."""
    shapes: list[tuple[int, int]]
    """For each size that occurs, the number of pools that have it, and the size."""

    def _by_size(self, logits: Tensor) -> list[Tensor]:
        """Regroup ``[batch, frames, labels]`` logits as one ``[batch, frames, pools, size]`` tensor for each size."""
        ordered = logits.gather(2, self.members.expand_as(logits))
        parts = ordered.split([count * size for count, size in self.shapes], 2)
        return [part.unflatten(2, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def sums(self, logits: Tensor) -> Tensor:
        """``[batch, frames, pools]``: the log-sum of each pool's logits, in float64 so that no digit is lost."""
        return torch.cat([_log_sum(part) for part in self._by_size(logits)], 2)

    def best(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The highest logit of each pool, and the label that has it: both ``[batch, frames, pools]``."""
        values, ranks = zip(*(part.max(3) for part in self._by_size(logits)), strict=True)
        return torch.cat(values, 2), self.members[self.first + torch.cat(ranks, 2)]


def _log_sum(part: Tensor) -> Tensor:
    if part.shape[3] == 1:
        return part[..., 0].double()
    peak = finite_or_zero(part.amax(3))
    return safe_log((part - peak[..., None]).exp().sum(3)).double() + peak


def _pools(structure: TextStructure) -> Pools:
    pool = structure.label_pool
    sizes = np.bincount(pool).astype(np.int64)
    distinct, counts = np.unique(sizes, return_counts=True)
    shapes = list(zip(counts.tolist(), distinct.tolist(), strict=True))
    return Pools(pool, np.argsort(pool, kind="stable").astype(np.int64), np.cumsum(sizes) - sizes, shapes)


def pools_on(structure: TextStructure, logits: Tensor) -> Pools:
    """The pools of a structure, on the device of the logits."""
    *arrays, shapes = structure.table(_pools)
    return Pools._make([*(torch.as_tensor(array, device=logits.device) for array in arrays), shapes])
