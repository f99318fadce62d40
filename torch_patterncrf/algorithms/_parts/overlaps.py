"""How words overlap: the sets I(Gamma) and Phi of Algorithm 3, and I-infinity of Algorithm 6.

I(Gamma) holds the non-empty words that both begin a word of Gamma and end one. Wherever two words overlap in a
labelling, and neither lies inside the other, their overlap is one of these.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._circuit import Structure
from ..._circuit.trie import ROOT, Indices, Trie
from .plain import plain_words
from .trees import SubsetTree, inhabited, subset_tree, subtree_spans


class Overlaps(NamedTuple):
    """I(Gamma), with the empty word as member 0. Members are in order of length."""

    tree: SubsetTree
    """Over the prefixes."""
    mirror: Trie
    """Over the words read backwards, so its nodes are their suffixes."""
    mirror_nodes: Indices
    """``[members]``: each one's node there."""


def _prefixes(parent: list[int], node: int) -> list[int]:
    """The prefixes of a node, indexed by their length."""
    path = [node]
    while path[-1] != ROOT:
        path.append(parent[path[-1]])
    return path[::-1]


def overlaps(structure: Structure) -> Overlaps:
    """Use through ``structure.table``."""
    words, trie, _ = structure.table(plain_words)
    mirror = Trie([word[::-1] for word in words])
    link, length, mirror_parent = trie.link.tolist(), trie.length.tolist(), mirror.parent.tolist()
    mirror_of = {ROOT: ROOT}
    for node, mirror_node in zip(trie.node_of_word.tolist(), mirror.node_of_word.tolist(), strict=True):
        suffixes = _prefixes(mirror_parent, mirror_node)
        while node not in mirror_of:
            mirror_of[node], node = suffixes[length[node]], link[node]
    tree = subset_tree(trie, list(mirror_of))
    return Overlaps(tree, mirror, np.array([mirror_of[node] for node in tree.nodes.tolist()], np.int64))


def enclosures(trie: Trie, tree: SubsetTree) -> Iterator[tuple[int, int, int]]:
    """The members alpha and beta with beta in Phi(alpha), and how many steps after alpha it ends; by beta.

    That is, beta reaches past alpha on both sides, and no other member inside beta does. Each beta takes O(|beta|).
    """
    parent, link, nearest = trie.parent.tolist(), tree.link.tolist(), tree.nearest.tolist()
    length = trie.length[tree.nodes].tolist()
    for outer, node in enumerate(tree.nodes.tolist()):
        prefixes = _prefixes(parent, node)
        # The earliest start of another member that ends later than the candidates at hand.
        reach = length[outer] - length[link[outer]]
        for stop in range(length[outer] - 1, 1, -1):
            inner = longest = nearest[prefixes[stop]]
            while inner != ROOT and (start := stop - length[inner]) <= reach:
                if start > 0:
                    yield inner, outer, length[outer] - stop
                inner = link[inner]
            reach = min(reach, stop - length[longest])


class _Contexts:
    """What may stand before a word in a long labelling. Contexts with the same longest prefix are alike.

    So the contexts of a word are the nodes of its subtree, which a set holds as bits in depth-first order.
    """

    def __init__(self, trie: Trie) -> None:
        start, stop = subtree_spans(trie.link)
        self.start, self.stop, self.node_at = start.tolist(), stop.tolist(), np.argsort(start)
        words = subset_tree(trie, trie.node_of_word)
        self._length = trie.length
        longest_word = trie.length[words.nodes[words.nearest]]
        self._covered = np.where(inhabited(trie)[-1], longest_word, -1)[self.node_at]

    def ending_a_word(self, node: int) -> int:
        """The contexts that can occur, and in which a word of Gamma ends with the node's word."""
        flags = self._covered[self.start[node] : self.stop[node]] >= self._length[node]
        return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")

    def ending_with(self, node: int, longer: int) -> int:
        """The contexts of a node's word that make it the end of the word of ``longer``."""
        size: int = self.stop[longer] - self.start[longer]
        return ((1 << size) - 1) << int(self.start[longer] - self.start[node])


def exposed_overlaps(structure: Structure) -> SubsetTree:
    """I-infinity and the empty word, as a tree over the prefixes.

    A member of I(Gamma) stays if it has a left and a right context in which one word ends with it, one begins with
    it, and none reaches past it on both sides. Each word around it rules out a rectangle of such pairs of contexts.
    """
    trie = structure.table(plain_words).trie
    tree, mirror, mirror_nodes = structure.table(overlaps)
    left, right = _Contexts(trie), _Contexts(mirror)
    parent, mirror_parent, suffix = trie.parent.tolist(), mirror.parent.tolist(), trie.link.tolist()
    link, nearest, length = tree.link.tolist(), tree.nearest.tolist(), trie.length[tree.nodes].tolist()

    # For a member and a longer prefix that ends with it: the suffixes that complete that prefix to a word.
    around: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for word, mirror_word in zip(trie.node_of_word.tolist(), mirror.node_of_word.tolist(), strict=True):
        prefixes, suffixes = _prefixes(parent, word), _prefixes(mirror_parent, mirror_word)
        for stop in range(2, len(prefixes) - 1):
            member = nearest[suffix[prefixes[stop]]]
            while member != ROOT:
                around[member][prefixes[stop]].append(suffixes[length[member] - stop - 1])
                member = link[member]

    def exposed(member: int) -> bool:
        node, mirror_node = int(tree.nodes[member]), int(mirror_nodes[member])
        lefts, rights_left = left.ending_a_word(node), {suffix[node]: right.ending_a_word(mirror_node)}
        for place, context in enumerate(left.node_at[left.start[node] : left.stop[node]].tolist()):
            rights = rights_left[suffix[context]]
            for completion in around[member].get(context, ()):
                rights &= ~right.ending_with(mirror_node, completion)
            if rights and lefts >> place & 1:
                return True
            rights_left[context] = rights
        return False

    return subset_tree(trie, tree.nodes[[member for member in range(1, len(link)) if exposed(member)]])
