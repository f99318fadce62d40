"""The prefix trie of a set of words, and the suffix tree over its nodes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._language import END_SYMBOL, Word

Indices: TypeAlias = NDArray[np.int64]
"""An array of indices. Keys such as ``state * count + label`` pass 32 bits, which is all that NumPy 1 on Windows
gives an integer by default. So every array that is made from Python integers or from bools states its type."""

ROOT = 0
_MAX_LEVELS = 16
"""The deepest tree that :func:`tree_rounds` sums level by level, without folding it first."""


class Trie:
    """One node for each prefix of the words: the paper's set Pi_s, for any ``s`` far from the start.

    Nodes are numbered by length and then in word order, from the empty word ``ROOT``. So a node comes after its
    prefixes and suffixes, and its extensions are consecutive and sorted. Anchors are symbols like any other.

    Attributes:
        parent: ``[nodes]``: the node of the prefix without its last symbol (the paper's alpha^-).
        symbol: ``[nodes]``: the last symbol of the prefix.
        length: ``[nodes]``: the number of symbols in the prefix.
        link: ``[nodes]``: the node of the longest proper suffix that has one, which is the parent in the suffix tree
            (the paper's G[Pi_s]).
        node_of_word: ``[words]``: the node of each word that was given.
    """

    def __init__(self, words: Sequence[Word]) -> None:
        parent, symbol, length, link = [ROOT], [0], [0], [ROOT]
        child: dict[tuple[int, int], int] = {}
        node_of_word = [ROOT] * len(words)
        growing, depth = [index for index, word in enumerate(words) if word], 0
        # One depth at a time, so that the links of all shorter prefixes are known, as in Aho and Corasick's algorithm.
        while growing:
            edges = [(node_of_word[index], words[index][depth]) for index in growing]
            depth += 1
            for edge in sorted(set(edges)):
                prefix, last = edge
                suffix = link[prefix]
                while suffix != ROOT and (suffix, last) not in child:
                    suffix = link[suffix]
                link.append(child.get((suffix, last), ROOT))
                child[edge] = len(parent)
                parent.append(prefix)
                symbol.append(last)
                length.append(depth)
            for index, edge in zip(growing, edges, strict=True):
                node_of_word[index] = child[edge]
            growing = [index for index in growing if len(words[index]) > depth]
        self.parent: Indices = np.array(parent, np.int64)
        self.symbol: Indices = np.array(symbol, np.int64)
        self.length: Indices = np.array(length, np.int64)
        self.link: Indices = np.array(link, np.int64)
        self.node_of_word: Indices = np.array(node_of_word, np.int64)

    def __len__(self) -> int:
        return len(self.parent)

    def longest_suffix(self, marked: NDArray[np.bool_]) -> Indices:
        """``[nodes]``: each node's longest suffix that is ``marked``, which may be itself, or ``ROOT`` if none is."""
        nearest = np.where(marked, np.arange(len(self), dtype=np.int64), self.link)
        while not np.array_equal(further := nearest[nearest], nearest):
            nearest = further
        return nearest

    @cached_property
    def closes(self) -> NDArray[np.bool_]:
        """``[nodes]``: whether the node's prefix ends with ``END``."""
        return np.asarray(self.symbol == END_SYMBOL)


def depths(link: Indices) -> Indices:
    """``[nodes]``: the number of edges from the root to each node of a tree, given each node's parent as ``link``."""
    depth: Indices = (np.arange(len(link), dtype=np.int64) != ROOT).astype(np.int64)
    while link.any():
        depth, link = depth + depth[link], link[link]
    return depth


def ascending(*values: Indices) -> Indices:
    """The distinct numbers of some arrays, in order. NumPy 2.4's own ``unique`` hashes them, which is much slower."""
    ordered = np.sort(np.concatenate(values, axis=None))
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def spread(start: Indices, stop: Indices) -> tuple[Indices, Indices]:
    """All the numbers in some ranges, one range after the other: the index of each number's range, and the number."""
    sizes = stop - start
    owner = np.repeat(np.arange(len(sizes), dtype=np.int64), sizes)
    return owner, np.arange(len(owner), dtype=np.int64) + (stop - np.cumsum(sizes, dtype=np.int64))[owner]


def tree_rounds(link: Indices) -> list[tuple[Indices, Indices]]:
    """A schedule for sums over a tree, given each node's parent as ``link``.

    Each round is a pair of arrays ``(descendants, ancestors)`` of one length. All the rounds together have fewer than
    two such items per node.

    Adding descendants into ancestors, round by round, gives each node the sum of its subtree. Adding ancestors into
    descendants in reverse gives it the sum of its suffixes. A round is one level of the tree, as in the paper. A deep
    tree first folds every other level into the one above, so that the number of rounds stays logarithmic.
    """
    depth, nodes, above = depths(link), np.arange(len(link), dtype=np.int64), link
    folds: list[tuple[Indices, Indices]] = []
    unfolds: list[tuple[Indices, Indices]] = []
    while depth.max() > _MAX_LEVELS:
        # The odd or the even levels are folded away, whichever have more nodes. Their own sums are completed
        # afterwards, from the finished sums of the nodes below them.
        is_odd = depth % 2 == 1
        gone = is_odd if 2 * np.count_nonzero(is_odd) >= len(depth) else ~is_odd
        for rounds, chosen in (folds, nodes[gone & (depth > 0)]), (unfolds, nodes[~gone & (depth > 0)]):
            rounds.append((chosen, above[chosen]))
        nodes, depth, above = nodes[~gone], depth[~gone] // 2, above[above]
    levels = [nodes[depth == level] for level in range(depth.max(), 0, -1)]
    return [*folds, *((level, above[level]) for level in levels), *reversed(unfolds)]
