"""One step of an automaton as a fixed list of two-input additions and weighted arcs, valid in any semiring.

The transitions with one target and one set of columns become one arc, which reads the sum of their states' messages.
Those sums are the same at every position, and are built over one shared tree of partial sums.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._runtime.derived import HasTables
from .automaton import DEAD, EMPTY, Automaton
from .partial_sums import NOTHING, share_sums
from .trie import Indices
from .word_automaton import Fit


class Circuit(HasTables):
    """All that a backend knows of a model.

    Slots hold values: first the states, then one slot per gate. State 0 is the initial state, which no arc enters.
    The states are sorted by their number of arcs. A labelling takes exactly one path through the circuit.

    Attributes:
        automaton: For following given labels. Its column sets are the circuit's; its states are numbered otherwise.
        state_label: ``[states]``: the label that every arc into the state reads; 0 for the initial state.
        state_closing: ``[states]``: the end set that scores if the row ends in the state, or ``DEAD``.
        gates: ``[gates, 2]``: the two earlier slots that each gate adds.
        arc_start: ``[states + 1]``: where the arcs into each state begin.
        arc_source: ``[arcs]``: the slot that the arc reads.
        arc_set: ``[arcs]``: the step set whose total score (the paper's phi) weighs the arc.
    """

    def __init__(self, automaton: Automaton, num_labels: int, fit: Fit) -> None:
        self.automaton, self.num_labels, self.fit = automaton, num_labels, fit
        self.num_columns = len(fit.first)
        gates, source, target, arc_set = _arcs(automaton)

        # Equal arc counts side by side make the kernels' branches predictable and the tensor backend's blocks full.
        arcs_into = np.bincount(target, minlength=automaton.num_states)
        states = np.flatnonzero(automaton.live & (automaton.state_label >= 0))
        states = np.append(automaton.start, states[np.argsort(arcs_into[states], kind="stable")])
        slot = np.arange(automaton.num_states + len(gates), dtype=np.int64) + len(states) - automaton.num_states
        slot[states] = np.arange(len(states), dtype=np.int64)
        self.num_states, self.num_slots = len(states), len(states) + len(gates)
        source = slot[source]
        order = np.argsort(slot[target] * self.num_slots + source, kind="stable")

        self.state_label: Indices = automaton.state_label[states].clip(min=0)
        self.state_closing: Indices = np.append(EMPTY, automaton.closing[states[1:]])
        self.gates: Indices = slot[gates]
        self.arc_start: Indices = np.append(0, np.cumsum(arcs_into[states], dtype=np.int64))
        self.arc_source: Indices = source[order]
        self.arc_set: Indices = arc_set[order]

    @cached_property
    def arc_target(self) -> Indices:
        """``[arcs]``."""
        return np.repeat(np.arange(self.num_states, dtype=np.int64), np.diff(self.arc_start))


def _arcs(automaton: Automaton) -> tuple[Indices, Indices, Indices, Indices]:
    """The gates, and each arc's source, target and set. Here the automaton's states are the first slots."""
    count, keys = automaton.num_states, automaton.run_key
    arc_key = automaton.run_target * len(automaton.step_sets.parent) + automaton.run_set
    runs = np.flatnonzero(automaton.run_target != DEAD)
    runs = runs[np.argsort(arc_key[runs], kind="stable")]
    first, length = keys[runs] % count, np.diff(keys, append=(keys[-1] // count + 1) * count)[runs]
    opens = np.diff(arc_key[runs], prepend=-1) != 0

    leaves = np.where(automaton.live, np.arange(count, dtype=np.int64), NOTHING)
    source = leaves[first[opens]]
    summed = (length > 1) | ~opens | ~np.append(opens, True)[1:]
    arcs, owner = np.unique((np.cumsum(opens, dtype=np.int64) - 1)[summed], return_inverse=True)
    cuts = np.concatenate([first[summed], first[summed] + length[summed]])
    gates, source[arcs] = share_sums(leaves, automaton.gap_cost, np.tile(owner, 2), cuts, len(arcs))
    fed = source != NOTHING
    runs = runs[opens][fed]
    return gates, source[fed], automaton.run_target[runs], automaton.run_set[runs]
