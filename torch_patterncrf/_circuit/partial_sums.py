"""Many sums over unions of intervals of one array, as two-input additions that they share wherever they can.

The array is split recursively into a binary tree. A sum restricted to a node of the tree is nothing, the node's
whole sum, or the sum of its restrictions to the node's two halves; equal additions are made once. Both passes handle
a whole level of the tree at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .trie import Indices

NOTHING = -1
"""The slot of an empty sum."""


class _Level(NamedTuple):
    """The nodes at one depth. Those that are split have their halves next to each other on the level below."""

    start: Indices
    stop: Indices
    first_half: Indices


def _split(start: Indices, stop: Indices, gap_cost: Indices) -> Indices:
    """The cheapest gap near the centre of each interval, far enough from its ends to keep the depth logarithmic."""
    margin = np.maximum(1, (stop - start) // 8)
    counts = stop - start - 2 * margin + 1
    offsets = np.cumsum(counts, dtype=np.int64) - counts
    gaps = np.arange(counts.sum(), dtype=np.int64) + np.repeat(start + margin - offsets, counts)
    off_centre = np.abs(2 * gaps - np.repeat(start + stop, counts))
    rank = gap_cost[gaps] * len(gap_cost) + off_centre
    winners = np.flatnonzero(rank == np.repeat(np.minimum.reduceat(rank, offsets), counts))
    chosen: Indices = gaps[winners[np.searchsorted(winners, offsets)]]
    return chosen


def _tree(gap_cost: Indices) -> list[_Level]:
    levels, start, stop = [], np.array([0], np.int64), np.array([len(gap_cost) - 1], np.int64)
    while True:
        inner = stop - start > 1
        levels.append(_Level(start, stop, np.where(inner, 2 * np.cumsum(inner, dtype=np.int64) - 2, NOTHING)))
        if not inner.any():
            return levels
        bounds = np.stack([start[inner], _split(start[inner], stop[inner], gap_cost), stop[inner]], 1)
        start, stop = bounds[:, :2].ravel(), bounds[:, 1:].ravel()


def share_sums(
    leaves: Indices, gap_cost: Indices, owner: Indices, cuts: Indices, count: int
) -> tuple[Indices, Indices]:
    """Build ``count`` sums.

    Args:
        leaves: ``[n]``: the slot of each element, below ``n``, or ``NOTHING``.
        gap_cost: ``[n + 1]``: the tree splits before the elements where this is low.
        owner: The sum that each cut belongs to.
        cuts: A sum's cuts, once sorted, are the starts and stops of its intervals in turn.

    Returns:
        ``[gates, 2]`` slots to add, where gate ``i`` fills slot ``n + i``; and the slot of each sum.
    """
    levels, stride = _tree(gap_cost), len(gap_cost)
    keys = np.sort(np.append(owner * stride + cuts, count * stride))

    # Down: follow each sum into the nodes that it cuts through.
    visits, sums, nodes = [], np.arange(count, dtype=np.int64), np.zeros(count, np.int64)
    for level in levels:
        before = np.searchsorted(keys, sums * stride + level.start[nodes], side="right")
        cut = keys[before] < sums * stride + level.stop[nodes]
        visits.append((np.where(before % 2 == 1, nodes, NOTHING).astype(np.int32), cut, nodes[cut].astype(np.int32)))
        sums, nodes = (
            np.repeat(sums[cut], 2),
            (level.first_half[nodes[cut], None] + np.arange(2, dtype=np.int64)).ravel(),
        )

    # Up: add the halves, of the whole nodes and of the cut ones alike.
    gates, places, next_slot = [], [], len(leaves)
    wholes: Indices = np.empty(0, np.int64)
    results = wholes
    for level, (covered, cut, cut_nodes) in zip(reversed(levels), reversed(visits), strict=True):
        inner = np.flatnonzero(level.first_half != NOTHING)
        halves = np.concatenate([wholes, results]).reshape(-1, 2)
        slots, both = halves.max(1), np.flatnonzero(halves.min(1) != NOTHING)
        pair_keys = halves[both] @ np.array([next_slot, 1], np.int64)
        _, first, which = np.unique(pair_keys, return_index=True, return_inverse=True)
        slots[both] = next_slot + which
        next_slot += len(first)
        gates.append(halves[both[first]])
        places.append(level.stop[np.concatenate([inner, cut_nodes])[both[first]]])
        wholes = leaves[level.start]
        wholes[inner] = slots[: len(inner)]
        results = np.append(wholes, NOTHING)[covered]
        results[cut] = slots[len(inner) :]
    return _keep_used(gates, np.concatenate(places), results, len(leaves))


def _keep_used(levels: list[Indices], places: Indices, results: Indices, num_leaves: int) -> tuple[Indices, Indices]:
    """Drop the gates that no sum needs, and put the rest in depth-first order, which keeps their inputs in cache."""
    gates = np.concatenate(levels)
    used = np.zeros(num_leaves + len(gates) + 1, bool)
    used[results] = True
    stop = len(used) - 1
    for level in reversed(levels):
        used[level[used[stop - len(level) : stop]]] = True
        stop -= len(level)
    kept = np.flatnonzero(used[num_leaves:-1])
    kept = kept[np.argsort(places[kept], kind="stable")]
    new_slot = np.append(np.arange(len(used) - 1, dtype=np.int64), NOTHING)
    new_slot[num_leaves + kept] = num_leaves + np.arange(len(kept), dtype=np.int64)
    return new_slot[gates[kept]], new_slot[results]
