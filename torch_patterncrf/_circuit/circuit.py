"""One step of an automaton as a fixed list of two-input additions and weighted arcs, valid in any semiring.

The transitions with one target and one set of columns become one arc, which reads the sum of their states' messages.
Those sums are the same at every position, and are built over one shared tree of partial sums.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._runtime import HasTables
from .automaton import DEAD, EMPTY, Automaton, Fit
from .partial_sums import NOTHING, share_sums
from .trie import Indices


class Circuit(HasTables):
    """All that a backend knows of a model.

    A *slot* holds one value during a step. The states are the first slots, and each gate has one after them. State 0
    is the initial state, which no arc enters, and the others are sorted by their number of arcs. A labelling takes
    exactly one path through the circuit: for each label, a state feeds at most one arc, by one way through the gates.
    Every gate feeds some arc.

    Attributes:
        automaton: The automaton that the circuit was built from, which is used to follow given labels. The circuit
            shares its sets of columns, but numbers the states differently.
        fit: The steps at which each column is read.
        label_columns: ``[labels]``: the column of each single label.
        automaton_state: ``[states]``: the number that each state has in the automaton.
        state_label: ``[states]``: the label that every arc into the state reads; 0 for the initial state.
        state_closing: ``[states]``: the end set that scores if the row ends in the state; ``DEAD`` if it may not.
        gates: ``[gates, 2]``: the two earlier slots that each gate adds. Gate ``i`` fills slot ``num_states + i``.
        arc_start: ``[states + 1]``: the index of the first arc into each state, and then the number of arcs.
        arc_source: ``[arcs]``: the slot that the arc reads.
        arc_set: ``[arcs]``: the step set whose total score (the paper's phi) weighs the arc.
    """

    def __init__(self, automaton: Automaton, label_columns: Indices, fit: Fit) -> None:
        self.automaton, self.label_columns, self.fit = automaton, label_columns, fit
        self.num_labels, self.num_columns = len(label_columns), len(fit.first)
        gates, source, target, arc_set = _arcs(automaton)

        # Equal arc counts side by side make the kernels' branches predictable, and spare the tensor backend padding.
        arcs_into = np.bincount(target, minlength=automaton.num_states)
        states = np.flatnonzero(automaton.live & (automaton.state_label >= 0))
        states = np.append(automaton.start, states[np.argsort(arcs_into[states], kind="stable")])
        # The new number of each slot. The gates move down by the number of states that are dropped.
        slot = np.arange(automaton.num_states + len(gates), dtype=np.int64) + len(states) - automaton.num_states
        slot[states] = np.arange(len(states), dtype=np.int64)
        self.num_states, self.num_slots = len(states), len(states) + len(gates)
        source = slot[source]
        order = np.argsort(slot[target] * self.num_slots + source, kind="stable")

        self.automaton_state: Indices = states
        self.state_label: Indices = automaton.state_label[states].clip(min=0)
        self.state_closing: Indices = np.append(EMPTY, automaton.closing[states[1:]])
        self.gates: Indices = slot[gates]
        self.arc_start: Indices = np.append(0, np.cumsum(arcs_into[states], dtype=np.int64))
        self.arc_source: Indices = source[order]
        self.arc_set: Indices = arc_set[order]

    @cached_property
    def arc_target(self) -> Indices:
        """``[arcs]``, ascending: the state that each arc enters."""
        return np.repeat(np.arange(self.num_states, dtype=np.int64), np.diff(self.arc_start))


def _arcs(automaton: Automaton) -> tuple[Indices, Indices, Indices, Indices]:
    """The ``[gates, 2]`` inputs of the gates, and the ``[arcs]`` source slots, target states and sets of the arcs.

    The states have the automaton's numbers here, and the gates' slots follow them.
    """
    num_states, keys = automaton.num_states, automaton.run_key
    # The runs with one target and one set make one arc. Sort them so that those of each arc are together.
    arc_key = automaton.run_target * len(automaton.step_sets.parent) + automaton.run_set
    runs = np.flatnonzero(automaton.run_target != DEAD)
    runs = runs[np.argsort(arc_key[runs], kind="stable")]
    end_of_last_run = (keys[-1] // num_states + 1) * num_states
    first, length = keys[runs] % num_states, np.diff(keys, append=end_of_last_run)[runs]
    opens_arc = np.diff(arc_key[runs], prepend=-1) != 0
    closes_arc = np.append(opens_arc, True)[1:]
    arc_of_run = np.cumsum(opens_arc, dtype=np.int64) - 1

    # An arc of one run of one state reads that state. Every other arc reads a sum over its runs.
    leaves = np.where(automaton.live, np.arange(num_states, dtype=np.int64), NOTHING)
    source = leaves[first[opens_arc]]
    summed = (length > 1) | ~opens_arc | ~closes_arc
    arcs, owner = np.unique(arc_of_run[summed], return_inverse=True)
    cuts = np.concatenate([first[summed], first[summed] + length[summed]])
    gates, source[arcs] = share_sums(leaves, automaton.gap_cost, np.tile(owner, 2), cuts, len(arcs))

    fed = source != NOTHING  # An arc with no live state to read is dropped.
    runs = runs[opens_arc][fed]
    return gates, source[fed], automaton.run_target[runs], automaton.run_set[runs]
