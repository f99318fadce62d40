"""Alias tables for many discrete distributions at once, laid end to end.

A distribution over N items gets N buckets of equal capacity. Bucket ``i`` holds item ``i`` up to a threshold and one
other item above it, so a draw is one uniform bucket and one comparison. Vose's method fills the buckets by letting
the items with a surplus top up those with a deficit, in order. Running sums of the surpluses and the deficits say
who tops up whom, so here all buckets are filled together.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime import finite_or_zero


class Distributions(NamedTuple):
    """Says which items make up each distribution. The items of one distribution are consecutive."""

    owner: Tensor
    """``[items]``, ascending: the distribution that each item belongs to."""
    first: Tensor
    """``[distributions]``: the index of each distribution's first item."""
    size: Tensor
    """``[distributions]``: each distribution's number of items."""


class AliasTables(NamedTuple):
    """The buckets of all distributions, for each row. Bucket ``i`` belongs to the same distribution as item ``i``."""

    capacity: int
    """The mass that every bucket holds, as an integer."""
    threshold: Tensor
    """``[batch, items]``: the part of each bucket's capacity that its own item takes."""
    alias: Tensor
    """``[batch, items]``: the item that takes the rest."""


def _whole_masses(distributions: Distributions, logits: Tensor, capacity: int) -> Tensor:
    """Turn ``[batch, items]`` logits into integer masses that fill each distribution's buckets exactly.

    The running sums pass through all distributions, so any rounding would let an item top up a bucket of the next
    distribution. What rounding leaves over goes to the likeliest item.
    """
    owner = distributions.owner.expand_as(logits)

    def by_owner(values: Tensor, reduction: str) -> Tensor:
        """Reduce ``[batch, items]`` values over each distribution, and give the result to each of its items."""
        reduced = values.new_zeros(len(values), len(distributions.size))
        return reduced.scatter_reduce(1, owner, values, reduction, include_self=False).gather(1, owner)

    peak = by_owner(logits, "amax")
    # A distribution with no mass is never drawn from, and is left uniform.
    weights = (logits - finite_or_zero(peak)).exp().masked_fill(peak == -math.inf, 1)
    room = distributions.size[distributions.owner] * capacity
    masses = (weights / by_owner(weights, "sum") * room).long()
    items = torch.arange(logits.shape[1], device=logits.device)
    likeliest = items == by_owner(items.where(logits == peak, -1), "amax")
    return masses + (room - by_owner(masses, "sum")) * likeliest


def alias_tables(distributions: Distributions, logits: Tensor) -> AliasTables:
    """Build the alias tables for ``[batch, items]`` logits, which are finite or ``-inf``."""
    # The masses of all items together must fit into int64.
    capacity = 2 ** (62 - max(logits.shape[1].bit_length(), 12))
    masses = _whole_masses(distributions, logits, capacity)
    deficit = (capacity - masses).clamp(min=0)
    needed, offered = deficit.cumsum(1), (masses - capacity).clamp(min=0).cumsum(1)
    last = logits.shape[1] - 1

    # The giver whose surplus runs out within a deficit still covers all of it, and the next giver repays it.
    overdrawn = needed.gather(1, torch.searchsorted(needed, offered).clamp(max=last)) - offered
    threshold = torch.where(masses > capacity, capacity - overdrawn, masses)
    alias = torch.searchsorted(offered, torch.where(masses > capacity, offered, needed - deficit), right=True)
    return AliasTables(capacity, threshold, alias.clamp(max=last))


def draw(distributions: Distributions, tables: AliasTables, owner: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw one item from each of the distributions that the ``[batch, samples]`` tensor ``owner`` names, in O(1) each.

    An empty distribution gives an arbitrary item.
    """
    bucket, height = torch.randint(2**62, (2, *owner.shape), generator=generator, device=owner.device)
    bucket = distributions.first[owner] + bucket % distributions.size[owner].clamp(min=1)
    bucket = bucket.clamp(max=len(distributions.owner) - 1)
    return bucket.where(height % tables.capacity < tables.threshold.gather(1, bucket), tables.alias.gather(1, bucket))
