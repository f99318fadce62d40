"""One step of Algorithm 1 with its subtraction done beforehand, on index sets.

The bracket that Algorithm 1 forms for a prefix is the sum of the previous messages over the set Delta: a subtree
of the suffix tree minus some of its subtrees. With the states in depth-first order that is a few intervals, the
same at every position. They are summed here over one shared tree of partial sums, which turns a step into a fixed
list of two-input additions and one weighted arc per prefix. It is valid in any semiring.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .automaton import ROOT, Automaton, Indices, depths
from .partial_sums import NOTHING, share_sums
from .words import START_SYMBOL


class Circuit(NamedTuple):
    """A step from one vector of state messages to the next.

    Slots hold values: first the states, then one slot per gate. State 0 is the initial state, which no arc enters.
    The states are sorted by their number of arcs.
    """

    state_label: Indices
    """``[states]``: the label that every arc into the state reads."""
    state_closing: Indices
    """``[states]``: the longest node that matches if the sequence ends in the state, or ``ROOT``."""
    gates: Indices
    """``[gates, 2]``: the two earlier slots that each gate adds."""
    arc_start: Indices
    """``[states + 1]``: where the arcs into each state begin."""
    arc_source: Indices
    """``[arcs]``: the slot that holds the sum over Delta."""
    arc_node: Indices
    """``[arcs]``: the prefix whose suffix score (the paper's phi) weighs the arc."""

    @property
    def num_states(self) -> int:
        return len(self.state_label)

    @property
    def num_slots(self) -> int:
        return len(self.state_label) + len(self.gates)


class _StateTree:
    """The suffix tree cut down to the states, laid out depth first with each state after its descendants.

    Attributes:
        start: By node, the first place of a state's subtree.
        stop: Likewise, the place after the state's own.
        gap_depth: For the gap before each place, the depth of the smallest subtree that a cut there would split.
        order: The state at each place.
    """

    def __init__(self, automaton: Automaton, is_state: NDArray[np.bool_]) -> None:
        states = np.flatnonzero(is_state)
        above = automaton.longest_suffix(is_state)[automaton.link].tolist()
        size = [1] * len(automaton)
        for state in states[:0:-1].tolist():
            size[above[state]] += size[state]
        # Siblings with many extensions are cut out of many sets; side by side, they leave fewer intervals.
        extensions = np.bincount(automaton.parent, minlength=len(automaton))
        siblings_in_order = states[
            np.lexsort((-np.array(size)[states], -extensions[states], depths(automaton.link)[states]))
        ]

        start, free, depth = ([0] * len(automaton) for _ in range(3))
        for state in siblings_in_order[1:].tolist():
            start[state] = free[state] = free[above[state]]
            free[above[state]] += size[state]
            depth[state] = depth[above[state]] + 1
        self.start, self.stop = np.array(start), np.add(start, size)
        self.gap_depth = np.zeros(len(states) + 1, np.int64)
        self.gap_depth[self.stop[states]] = np.array(depth)[states]
        self.order = states[np.argsort(self.stop[states])]


def build_circuit(automaton: Automaton, impossible: NDArray[np.bool_]) -> Circuit:
    """Compile an automaton that holds every single label. ``impossible`` marks the nodes that need no arc."""
    nodes = np.arange(len(automaton))
    opening = np.flatnonzero(automaton.symbol == START_SYMBOL)
    initial = int(opening[0]) if len(opening) else ROOT
    has_arc = (automaton.symbol >= 0) & (nodes != ROOT)
    is_state = has_arc & (automaton.length == 1)
    is_state[automaton.parent] = True
    tree = _StateTree(automaton, is_state)

    live = is_state & has_arc & ~impossible
    gates, source = _sum_deltas(automaton, tree, live | (nodes == initial), has_arc & ~impossible)
    arc_node = np.flatnonzero(source != NOTHING)
    target = automaton.longest_suffix(is_state)[arc_node]

    # Equal arc counts side by side make the kernels' branches predictable and the tensor backend's blocks full.
    arcs_into = np.bincount(target, minlength=len(automaton))
    states = tree.order[live[tree.order]]
    states = np.append(initial, states[np.argsort(arcs_into[states], kind="stable")])
    state_of_node = np.zeros(len(automaton), np.int64)
    state_of_node[states] = np.arange(len(states))
    new_slot = np.concatenate([state_of_node[tree.order], len(states) + np.arange(len(gates))])
    arc_source = new_slot[source[arc_node]]
    arc_order = np.lexsort((arc_source, state_of_node[target]))

    closing = np.zeros(len(automaton), np.int64)
    closing[automaton.parent[automaton.closes]] = nodes[automaton.closes]
    return Circuit(
        state_label=automaton.symbol[states].clip(min=0),
        state_closing=closing[automaton.longest_suffix(closing != ROOT)[states]],
        gates=new_slot[gates],
        arc_start=np.concatenate([[0], np.cumsum(arcs_into[states])]),
        arc_source=arc_source[arc_order],
        arc_node=arc_node[arc_order],
    )


def _sum_deltas(automaton: Automaton, tree: _StateTree, live: Any, wanted: Any) -> tuple[Indices, Indices]:
    """The gates, and for each wanted node the slot of its sum over Delta. A state's slot is its place in the tree."""
    # A node's set is its parent's subtree, less the subtrees of the parents of the nodes that it is the link of.
    nodes, longer = np.flatnonzero(wanted), np.flatnonzero(wanted[automaton.link])
    owner, subtree = np.concatenate([nodes, automaton.link[longer]]), automaton.parent[np.concatenate([nodes, longer])]
    cuts = np.concatenate([tree.start[subtree], tree.stop[subtree]])
    leaves = np.where(live[tree.order], np.arange(len(tree.order)), NOTHING)
    return share_sums(leaves, tree.gap_depth, np.tile(owner, 2), cuts, len(automaton))
