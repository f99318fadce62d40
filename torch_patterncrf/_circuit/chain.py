"""The automaton of a linear chain, written down at once: thousands of labels have millions of words."""

from __future__ import annotations

import numpy as np

from .automaton import EMPTY, NO_COLUMN, Automaton, ColumnSets
from .word_automaton import ANY_STEP, Fit


def chain_fit(count: int) -> Fit:
    """For the columns of ``PatternSet.linear_chain``: labels, pairs, first labels and last labels."""
    sizes = [count, count * count, count, count]
    first, last = (
        np.repeat(np.array(steps, np.int32), sizes) for steps in ([0, 1, 0, 0], [ANY_STEP, ANY_STEP, 0, ANY_STEP])
    )
    return Fit(first, last, np.repeat([False, False, False, True], sizes))


def chain_automaton(count: int) -> Automaton:
    """The labels are the states, and the start comes last. A start is scored as if it were one more label in a pair."""
    labels, runs = np.arange(count), np.arange(count * (count + 1))
    label = np.repeat(labels, count + 1)
    pair = (count + labels[:, None] + count * np.arange(count + 1)).ravel()
    columns = np.arange(NO_COLUMN, count * (count + 2))
    return Automaton(
        start=count,
        state_label=np.append(labels, -1),
        closing=np.append(1 + labels, EMPTY),
        live=np.ones(count + 1, bool),
        gap_cost=np.zeros(count + 2, np.int64),
        run_key=runs,
        run_target=label,
        run_set=1 + pair,
        step_sets=ColumnSets(np.append(np.full(1 + count, EMPTY), np.tile(1 + labels, count + 1)), columns),
        end_sets=ColumnSets(np.full(1 + count, EMPTY), np.append(NO_COLUMN, count * (count + 2) + labels)),
        memory=1,
        blank=count,
    )
