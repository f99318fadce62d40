"""A deterministic automaton that reads labels and says which columns score. Words and rules all compile to one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .trie import Indices

DEAD = -1
"""The target of a label that cannot follow, and the closing of a state in which no row can end."""
EMPTY = 0
"""The index of the set of no columns."""
NO_COLUMN = -1
"""Stands for a column where there is none."""
ANY_STEP = 2**31 - 1
"""The ``last`` step of a column whose pattern can end however late."""


class Fit(NamedTuple):
    """Where in a row each column's pattern fits, and so its score is read.

    At any other step the score is ignored, even if it is NaN. Wider bounds are safe, and only give that up.
    """

    first: NDArray[np.int32]
    """``[columns]``: the first step at which the column's pattern can end."""
    last: NDArray[np.int32]
    """``[columns]``: the last step at which the pattern can end, or ``ANY_STEP``."""
    closes: NDArray[np.bool_]
    """``[columns]``: whether the pattern can end only at the last step of a row."""


class ColumnSets(NamedTuple):
    """Sets of columns as a tree, so that one addition each gives all their scores. Its root is ``EMPTY``."""

    parent: Indices
    """``[sets]``: the earlier set that has the same columns but one. The root is its own parent."""
    column: Indices
    """``[sets]``: the one column that the set has more than its parent; ``NO_COLUMN`` at the root."""


class Automaton(NamedTuple):
    """A deterministic automaton whose transitions each read one label and score one set of columns.

    All transitions into a state read the same label. So an automaton from a textbook needs a copy of each state for
    each label that enters it, and a start of its own.

    The transitions are stored in *runs*: consecutive states that one label takes to the same target with the same set.
    The runs of each label cover all the states in order. Whatever builds an automaton numbers its states so that the
    runs are long.
    """

    start: int
    """The state before the first label. No transition enters it."""
    state_label: Indices
    """``[states]``: the label that every transition into the state reads; negative if no transition enters it."""
    closing: Indices
    """``[states]``: the set in ``end_sets`` that scores if the row ends in the state; ``DEAD`` if it may not.

    That of the start is not used: a row without steps is always allowed, and scores nothing.
    """
    live: NDArray[np.bool_]
    """``[states]``: false for a state that no row can be in, which the circuit then drops. All may be true."""
    gap_cost: Indices
    """``[states + 1]``: for the gap before each state, a cost that is low where many runs begin or end.

    The circuit's tree of partial sums splits the states at cheap gaps. The costs affect its size, never its answers,
    so all may be 0.
    """
    run_key: Indices
    """``[runs]``, ascending: ``label * states + first state`` of each run. A run ends where the next one begins."""
    run_target: Indices
    """``[runs]``: the state that the run's transitions enter, or ``DEAD`` if its label cannot follow its states."""
    run_set: Indices
    """``[runs]``: the set in ``step_sets`` that the run's transitions score. It holds the label's own column."""
    step_sets: ColumnSets
    """The sets of columns that score when a label is read."""
    end_sets: ColumnSets
    """The further sets of columns that score at a row's last step."""
    memory: int | None = None
    """A number of labels such that the last that many determine the state, or ``None`` if none is known."""
    forgetful: int = 0
    """With ``memory``, the state that remembers no label.

    Reading a row's last ``memory`` labels from it leads to the true state. Without ``memory`` any state will do. It is
    then only where reading goes on after a label has been refused.
    """
    state_context: Indices | None = None
    """``[states]``, if the automaton was built from words: the longest *context* that the labels so far end with.

    The contexts are the proper prefixes of the scored words without anchors. They are numbered by length and then in
    label order, so the empty one is 0.
    """

    @property
    def num_states(self) -> int:
        return len(self.state_label)

    def runs(self, states: Indices | int, labels: Indices | int) -> Indices:
        """The index of the run that each state takes on reading each label. The two arguments are broadcast."""
        keys = labels * self.num_states + states
        return np.asarray(np.searchsorted(self.run_key, keys, side="right") - 1, np.int64)


def reachable(target: Indices, start: int) -> list[int]:
    """The states that ``start`` leads to in a ``[states, labels]`` table of targets: itself, then the nearest first."""
    order, seen = [start], {start, DEAD}
    for state in order:
        order += (fresh := sorted(set(target[state].tolist()) - seen))
        seen.update(fresh)
    return order
