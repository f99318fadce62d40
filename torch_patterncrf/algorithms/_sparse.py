"""Algorithm 5: any commutative semiring, in O(P log P) per position.

Pi is the set of proper prefixes, and Pi-hat holds each of them followed by each label. Under each label c, the suffix
tree of Pi-hat is a copy of the suffix tree of Pi, with c appended to every member.

Algorithm 4 visits all of it. This one visits only the *special* words: the prefixes, and the words at which the
ways down to two prefixes part. For a special alpha, all that hangs below it down to the next special words shares
its phi, so the bracket is

    M_{s-1}(alpha^-) + A(alpha) + B(alpha)

- A is the sum of W_{s-1}(beta^-) over the children beta with nothing special at or below them.
- B is the sum of V_{s-1}(beta^-, beta_down^-) over the other children that are not special. ``beta_down`` is the
  first special word below beta, and V(top, bottom) is W(top) without W(bottom), formed without subtracting.

W(beta) is the sum of the messages M over the subtree of beta. As all of these are sums at step s - 1, the code names a
word of Pi-hat by its member of Pi, alpha^-.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._circuit import ROOT, Trie, depths
from .._models import Model
from ._parts.additions import EMPTY, SumBuilder
from ._parts.intervals import DoublingTable, RangeMaxima
from ._parts.plain import plain_words
from ._parts.semiring_step import Step, make_step
from ._parts.trees import SubsetTree, proper_prefixes, subtree_spans


class Special(NamedTuple):
    """A special word other than the empty one. The paper calls the set of special words Sigma."""

    member: int
    """The member of Pi that is the word without its last label."""
    node: int
    """The node of the longest prefix that ends the word."""
    below: list[int]
    """The ``member`` of each of the word's children in the suffix tree of Sigma, in depth-first order."""


def special_words(trie: Trie, tree: SubsetTree) -> Iterator[Special]:
    """Yield the special words, label by label, where ``tree`` is the suffix tree of Pi. There are at most 2P."""
    link = tree.link.tolist()
    start, stop = (numbers.tolist() for numbers in subtree_spans(tree.link))

    def common_ancestor(earlier: int, later: int) -> int:
        """Return the deepest member whose subtree holds both members, which must come in depth-first order."""
        while start[later] >= stop[earlier]:
            earlier = link[earlier]
        return earlier

    prefixes_by_label: dict[int, dict[int, int]] = defaultdict(dict)
    members = tree.nearest[trie.parent].tolist()
    for node, label in enumerate(trie.symbol[1:].tolist(), 1):
        prefixes_by_label[label][members[node]] = node

    for prefixes in prefixes_by_label.values():
        forks = {common_ancestor(*pair) for pair in pairwise(sorted(prefixes, key=start.__getitem__))}
        found = {ROOT: Special(ROOT, prefixes[ROOT], [])}
        for previous, member in pairwise(sorted(forks | set(prefixes), key=start.__getitem__)):
            above = found[common_ancestor(previous, member)]
            above.below.append(member)
            found[member] = Special(member, prefixes.get(member, above.node), [])
        yield from found.values()


class _TreeSums:
    """Writes down the additions that give W, V and the interval sums S from the messages M.

    These are parts (c) and (d) of the paper's theorem on Algorithm 5. Every value is a slot of the builder.

    Attributes:
        children: Each member's children in the suffix tree of Pi.
        rank: Each member's index among its siblings.
        longest: Each member's message M.
        intervals: For each member, the sums of W over any range of its children.
    """

    def __init__(self, builder: SumBuilder, tree: SubsetTree, idempotent: bool) -> None:
        self._builder = builder
        link, self._depth = tree.link.tolist(), depths(tree.link).tolist()
        self.children: list[list[int]] = [[] for _ in link]
        self.rank = [0] * len(link)
        for member, suffix in enumerate(link[1:], 1):
            self.rank[member] = len(self.children[suffix])
            self.children[suffix].append(member)

        self.longest = builder.inputs
        ending, edges = list(self.longest), [EMPTY] * len(link)
        self.intervals: dict[int, DoublingTable | RangeMaxima] = {}
        for member in reversed(range(len(link))):
            terms = [ending[child] for child in self.children[member]]
            before, after = builder.running(terms), builder.running(terms[::-1])[::-1]
            # W of the member, and V from it to each child, which sums the child's siblings on either side.
            ending[member] = builder.add(self.longest[member], before[-1])
            for rank, child in enumerate(self.children[member]):
                edges[child] = builder.add(self.longest[member], builder.add(before[rank], after[rank + 1]))
            self.intervals[member] = RangeMaxima(builder, terms) if idempotent else DoublingTable(builder, terms)

        # Item r holds each member's ancestor 2^r edges up, and V from that ancestor to the member.
        self._jumps = [(link, edges)]
        while 2 ** len(self._jumps) < max(self._depth):
            up, sums = self._jumps[-1]
            doubled = [builder.add(sums[middle], lower) for middle, lower in zip(up, sums, strict=True)]
            self._jumps.append(([up[middle] for middle in up], doubled))

    def branch(self, top: int, bottom: int) -> tuple[int, int]:
        """Return the child of ``top`` that leads to ``bottom``, and the slot of V from that child to ``bottom``.

        The number of additions is logarithmic in the height of the tree.
        """
        distance, pieces = self._depth[bottom] - self._depth[top] - 1, []
        for power, (up, sums) in reversed(list(enumerate(self._jumps))):
            if distance >> power & 1:
                pieces.append(sums[bottom])
                bottom = up[bottom]
        return bottom, self._builder.total(pieces)


def build_sparse_step(trie: Trie, tree: SubsetTree, idempotent: bool) -> Step:
    """Build the tables of one step of Algorithm 5.

    Args:
        tree: The suffix tree of Pi, whose members must include the proper prefixes.
        idempotent: Whether the semiring allows a term to be added twice, which makes the interval sums cheaper.
    """
    builder = SumBuilder(len(tree.nodes))
    sums = _TreeSums(builder, tree, idempotent)
    brackets, arc_node = [], []
    for member, node, below in special_words(trie, tree):
        branches = [sums.branch(member, bottom) for bottom in below]
        taken = [-1, *(sums.rank[child] for child, _ in branches), len(sums.children[member])]
        a_term = builder.total([sums.intervals[member].over(low + 1, high) for low, high in pairwise(taken)])
        b_term = builder.total([between for _, between in branches])
        brackets.append(builder.add(builder.add(sums.longest[member], a_term), b_term))
        arc_node.append(node)
    return make_step(tree, builder.finish(brackets), np.array(arc_node, np.int64))


def sparse_step(model: Model) -> Step:
    """Build the tables of one step of Algorithm 5 for any commutative semiring."""
    trie = model.table(plain_words).trie
    return build_sparse_step(trie, proper_prefixes(trie), idempotent=False)


def idempotent_sparse_step(model: Model) -> Step:
    """Build the tables of one step of Algorithm 5 for an idempotent semiring, where an interval sum takes O(1)."""
    trie = model.table(plain_words).trie
    return build_sparse_step(trie, proper_prefixes(trie), idempotent=True)
