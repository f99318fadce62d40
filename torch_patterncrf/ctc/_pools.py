"""Reduces the logits of a whole vocabulary to one score for each *pool*: the labels that the rules treat alike.

This is the only pass over the logits. What follows it costs as much as the rules, however large the vocabulary is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._models import Model, pooling, text_rules
from .._runtime import finite_or_zero, has_values, on_device, safe_log


class Pools(NamedTuple):
    """Which labels each pool has: arrays, or tensors after :func:`pools_on`. The pools are numbered by their size."""

    of_label: Any
    """``[labels]``: the pool of each label."""
    members: Any
    """``[labels]``: the labels of pool 0, then those of pool 1, and so on."""
    first: Any
    """``[pools]``: where each pool begins in ``members``."""
    twinned: Any
    """The pools that have a twin."""
    twin_of_label: Any
    """``[labels]``: the pooled model's label for the twin, or for the pool if it has none."""
    opens: Any
    """As in ``Pooling``."""
    silent: tuple[int, ...]
    """The labels that spell nothing."""
    shapes: list[tuple[int, int]]
    """For each size that occurs, the number of pools that have it, and the size."""
    blank_member: int
    """The index of the blank in ``members``."""

    def _ordered(self, logits: Tensor) -> Tensor:
        """A copy of the logits with their labels in the order of ``members``."""
        return logits.gather(2, self.members.expand_as(logits))

    def _by_size(self, ordered: Tensor) -> list[Tensor]:
        """Logits in the order of ``members`` as one ``[batch, frames, pools, size]`` view for each size."""
        parts = ordered.split([count * size for count, size in self.shapes], 2)
        return [part.unflatten(2, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def with_twins(self, scores: Tensor) -> Tensor:
        """From ``[batch, frames, pools]`` scores to those of the pooled model's labels."""
        return torch.cat([scores, scores.index_select(2, self.twinned)], 2) if len(self.twinned) else scores

    def pooled(self, labels: Tensor) -> Tensor:
        """The pooled model's labels for ``[batch, frames]`` ones that do not repeat: the twin before a space."""
        if not len(self.twinned):
            return self.of_label[labels]
        opens, frames = pad(self.opens[labels][:, 1:], (0, 1)), torch.arange(labels.shape[1], device=labels.device)
        spelling = frames.where(opens >= 0, len(frames)).flip(1).cummin(1).values.flip(1)
        return self.twin_of_label[labels].where(opens.gather(1, spelling) == 1, self.of_label[labels])

    def sums(self, logits: Tensor) -> Tensor:
        """``[batch, frames, pools]``: the log-sum of each pool's logits, in float64 so that no digit is lost."""
        return torch.cat([_log_sum(part) for part in self._by_size(self._ordered(logits))], 2)

    def best(self, logits: Tensor, blank_penalty: float) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The highest logit of each pool once the blank has been penalised, as ``[batch, frames, pools]``.

        The second result maps ``[batch, frames]`` labels of the pooled model to the labels that have those logits.
        """
        ordered = self._ordered(logits)
        if blank_penalty:
            ordered[..., self.blank_member] -= blank_penalty
        parts = self._by_size(ordered)
        # The pools of one label come first. They are most of a small vocabulary, and need no search.
        values = [parts.pop(0)[..., 0]] if self.shapes[0][1] == 1 else []
        num_single = values[0].shape[2] if values else 0
        maxima = [part.max(3) for part in parts]
        ranks = torch.cat([self.first.new_zeros(*logits.shape[:2], 1), *(rank for _, rank in maxima)], 2)

        def labels_of(pools: Tensor) -> Tensor:
            if len(self.twinned):
                pools = torch.cat([torch.arange(len(self.first), device=pools.device), self.twinned])[pools]
            rank = ranks.gather(2, (pools[..., None] - (num_single - 1)).clamp_(min=0))
            return self.members.take(self.first.take(pools) + rank[..., 0])

        return torch.cat([*values, *(value for value, _ in maxima)], 2), labels_of


def _log_sum(part: Tensor) -> Tensor:
    if part.shape[3] == 1:
        return part[..., 0].double()
    peak = finite_or_zero(part.amax(3))
    return safe_log((part - peak[..., None]).exp().sum(3)).double() + peak


def _pools(model: Model) -> Pools:
    (_, pool, twinned, opens), rules = pooling(model), text_rules(model)
    sizes = np.bincount(pool).astype(np.int64)
    distinct, counts = np.unique(sizes, return_counts=True)
    shapes = list(zip(counts.tolist(), distinct.tolist(), strict=True))
    members = np.argsort(pool, kind="stable").astype(np.int64)
    twin = np.arange(len(sizes), dtype=np.int64)
    twin[twinned] = len(sizes) + np.arange(len(twinned), dtype=np.int64)
    silent, blank_member = tuple(np.flatnonzero(opens < 0).tolist()), members.tolist().index(rules.blank)
    return Pools(pool, members, np.cumsum(sizes) - sizes, twinned, twin[pool], opens, silent, shapes, blank_member)


def pools_on(model: Model, logits: Tensor) -> Pools:
    """The pools of a model, on the device of the logits."""
    if has_values(logits):
        return on_device(model, _pools, logits)
    # Under a tracer or a transform, ``on_device`` would give tensors without these values.
    *arrays, silent, shapes, blank_member = model.table(_pools)
    return Pools._make(
        [*(torch.as_tensor(array, device=logits.device) for array in arrays), silent, shapes, blank_member]
    )
