"""Alias tables for many discrete distributions at once, laid end to end.

A distribution over N items gets N buckets of equal capacity. Bucket ``i`` holds item ``i`` up to a threshold and one
other item above it, so a draw is one uniform bucket and one comparison. Vose's method fills the buckets by letting
the items with a surplus top up those with a deficit, in order. Running sums say where that sweep stands at every
item, so all buckets are filled together.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.logspace import finite_or_zero


class Groups(NamedTuple):
    """Which items make up each distribution."""

    group: Tensor
    """``[items]``, sorted."""
    first: Tensor
    """``[groups]``: the index of each group's first item."""
    size: Tensor
    """``[groups]``."""


class AliasTables(NamedTuple):
    capacity: int
    threshold: Tensor
    """``[batch, items]``: the part of each bucket's capacity that its own item takes."""
    alias: Tensor
    """``[batch, items]``: the item that takes the rest."""


def _whole_masses(groups: Groups, logits: Tensor, capacity: int) -> Tensor:
    """Integers that fill the buckets of each group exactly, so that no rounding lets the sweep leave a group."""
    group = groups.group.expand_as(logits)

    def by_group(values: Tensor, reduction: str) -> Tensor:
        reduced = values.new_zeros(len(values), len(groups.size))
        return reduced.scatter_reduce(1, group, values, reduction, include_self=False).gather(1, group)

    peak = by_group(logits, "amax")
    # A group with no mass is never drawn from, and is left uniform.
    weights = (logits - finite_or_zero(peak)).exp().masked_fill(peak == -math.inf, 1)
    room = groups.size[groups.group] * capacity
    masses = (weights / by_group(weights, "sum") * room).long()
    items = torch.arange(logits.shape[1], device=logits.device)
    likeliest = items == by_group(items.where(logits == peak, -1), "amax")
    return masses + (room - by_group(masses, "sum")) * likeliest


def alias_tables(groups: Groups, logits: Tensor) -> AliasTables:
    """The tables for ``[batch, items]`` logits, which are finite or ``-inf``."""
    capacity = 2 ** (62 - max(logits.shape[1].bit_length(), 12))
    masses = _whole_masses(groups, logits, capacity)
    deficit = (capacity - masses).clamp(min=0)
    needed, offered = deficit.cumsum(1), (masses - capacity).clamp(min=0).cumsum(1)
    last = logits.shape[1] - 1

    # The giver whose surplus runs out within a deficit still covers all of it, and the next giver repays it.
    overdrawn = needed.gather(1, torch.searchsorted(needed, offered).clamp(max=last)) - offered
    threshold = torch.where(masses > capacity, capacity - overdrawn, masses)
    alias = torch.searchsorted(offered, torch.where(masses > capacity, offered, needed - deficit), right=True)
    return AliasTables(capacity, threshold, alias.clamp(max=last))


def draw(groups: Groups, tables: AliasTables, group: Tensor, generator: torch.Generator | None) -> Tensor:
    """One item from each of the ``[batch, samples]`` groups, in O(1) each. An empty group gives any item."""
    bucket, height = torch.randint(2**62, (2, *group.shape), generator=generator, device=group.device)
    bucket = (groups.first[group] + bucket % groups.size[group].clamp(min=1)).clamp(max=len(groups.group) - 1)
    return bucket.where(height % tables.capacity < tables.threshold.gather(1, bucket), tables.alias.gather(1, bucket))
