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


class Trie:
    """One node for each prefix of the words: the paper's set Pi_s, for any ``s`` far from the start.

    Nodes are numbered by length and then in word order, from the empty word ``ROOT``. So a node comes after its
    prefixes and suffixes, and its extensions are consecutive and sorted. Anchors are symbols like any other.

    Attributes:
        parent: The word without its last symbol (the paper's alpha^-).
        symbol: Its last symbol.
        length: Its number of symbols.
        link: Its longest proper suffix that is a node: its parent in the suffix tree (the paper's G[Pi_s]).
        node_of_word: The node of each word that was given.
    """

    def __init__(self, words: Sequence[Word]) -> None:
        parent, symbol, length, link = [ROOT], [0], [0], [ROOT]
        child: dict[tuple[int, int], int] = {}
        node_of_word = [ROOT] * len(words)
        growing, depth = [index for index, word in enumerate(words) if word], 0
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
        """For each node its longest marked suffix, which may be itself, or ``ROOT`` if there is none."""
        nearest = np.where(marked, np.arange(len(self), dtype=np.int64), self.link)
        while not np.array_equal(further := nearest[nearest], nearest):
            nearest = further
        return nearest

    @cached_property
    def closes(self) -> NDArray[np.bool_]:
        """Whether each node ends with END."""
        return np.asarray(self.symbol == END_SYMBOL)


def depths(link: Indices) -> Indices:
    """The number of edges from the root to each node."""
    depth: Indices = (np.arange(len(link), dtype=np.int64) != ROOT).astype(np.int64)
    while link.any():
        depth, link = depth + depth[link], link[link]
    return depth


def tree_rounds(link: Indices) -> list[tuple[Indices, Indices]]:
    """A schedule for sums over a tree, as ``(descendants, ancestors)`` for each round: under two pairs per node.

    Adding descendants into ancestors, round by round, gives each node the sum of its subtree. Adding ancestors into
    descendants in reverse gives it the sum of its suffixes. A round is one level of the tree, as in the paper. A deep
    tree first folds every other level into the one above, so that the number of rounds stays logarithmic.
    """
    depth, nodes, above = depths(link), np.arange(len(link), dtype=np.int64), link
    folds: list[tuple[Indices, Indices]] = []
    unfolds: list[tuple[Indices, Indices]] = []
    while depth.max() > _MAX_LEVELS:
        # The larger half goes, and is completed afterwards from the finished sums below it.
        gone = depth % 2 == int(2 * (depth % 2).sum() >= len(depth))
        for rounds, chosen in (folds, nodes[gone & (depth > 0)]), (unfolds, nodes[~gone & (depth > 0)]):
            rounds.append((chosen, above[chosen]))
        nodes, depth, above = nodes[~gone], depth[~gone] // 2, above[above]
    levels = [nodes[depth == level] for level in range(depth.max(), 0, -1)]
    return [*folds, *((level, above[level]) for level in levels), *reversed(unfolds)]
