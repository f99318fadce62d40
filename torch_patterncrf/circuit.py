"""One step of Algorithm 1 with its subtraction done beforehand, on index sets.

The bracket that Algorithm 1 forms for a prefix is the sum of the previous messages over the set Delta: a subtree
of the suffix tree minus some of its subtrees. With the states in depth-first order that is a few intervals, the
same at every position. They are summed here over one shared tree of partial sums, which turns a step into a fixed
list of two-input additions and one weighted arc per prefix. It is valid in any semiring.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .automaton import ROOT, Automaton, Indices
from .words import START_SYMBOL

_NOTHING = -1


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
    """The suffix tree cut down to the states, in depth-first order, with each state after its descendants."""

    def __init__(self, automaton: Automaton, is_state: NDArray[np.bool_]) -> None:
        states = np.flatnonzero(is_state).tolist()
        above = automaton.longest_suffix(is_state)[automaton.link].tolist()
        size = dict.fromkeys(states, 1)
        for state in reversed(states[1:]):
            size[above[state]] += size[state]
        # Siblings with many extensions are cut out of many sets; side by side, they leave fewer intervals.
        extensions = np.bincount(automaton.parent, minlength=len(automaton)).tolist()
        children = defaultdict(list)
        for state in sorted(states[1:], key=lambda state: (-extensions[state], -size[state])):
            children[above[state]].append(state)

        self.span = {ROOT: (0, len(states))}
        """The interval of each state's subtree. The state itself takes the last place."""
        self.gap_depth = np.zeros(len(states) + 1, np.int64)
        """For the gap before each place, the depth of the smallest subtree that a cut there would split."""
        depth = {ROOT: 0}
        for state in states:
            start = self.span[state][0]
            for child in children[state]:
                depth[child] = depth[state] + 1
                self.span[child] = start, start + size[child]
                start += size[child]
                self.gap_depth[start] = depth[state]
        self.order = sorted(states, key=lambda state: self.span[state][1])


class _PartialSums:
    """Sums over unions of intervals, which share every addition that they have in common."""

    def __init__(self, leaves: list[int], gap_depth: Indices) -> None:
        self.gates: dict[tuple[int, int], int] = {}
        self._leaves, self._gap_depth = leaves, gap_depth
        self._middles: dict[tuple[int, int], int] = {}
        self._wholes: dict[tuple[int, int], int] = {}

    def over(self, cuts: list[int], start: int, stop: int) -> int:
        """The slot of the sum over ``[cuts[0], cuts[1]), [cuts[2], cuts[3]), ...`` within ``[start, stop)``."""
        first = bisect_right(cuts, start)
        if first == bisect_left(cuts, stop):
            return self._whole(start, stop) if first % 2 else _NOTHING
        middle = self._middle(start, stop)
        return self._add(self.over(cuts, start, middle), self.over(cuts, middle, stop))

    def _whole(self, start: int, stop: int) -> int:
        if stop - start == 1:
            return self._leaves[start]
        if (start, stop) not in self._wholes:
            middle = self._middle(start, stop)
            self._wholes[start, stop] = self._add(self._whole(start, middle), self._whole(middle, stop))
        return self._wholes[start, stop]

    def cover(self, start: int, stop: int) -> tuple[int, int]:
        """The smallest interval of the tree of partial sums that holds ``[start, stop)``."""
        low, high = 0, len(self._leaves)
        while high - low > 1 and not start < (middle := self._middle(low, high)) < stop:
            low, high = (low, middle) if stop <= middle else (middle, high)
        return low, high

    def _middle(self, start: int, stop: int) -> int:
        """Split between subtrees where possible, but far enough from the ends to keep the depth logarithmic."""
        if (start, stop) not in self._middles:
            margin = max(1, (stop - start) // 8)
            depths = self._gap_depth[start + margin : stop - margin + 1]
            gaps = np.flatnonzero(depths == depths.min()) + start + margin
            self._middles[start, stop] = int(gaps[len(gaps) // 2])
        return self._middles[start, stop]

    def _add(self, left: int, right: int) -> int:
        if left == _NOTHING or right == _NOTHING:
            return max(left, right)
        return self.gates.setdefault((left, right), len(self._leaves) + len(self.gates))


def build_circuit(automaton: Automaton, impossible: NDArray[np.bool_]) -> Circuit:
    """Compile an automaton that holds every single label. ``impossible`` marks the nodes that need no arc."""
    nodes = np.arange(len(automaton))
    opening = np.flatnonzero(automaton.symbol == START_SYMBOL)
    initial = int(opening[0]) if len(opening) else ROOT
    has_arc = (automaton.symbol >= 0) & (nodes != ROOT)
    is_state = has_arc & (automaton.length == 1)
    is_state[automaton.parent] = True
    tree = _StateTree(automaton, is_state)

    live = [state for state in tree.order if state == initial or (has_arc[state] and not impossible[state])]
    slot_of_state = {state: tree.span[state][1] - 1 for state in live}
    sums = _PartialSums([slot_of_state.get(state, _NOTHING) for state in tree.order], tree.gap_depth)
    source = _sum_deltas(automaton, tree, sums, has_arc & ~impossible)
    arc_node = np.flatnonzero(source != _NOTHING)
    target = automaton.longest_suffix(is_state)[arc_node]

    # Equal arc counts side by side make the kernels' branches predictable and the tensor backend's blocks full.
    arcs_into = np.bincount(target, minlength=len(automaton))
    states = np.array(sorted(live, key=lambda state: (state != initial, arcs_into[state])), np.int64)
    state_of_node = np.zeros(len(automaton), np.int64)
    state_of_node[states] = np.arange(len(states))
    new_slot = np.concatenate([state_of_node[tree.order], len(states) + np.arange(len(sums.gates))])
    arc_source = new_slot[source[arc_node]]
    arc_order = np.lexsort((arc_source, state_of_node[target]))

    closing = np.zeros(len(automaton), np.int64)
    closing[automaton.parent[automaton.closes]] = nodes[automaton.closes]
    return Circuit(
        state_label=automaton.symbol[states].clip(min=0),
        state_closing=closing[automaton.longest_suffix(closing != ROOT)[states]],
        gates=new_slot[np.array(list(sums.gates), np.int64).reshape(-1, 2)],
        arc_start=np.concatenate([[0], np.cumsum(arcs_into[states])]),
        arc_source=arc_source[arc_order],
        arc_node=arc_node[arc_order],
    )


def _sum_deltas(automaton: Automaton, tree: _StateTree, sums: _PartialSums, wanted: NDArray[np.bool_]) -> Indices:
    """The slot of the sum over Delta for each wanted node, or ``_NOTHING`` where that set is empty."""
    parent = automaton.parent.tolist()
    cut_out: dict[int, list[int]] = defaultdict(list)
    for node, suffix in enumerate(automaton.link.tolist()):
        if suffix != ROOT:
            cut_out[suffix] += tree.span[parent[node]]
    extensions = defaultdict(list)
    for node in np.flatnonzero(wanted).tolist():
        extensions[parent[node]].append(node)

    source = [_NOTHING] * len(automaton)
    for state in tree.order:
        start, stop = tree.span[state]
        cover = sums.cover(start, stop)
        for node in extensions[state]:
            source[node] = sums.over([start, *sorted(cut_out.get(node, ())), stop], *cover)
    return np.array(source, np.int64)
