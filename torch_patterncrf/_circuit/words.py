"""The automaton of a set of words: one step of the paper's Algorithm 1, with its subtraction done on index sets.

The states are the single labels and the proper prefixes. The bracket that Algorithm 1 forms for a prefix is the sum of
the previous messages over the set Delta: a subtree of the suffix tree minus some of its subtrees. With the states in
depth-first order that is a few runs.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from .._language import END_SYMBOL, START_SYMBOL, Word, is_unanchored, num_real_labels
from .automaton import ANY_STEP, DEAD, EMPTY, NO_COLUMN, Automaton, ColumnSets, Fit
from .trie import ROOT, Indices, Trie, depths


def word_fit(words: Sequence[Word]) -> Fit:
    """The fit of words, from their lengths and anchors."""
    first = np.array([num_real_labels(word) - 1 for word in words], np.int32)
    opens = np.array([word[0] == START_SYMBOL for word in words], bool)
    closes = np.array([word[-1] == END_SYMBOL for word in words], bool)
    return Fit(first, np.where(opens, first, np.int32(ANY_STEP)), closes)


class _StateTree:
    """The suffix tree cut down to the states, which it numbers depth first with each state after its descendants.

    The states that end with a given one are its subtree, and so have consecutive numbers.

    Attributes:
        start: ``[nodes]``: for a node that is a state, the lowest number in its subtree.
        stop: ``[nodes]``: for a node that is a state, one more than its own number, the highest in its subtree.
        gap_depth: ``[states + 1]``: for the gap before each state, the depth of the subtree that ends there. A cut in a
            shallower gap splits fewer subtrees.
        order: ``[states]``: the node of each state.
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
    """The ``[runs]`` keys of the runs, and for each run the node of the longest prefix that its label completes.

    ``nodes`` are the prefixes that end with a label. That label completes such a prefix from the states in the subtree
    of the prefix's parent. So a run of the prefix begins where the subtree starts, and a run of its longest proper
    suffix begins where the subtree stops.
    """
    inner, count = nodes[trie.parent[nodes] != ROOT], len(tree.order)
    stops = trie.symbol[inner] * count + tree.stop[trie.parent[inner]]
    keys = np.concatenate([stops, trie.symbol[nodes] * count + tree.start[trie.parent[nodes]]])
    order = np.argsort(keys, kind="stable")
    # Where several runs would begin at one key, only the last of them is kept.
    order = order[np.append(np.diff(keys[order]) != 0, True)]
    return keys[order], np.concatenate([trie.link[inner], nodes])[order]


def _column_sets(trie: Trie, column: Indices, chosen: NDArray[np.bool_]) -> tuple[ColumnSets, Indices]:
    """The sets of columns that end together, and for each node the set of the chosen words that are its suffixes.

    Args:
        column: ``[nodes]``: the column of each node's word, or ``NO_COLUMN``.
        chosen: ``[nodes]``: the nodes whose columns count. Each that has a column gets a set, which holds that column
            and those of its chosen suffixes.
    """
    scored = chosen & (column != NO_COLUMN)
    scored[ROOT] = True
    set_of_node = (np.cumsum(scored, dtype=np.int64) - 1)[trie.longest_suffix(scored)]
    return ColumnSets(set_of_node[trie.link[scored]], column[scored]), set_of_node


def _longest_contexts(trie: Trie, scored: Iterable[Word]) -> Indices:
    """``[nodes]``: the number of each one's longest suffix that is a context. ``scored`` are the trie's first words."""
    is_context, above = np.zeros(len(trie), bool), trie.parent
    is_context[above[trie.node_of_word[np.flatnonzero(list(map(is_unanchored, scored)))]]] = True
    while above.any():  # Each round marks the prefixes up to twice as far back.
        is_context[above[is_context]] = True
        above = above[above]
    is_context[ROOT] = True
    return (np.cumsum(is_context, dtype=np.int64) - 1)[trie.longest_suffix(is_context)]


def word_automaton(scored: Mapping[int, Word], forbidden: Sequence[Word], anchors: bool = True) -> Automaton:
    """The automaton that scores some words and rules out others.

    Args:
        scored: The word of each column. Every single label must be among them.
        forbidden: The words that may occur nowhere.
        anchors: Whether ``START`` and ``END`` match. If not, the columns of their words still get sets.
    """
    trie = Trie([*scored.values(), *forbidden])
    nodes = np.arange(len(trie), dtype=np.int64)
    column, banned = np.full(len(trie), NO_COLUMN, np.int64), np.zeros(len(trie), bool)
    column[trie.node_of_word[: len(scored)]] = list(scored)
    banned[trie.node_of_word[len(scored) :]] = True
    # A prefix is impossible if a forbidden word ends it, or ends one of its own prefixes.
    impossible = (trie.longest_suffix(banned) != ROOT).tolist()
    for node, prefix in enumerate(trie.parent.tolist()):
        impossible[node] |= impossible[prefix]
    possible = ~np.array(impossible, bool)

    reads = (trie.symbol >= 0) & (nodes != ROOT)  # The nodes that end with a label, and not with an anchor.
    is_state = reads & (trie.length == 1)
    is_state[trie.parent] = True
    tree = _StateTree(trie, is_state)
    # The node of START, or ROOT if no word has that anchor.
    initial = int(np.argmax(trie.symbol == START_SYMBOL)) if anchors else ROOT
    state_of_node = tree.stop[trie.longest_suffix(is_state)] - 1
    run_key, run_node = _runs(trie, tree, nodes[reads])
    step_sets, step_set = _column_sets(trie, column, reads)
    end_sets, end_set = _column_sets(trie, column, trie.closes)

    # For each state, the node of the longest word that END would complete there, or ROOT.
    end_node = np.zeros(len(trie), np.int64)
    end_node[trie.parent[trie.closes]] = nodes[trie.closes] if anchors else ROOT
    end_node = end_node[trie.longest_suffix(end_node != ROOT)[tree.order]]
    return Automaton(
        start=int(state_of_node[initial]),
        state_label=np.where(reads, trie.symbol, -1)[tree.order],
        closing=np.where(possible[end_node], end_set[end_node], DEAD),
        live=((reads & possible) | (nodes == initial))[tree.order],
        gap_cost=tree.gap_depth,
        run_key=run_key,
        run_target=np.where(possible[run_node], state_of_node[run_node], DEAD),
        run_set=np.where(possible[run_node], step_set[run_node], EMPTY),
        step_sets=step_sets,
        end_sets=end_sets,
        memory=int(trie.length[tree.order].max()),
        forgetful=int(state_of_node[ROOT]),
        state_context=_longest_contexts(trie, scored.values())[tree.order],
    )
