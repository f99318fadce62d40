"""The prefix trie of a set of words, and the suffix tree over its nodes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .words import END_SYMBOL, Word

Indices: TypeAlias = NDArray[np.int64]

ROOT = 0
_MAX_LEVELS = 16


class Automaton:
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

    def word(self, node: int) -> Word:
        """The symbols of a node."""
        symbols = []
        while node != ROOT:
            symbols.append(int(self.symbol[node]))
            node = int(self.parent[node])
        return tuple(reversed(symbols))

    def longest_suffix(self, marked: NDArray[np.bool_]) -> Indices:
        """For each node its longest marked suffix, which may be itself, or ``ROOT`` if there is none."""
        nearest = np.where(marked, np.arange(len(self)), self.link)
        while not np.array_equal(further := nearest[nearest], nearest):
            nearest = further
        return nearest

    @cached_property
    def height(self) -> Indices:
        """The depth of each node in the suffix tree."""
        height = [0]
        for suffix in self.link[1:].tolist():
            height.append(height[suffix] + 1)
        return np.array(height, np.int64)

    @cached_property
    def closes(self) -> NDArray[np.bool_]:
        """Whether each node ends with END."""
        return np.asarray(self.symbol == END_SYMBOL)

    @cached_property
    def rounds(self) -> list[tuple[Indices, Indices]]:
        """A parallel schedule for sums over the suffix tree, as ``(descendants, ancestors)`` for each round.

        Adding descendants into ancestors, round by round, gives each node the sum of its subtree. Adding ancestors
        into descendants in reverse gives it the sum of its suffixes. A round is one level, for O(P) in all; a deep
        tree takes jumps that double instead, so that the number of rounds stays small.
        """
        deepest = int(self.height.max())
        if deepest <= _MAX_LEVELS:
            levels = (np.flatnonzero(self.height == height) for height in range(deepest, 0, -1))
            return [(level, self.link[level]) for level in levels]
        rounds, ancestor = [], self.link
        for power in range(deepest.bit_length()):
            nodes = np.flatnonzero(self.height >= 1 << power)
            rounds.append((nodes, ancestor[nodes]))
            ancestor = ancestor[ancestor]
        return rounds
