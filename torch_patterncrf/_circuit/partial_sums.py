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
    """``[nodes]``: the first element that the node covers."""
    stop: Indices
    """``[nodes]``: one past the last element that the node covers."""
    first_half: Indices
    """``[nodes]``: the index of the node's left half on the level below, or ``NOTHING`` for a single element."""


def _split(start: Indices, stop: Indices, gap_cost: Indices) -> Indices:
    """``[intervals]``: where to split each interval in two. The gap of least cost wins, and then the most central.

    A gap keeps an eighth of the interval on either side, so that the depth of the tree stays logarithmic.
    """
    margin = np.maximum(1, (stop - start) // 8)
    counts = stop - start - 2 * margin + 1
    # The candidate gaps of all the intervals lie in one array, where those of each begin at its offset.
    offsets = np.cumsum(counts, dtype=np.int64) - counts
    gaps = np.arange(counts.sum(), dtype=np.int64) + np.repeat(start + margin - offsets, counts)
    off_centre = np.abs(2 * gaps - np.repeat(start + stop, counts))
    rank = gap_cost[gaps] * len(gap_cost) + off_centre
    winners = np.flatnonzero(rank == np.repeat(np.minimum.reduceat(rank, offsets), counts))
    chosen: Indices = gaps[winners[np.searchsorted(winners, offsets)]]
    return chosen


def _tree(gap_cost: Indices) -> list[_Level]:
    """The levels of the binary tree over the elements, from the root down."""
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
    """Build ``count`` sums, each over some intervals of ``n`` elements, from additions that they share.

    Args:
        leaves: ``[n]``: the slot of each element, which is below ``n``, or ``NOTHING`` for one that adds nothing.
        gap_cost: ``[n + 1]``: the tree splits before the elements where this is low.
        owner: ``[cuts]``: the sum that each cut belongs to.
        cuts: ``[cuts]``: the bounds of the intervals. Once sorted, a sum's cuts are starts and stops in turn.

    Returns:
        The ``[gates, 2]`` slots to add, where gate ``i`` fills slot ``n + i``, and the ``[count]`` slots of the sums.
    """
    levels, stride = _tree(gap_cost), len(gap_cost)
    keys = np.sort(np.append(owner * stride + cuts, count * stride))

    # Down: follow each sum into the nodes that have one of its cuts inside. A node without one lies wholly in the sum
    # if an odd number of cuts comes before it, and otherwise wholly outside.
    visits, sums, nodes = [], np.arange(count, dtype=np.int64), np.zeros(count, np.int64)
    for level in levels:
        before = np.searchsorted(keys, sums * stride + level.start[nodes], side="right")
        cut = keys[before] < sums * stride + level.stop[nodes]
        covered = np.where(before % 2 == 1, nodes, NOTHING)
        visits.append((covered.astype(np.int32), cut, nodes[cut].astype(np.int32)))  # 32 bits, to save memory.
        sums, nodes = (
            np.repeat(sums[cut], 2),
            (level.first_half[nodes[cut], None] + np.arange(2, dtype=np.int64)).ravel(),
        )

    # Up: add the two halves of each node, and of each sum's part of a node that it cuts. On the level last handled,
    # `wholes` is the slot of each node and `results` is the slot of each visit.
    gates, stops, next_slot = [], [], len(leaves)
    wholes: Indices = np.empty(0, np.int64)
    results = wholes
    for level, (covered, cut, cut_nodes) in zip(reversed(levels), reversed(visits), strict=True):
        inner = np.flatnonzero(level.first_half != NOTHING)
        halves = np.concatenate([wholes, results]).reshape(-1, 2)
        # NOTHING is negative, so where one half is empty the maximum is the other half, and no gate is needed.
        slots, both = halves.max(1), np.flatnonzero(halves.min(1) != NOTHING)
        pair_keys = halves[both] @ np.array([next_slot, 1], np.int64)
        _, first, which = np.unique(pair_keys, return_index=True, return_inverse=True)
        slots[both] = next_slot + which
        next_slot += len(first)
        gates.append(halves[both[first]])
        stops.append(level.stop[np.concatenate([inner, cut_nodes])[both[first]]])
        wholes = leaves[level.start]
        wholes[inner] = slots[: len(inner)]
        results = np.append(wholes, NOTHING)[covered]
        results[cut] = slots[len(inner) :]
    return _keep_used(gates, np.concatenate(stops), results, len(leaves))


def _keep_used(levels: list[Indices], stops: Indices, results: Indices, num_leaves: int) -> tuple[Indices, Indices]:
    """Drop the gates that no sum needs, and put the rest in depth-first order, which keeps their inputs in cache.

    Args:
        levels: The ``[gates, 2]`` inputs of each level's gates, from the deepest level up.
        stops: ``[gates]``: the ``stop`` of each gate's node. Sorting by it gives the depth-first order.
        results: ``[sums]``: the slot of each sum.

    Returns:
        The gates that are kept and the slot of each sum, both in the new numbering.
    """
    gates = np.concatenate(levels)
    used = np.zeros(num_leaves + len(gates) + 1, bool)  # The last item is what the index NOTHING finds.
    used[results] = True
    stop = len(used) - 1
    for level in reversed(levels):
        used[level[used[stop - len(level) : stop]]] = True
        stop -= len(level)
    kept = np.flatnonzero(used[num_leaves:-1])
    kept = kept[np.argsort(stops[kept], kind="stable")]
    new_slot = np.append(np.arange(len(used) - 1, dtype=np.int64), NOTHING)
    new_slot[num_leaves + kept] = num_leaves + np.arange(len(kept), dtype=np.int64)
    return new_slot[gates[kept]], new_slot[results]
