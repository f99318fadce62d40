"""The paper's suffix trees G[Pi_s] as arrays, for the tables that the algorithms prepare once per pattern set."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._circuit import ROOT, Indices, Trie, tree_rounds


class SubsetTree(NamedTuple):
    """The suffix tree of some of the prefixes, its *members*. Member 0 is the empty word."""

    nodes: Indices
    """``[members]``: each member's node in the trie, in increasing order."""
    link: Indices
    """``[members]``: each member's parent in the tree, which is the longest member that is a proper suffix of it."""
    nearest: Indices
    """``[nodes]``: the longest member that ends each node of the trie."""


def subset_tree(trie: Trie, chosen: Any) -> SubsetTree:
    """Return the suffix tree of the empty word and the nodes that ``chosen``, any NumPy index, selects."""
    member = np.zeros(len(trie), bool)
    member[ROOT] = member[chosen] = True
    nodes = np.flatnonzero(member)
    nearest = np.searchsorted(nodes, trie.longest_suffix(member))
    return SubsetTree(nodes, nearest[trie.link[nodes]], nearest)


def proper_prefixes(trie: Trie) -> SubsetTree:
    """Return the suffix tree of the proper prefixes, which are the set Pi of Algorithms 4 and 5."""
    return subset_tree(trie, trie.parent)


def subtree_spans(link: Indices) -> tuple[Indices, Indices]:
    """Number the nodes of a tree depth-first, so that each subtree is a range of numbers.

    Args:
        link: ``[nodes]``: each node's parent, which comes before it.

    Returns:
        The ``[nodes]`` number of each node, and the ``[nodes]`` number one past the last in its subtree.
    """
    above, size = link.tolist(), [1] * len(link)
    for node in range(len(link) - 1, ROOT, -1):
        size[above[node]] += size[node]
    start, free = [0], [1]
    for node in range(1, len(link)):
        start.append(free[above[node]])
        free[above[node]] += size[node]
        free.append(start[node] + 1)
    return np.array(start, np.int64), np.add(start, size, dtype=np.int64)


def longest_matches(trie: Trie, tree: SubsetTree) -> Indices:
    """Return, as ``[members, labels]``, the longest prefix that ends each member followed by each label.

    The paper writes this as beta^a. The tree must hold every proper prefix.
    """
    matches = np.zeros((len(tree.nodes), int((trie.length == 1).sum())), np.int64)
    matches[tree.nearest[trie.parent[1:]], trie.symbol[1:]] = np.arange(1, len(trie), dtype=np.int64)
    for member, suffix in enumerate(tree.link.tolist()):
        np.maximum(matches[member], matches[suffix], out=matches[member])  # A longer node has a larger number.
    return matches


def inhabited(trie: Trie) -> NDArray[np.bool_]:
    """Return, as ``[steps, nodes]``, whether each prefix is the longest that ends some labelling of 1, 2, ... steps.

    The last row holds for all later steps. The method is Algorithm 1 with a message of 1 for each such prefix. Its sums
    are then small integers, so its subtraction is exact.
    """
    size, rounds = len(trie), tree_rounds(trie.link)
    rows = [np.arange(size, dtype=np.int64) == ROOT]
    while len(rows) < 2 or not np.array_equal(rows[-1], rows[-2]):
        ending = rows[-1].astype(np.float64)
        for descendants, ancestors in rounds:
            ending = ending + np.bincount(ancestors, ending[descendants], size)
        before = ending[trie.parent]
        rows.append((before > np.bincount(trie.link[1:], before[1:], size)) & ~rows[0])
    return np.stack(rows[1:])
