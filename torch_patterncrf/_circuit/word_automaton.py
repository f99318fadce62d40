"""The automaton of a set of words: one step of the paper's Algorithm 1, with its subtraction done on index sets.

The states are the single labels and the proper prefixes. The bracket that Algorithm 1 forms for a prefix is the sum of
the previous messages over the set Delta: a subtree of the suffix tree minus some of its subtrees. With the states in
depth-first order that is a few runs.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._language import END_SYMBOL, START_SYMBOL, Word, num_real_labels
from .automaton import DEAD, EMPTY, NO_COLUMN, Automaton, ColumnSets
from .trie import ROOT, Indices, Trie, depths

ANY_STEP = 2**31 - 1


class Fit(NamedTuple):
    """Where each column is read."""

    first: NDArray[np.int32]
    """The first step at which its pattern can end."""
    last: NDArray[np.int32]
    closes: NDArray[np.bool_]
    """Whether that step must also be the row's last."""


def word_fit(words: Sequence[Word]) -> Fit:
    """The fit of words, from their lengths and anchors."""
    first = np.array([num_real_labels(word) - 1 for word in words], np.int32)
    opens = np.array([word[0] == START_SYMBOL for word in words], bool)
    closes = np.array([word[-1] == END_SYMBOL for word in words], bool)
    return Fit(first, np.where(opens, first, np.int32(ANY_STEP)), closes)


class _StateTree:
    """The suffix tree cut down to the states, laid out depth first with each state after its descendants.

    Attributes:
        start: By node, the first place of a state's subtree.
        stop: Likewise, the place after the state's own.
        gap_depth: For the gap before each place, the depth of the smallest subtree that a cut there would split.
        order: The state at each place.
    """

    def __init__(self, trie: Trie, is_state: NDArray[np.bool_]) -> None:
        states = np.flatnonzero(is_state)
        above = trie.longest_suffix(is_state)[trie.link].tolist()
        size = [1] * len(trie)
        for state in states[:0:-1].tolist():
            size[above[state]] += size[state]
        # Siblings with many extensions are cut out of many sets; side by side, they leave fewer runs.
        extensions = np.bincount(trie.parent, minlength=len(trie))
        sizes = np.array(size, np.int64)
        siblings_in_order = states[np.lexsort((-sizes[states], -extensions[states], depths(trie.link)[states]))]

        start, free, depth = ([0] * len(trie) for _ in range(3))
        for state in siblings_in_order[1:].tolist():
            start[state] = free[state] = free[above[state]]
            free[above[state]] += size[state]
            depth[state] = depth[above[state]] + 1
        self.start = np.array(start, np.int64)
        self.stop = self.start + sizes
        self.gap_depth = np.zeros(len(states) + 1, np.int64)
        self.gap_depth[self.stop[states]] = np.array(depth, np.int64)[states]
        self.order = states[np.argsort(self.stop[states])]


def _runs(trie: Trie, tree: _StateTree, nodes: Indices) -> tuple[Indices, Indices]:
    """Each run's key, and the longest prefix that its label completes.

    A prefix takes over where its parent's subtree starts, and hands back to its longest suffix where that stops.
    """
    inner, count = nodes[trie.parent[nodes] != ROOT], len(tree.order)
    stops = trie.symbol[inner] * count + tree.stop[trie.parent[inner]]
    keys = np.concatenate([stops, trie.symbol[nodes] * count + tree.start[trie.parent[nodes]]])
    order = np.argsort(keys, kind="stable")
    order = order[np.append(np.diff(keys[order]) != 0, True)]
    return keys[order], np.concatenate([trie.link[inner], nodes])[order]


def _column_sets(trie: Trie, column: Indices, chosen: NDArray[np.bool_]) -> tuple[ColumnSets, Indices]:
    """A set for each chosen pattern with its chosen suffixes, and by node the set of those that end it."""
    scored = chosen & (column != NO_COLUMN)
    scored[ROOT] = True
    set_of_node = (np.cumsum(scored, dtype=np.int64) - 1)[trie.longest_suffix(scored)]
    return ColumnSets(set_of_node[trie.link[scored]], column[scored]), set_of_node


def word_automaton(scored: Mapping[int, Word], forbidden: Sequence[Word]) -> Automaton:
    """From the words by column, among which is every single label."""
    trie = Trie([*scored.values(), *forbidden])
    nodes = np.arange(len(trie), dtype=np.int64)
    column, banned = np.full(len(trie), NO_COLUMN, np.int64), np.zeros(len(trie), bool)
    column[trie.node_of_word[: len(scored)]] = list(scored)
    banned[trie.node_of_word[len(scored) :]] = True
    impossible = (trie.longest_suffix(banned) != ROOT).tolist()
    for node, prefix in enumerate(trie.parent.tolist()):
        impossible[node] |= impossible[prefix]
    possible = ~np.array(impossible, bool)

    reads = (trie.symbol >= 0) & (nodes != ROOT)
    is_state = reads & (trie.length == 1)
    is_state[trie.parent] = True
    tree, initial = _StateTree(trie, is_state), int(np.argmax(trie.symbol == START_SYMBOL))
    state_of_node = tree.stop[trie.longest_suffix(is_state)] - 1
    run_key, run_node = _runs(trie, tree, nodes[reads])
    step_sets, step_set = _column_sets(trie, column, reads)
    end_sets, end_set = _column_sets(trie, column, trie.closes)

    closer = np.zeros(len(trie), np.int64)
    closer[trie.parent[trie.closes]] = nodes[trie.closes]
    closer = closer[trie.longest_suffix(closer != ROOT)[tree.order]]
    return Automaton(
        start=int(state_of_node[initial]),
        state_label=np.where(reads, trie.symbol, -1)[tree.order],
        closing=np.where(possible[closer], end_set[closer], DEAD),
        live=((reads & possible) | (nodes == initial))[tree.order],
        gap_cost=tree.gap_depth,
        run_key=run_key,
        run_target=np.where(possible[run_node], state_of_node[run_node], DEAD),
        run_set=np.where(possible[run_node], step_set[run_node], EMPTY),
        step_sets=step_sets,
        end_sets=end_sets,
        memory=int(trie.length[tree.order].max()),
        blank=int(state_of_node[ROOT]),
    )
