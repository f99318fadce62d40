"""How words overlap: the sets I(Gamma) and Phi of Algorithm 3, and I-infinity of Algorithm 6.

I(Gamma) holds the non-empty words that both begin a word of Gamma and end one. Wherever two words overlap in a
labelling, and neither lies inside the other, their overlap is one of these.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._circuit import ROOT, Indices, Trie
from ..._models import Model
from .plain import plain_words
from .trees import SubsetTree, inhabited, subset_tree, subtree_spans


class Overlaps(NamedTuple):
    """The set I(Gamma) and the empty word, as *members* that are numbered in order of length."""

    tree: SubsetTree
    """The suffix tree of the members, which are nodes of the trie of the words."""
    mirror: Trie
    """The trie of the words read backwards, whose nodes are therefore the words' suffixes."""
    mirror_nodes: Indices
    """``[members]``: the node in ``mirror`` of each member read backwards."""


def _prefixes(parent: list[int], node: int) -> list[int]:
    """Return the nodes of all prefixes of a node's word, indexed by their length."""
    path = [node]
    while path[-1] != ROOT:
        path.append(parent[path[-1]])
    return path[::-1]


def overlaps(model: Model) -> Overlaps:
    """Find I(Gamma), as the suffixes of each word that are nodes of the trie. ``model.table`` caches the result."""
    words, trie, _ = model.table(plain_words)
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
    """Yield each pair of members with beta in Phi(alpha) as ``(alpha, beta, later)``, in the order of beta.

    Beta is in Phi(alpha) if it reaches past alpha on both sides, and no other member inside beta does. It ends
    ``later`` steps after alpha. The pairs of each beta take O(|beta|) to find.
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
    """Sets of *contexts*: what may stand before a word, far from the start of a labelling.

    Two contexts act alike if the same prefix is the longest that ends the context followed by the word. So the contexts
    of a word are the nodes of its subtree in the suffix tree. A set of them is an integer with one bit for each of
    those nodes, in depth-first order. On the trie of the reversed words, the contexts are what may follow a word.

    Attributes:
        start: Each node's depth-first number.
        stop: One more than the last number in each node's subtree.
        node_at: The node that has each number.
    """

    def __init__(self, trie: Trie) -> None:
        start, stop = subtree_spans(trie.link)
        self.start, self.stop, self.node_at = start.tolist(), stop.tolist(), np.argsort(start)
        words = subset_tree(trie, trie.node_of_word)
        self._length = trie.length
        longest_word = trie.length[words.nodes[words.nearest]]
        # By depth-first number: the length of the longest word that ends the node, or -1 if the context cannot occur.
        self._covered = np.where(inhabited(trie)[-1], longest_word, -1)[self.node_at]

    def ending_a_word(self, node: int) -> int:
        """Return a node's contexts that can occur, and in which a word of Gamma ends with the node's word."""
        flags = self._covered[self.start[node] : self.stop[node]] >= self._length[node]
        return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")

    def ending_with(self, node: int, longer: int) -> int:
        """Return the set of a node's contexts in which its word is the end of the word of the node ``longer``."""
        size: int = self.stop[longer] - self.start[longer]
        return ((1 << size) - 1) << int(self.start[longer] - self.start[node])


def exposed_overlaps(model: Model) -> SubsetTree:
    """Find I-infinity, and return the suffix tree of its words and the empty word.

    A member of I(Gamma) is in I-infinity if it has a left and a right context in which one word ends with it, one
    begins with it, and none reaches past it on both sides. Each word that can reach past it rules out the pairs of
    some left contexts with some right contexts.
    """
    trie = model.table(plain_words).trie
    tree, mirror, mirror_nodes = model.table(overlaps)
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
        """Whether some pair of contexts is left for the member, which is then in I-infinity."""
        node, mirror_node = int(tree.nodes[member]), int(mirror_nodes[member])
        lefts = left.ending_a_word(node)
        # For each left context, the right contexts that are not ruled out. It starts from those of its parent.
        rights_left = {suffix[node]: right.ending_a_word(mirror_node)}
        for bit, context in enumerate(left.node_at[left.start[node] : left.stop[node]].tolist()):
            rights = rights_left[suffix[context]]
            for completion in around[member].get(context, ()):
                rights &= ~right.ending_with(mirror_node, completion)
            if rights and lefts >> bit & 1:
                return True
            rights_left[context] = rights
        return False

    return subset_tree(trie, tree.nodes[[member for member in range(1, len(link)) if exposed(member)]])
