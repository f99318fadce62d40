"""The paper's suffix trees G[Pi_s] as arrays, for the tables that the algorithms prepare once per pattern set."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._circuit.trie import ROOT, Indices, Trie, tree_rounds


class SubsetTree(NamedTuple):
    """The suffix tree of some of the prefixes, its *members*. Member 0 is the empty word."""

    nodes: Indices
    """``[members]``: each one's node in the trie, in increasing order."""
    link: Indices
    """``[members]``: each one's longest proper suffix among them."""
    nearest: Indices
    """``[nodes]``: the longest member that ends each node of the trie."""


def subset_tree(trie: Trie, chosen: Any) -> SubsetTree:
    """The tree of the empty word and the nodes that the index ``chosen`` selects."""
    member = np.zeros(len(trie), bool)
    member[ROOT] = member[chosen] = True
    nodes = np.flatnonzero(member)
    nearest = np.searchsorted(nodes, trie.longest_suffix(member))
    return SubsetTree(nodes, nearest[trie.link[nodes]], nearest)


def proper_prefixes(trie: Trie) -> SubsetTree:
    """The set Pi of Algorithms 4 and 5."""
    return subset_tree(trie, trie.parent)


def subtree_spans(link: Indices) -> tuple[Indices, Indices]:
    """Number the nodes depth-first: the subtree of a node is then the places from its ``start`` up to its ``stop``."""
    above, size = link.tolist(), [1] * len(link)
    for node in range(len(link) - 1, ROOT, -1):
        size[above[node]] += size[node]
    start, free = [0], [1]
    for node in range(1, len(link)):
        start.append(free[above[node]])
        free[above[node]] += size[node]
        free.append(start[node] + 1)
    return np.array(start, np.int64), np.add(start, size)


def longest_matches(trie: Trie, tree: SubsetTree) -> Indices:
    """``[members, labels]``: the longest prefix that ends each member followed by each label (the paper's beta^a).

    The tree must hold every proper prefix.
    """
    matches = np.zeros((len(tree.nodes), int((trie.length == 1).sum())), np.int64)
    matches[tree.nearest[trie.parent[1:]], trie.symbol[1:]] = np.arange(1, len(trie))
    for member, suffix in enumerate(tree.link.tolist()):
        np.maximum(matches[member], matches[suffix], out=matches[member])  # A longer node has a larger number.
    return matches


def inhabited(trie: Trie) -> NDArray[np.bool_]:
    """``[steps, nodes]``: whether a prefix is the longest that ends some labelling of 1, 2, ... steps.

    This is Algorithm 1 on counts of such prefixes, where it is exact. The last row holds for all later steps.
    """
    size, rounds = len(trie), tree_rounds(trie.link)
    rows = [np.arange(size) == ROOT]
    while len(rows) < 2 or not np.array_equal(rows[-1], rows[-2]):
        ending = rows[-1].astype(np.float64)
        for descendants, ancestors in rounds:
            ending = ending + np.bincount(ancestors, ending[descendants], size)
        before = ending[trie.parent]
        rows.append((before > np.bincount(trie.link[1:], before[1:], size)) & ~rows[0])
    return np.stack(rows[1:])
