"""A deterministic automaton that reads labels and says which columns score. Every front end ends in one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .trie import Indices

DEAD = -1
"""The target of a label that cannot follow, and the closing of a state in which no row can end."""
EMPTY = 0
"""The set of no columns."""
NO_COLUMN = -1


class ColumnSets(NamedTuple):
    """Sets of columns as a tree, so that one addition each gives all their scores. Its root is ``EMPTY``."""

    parent: Indices
    """``[sets]``: an earlier set."""
    column: Indices
    """``[sets]``: the one column that the set has more than its parent; ``NO_COLUMN`` at the root."""


class Automaton(NamedTuple):
    """Its transitions come in *runs*: consecutive states that one label takes to the same target with the same columns.

    The runs of each label cover all states in order. A front end numbers the states so that runs are long.
    """

    start: int
    """No transition enters it."""
    state_label: Indices
    """``[states]``: the label that every transition into the state reads; negative if none does."""
    closing: Indices
    """``[states]``: the one of ``end_sets`` that scores if the row ends in the state, or ``DEAD``."""
    live: NDArray[np.bool_]
    """``[states]``: false for a state that no row can be in."""
    gap_cost: Indices
    """``[states + 1]``: low before the states at which many runs begin."""
    run_key: Indices
    """``[runs]``, ascending: ``label * states + first state``."""
    run_target: Indices
    run_set: Indices
    """``[runs]``: the one of ``step_sets`` that scores. It holds the label's own column."""
    step_sets: ColumnSets
    end_sets: ColumnSets
    memory: int | None = None
    """If the last so many labels settle the state, their number."""
    blank: int = 0
    """Then, the state to read them from. It refuses nothing that the true state would take."""

    @property
    def num_states(self) -> int:
        return len(self.state_label)

    def runs(self, states: Indices | int, labels: Indices | int) -> Indices:
        """The run that each state takes on reading each label."""
        keys = labels * self.num_states + states
        return np.asarray(np.searchsorted(self.run_key, keys, side="right") - 1, np.int64)
