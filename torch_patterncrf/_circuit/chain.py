"""The automaton of a linear chain, written down at once: thousands of labels have millions of words."""

from __future__ import annotations

import numpy as np

from .._language import ChainColumns
from .automaton import ANY_STEP, EMPTY, NO_COLUMN, Automaton, ColumnSets, Fit


def chain_fit(num_labels: int) -> Fit:
    """The steps at which each column of ``PatternSet.linear_chain`` is read."""
    chain, labels = ChainColumns(num_labels), np.arange(num_labels, dtype=np.int64)
    fit = Fit(np.ones(len(chain), np.int32), np.full(len(chain), ANY_STEP, np.int32), np.zeros(len(chain), bool))
    # Only a pair needs two labels, and so cannot end at step 0.
    for columns in labels, chain.opening(labels), chain.closing(labels):
        fit.first[columns] = 0
    fit.last[chain.opening(labels)] = 0
    fit.closes[chain.closing(labels)] = True
    return fit


def chain_automaton(num_labels: int, anchors: bool = True) -> Automaton:
    """The automaton of ``PatternSet.linear_chain``: a state for each label, and then the start.

    Every transition is a run of its own. Step set ``1 + c`` adds column ``c`` to its parent: a single label adds
    itself to the empty set, and ``(a, b)`` or ``(START, b)`` adds itself to the set of the single label ``b``. Without
    ``anchors``, the start reads only the single label, and no closing scores.
    """
    chain, labels = ChainColumns(num_labels), np.arange(num_labels, dtype=np.int64)
    num_states = num_labels + 1
    # [labels, states]: the column of two symbols that scores when the label is read in the state.
    run_column = np.column_stack([chain.pair(labels, labels[:, None]), chain.opening(labels) if anchors else labels])
    root_and_labels = np.full(1 + num_labels, EMPTY, np.int64)
    step_sets = ColumnSets(
        parent=np.append(root_and_labels, np.tile(1 + labels, num_states)),
        column=np.arange(NO_COLUMN, chain.closing(0), dtype=np.int64),
    )
    return Automaton(
        start=num_labels,
        state_label=np.append(labels, -1),
        closing=np.append(1 + labels, EMPTY) if anchors else np.full(num_states, EMPTY, np.int64),
        live=np.ones(num_states, bool),
        gap_cost=np.zeros(num_states + 1, np.int64),
        run_key=np.arange(num_labels * num_states, dtype=np.int64),
        run_target=np.repeat(labels, num_states),
        run_set=1 + run_column.ravel(),
        step_sets=step_sets,
        end_sets=ColumnSets(root_and_labels, np.append(NO_COLUMN, chain.closing(labels))),
        memory=1,
        forgetful=num_labels,
        state_context=np.append(1 + labels, 0),
    )
