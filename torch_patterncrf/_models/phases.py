"""A model in which every labelling also picks one span. The gradient of many spans is one pass over it.

Each label gets a copy for each *phase*, which says where its step lies relative to the span that was picked:

    BEFORE* FIRST INSIDE* (LEAVING AFTER*)?

The copies behave as the label does. So potentials can say at each step which spans may begin, go on or have just ended.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._circuit import DEAD, EMPTY, NO_COLUMN, Automaton, ColumnSets, Fit, Indices
from .model import Model

NUM_PHASES = 5
BEFORE, FIRST, INSIDE, LEAVING, AFTER = range(NUM_PHASES)

# The states form three groups: before, in and after the span. The two phases of a later group have the same future, so
# their copies of a state are neighbours, and a run of the old automaton is one run in each group.
_GROUP_START, _GROUP_STOP = (0, 1, 3), (1, 3, 5)
"""In multiples of the old number of states."""
_OWN_GROUP, _SOURCE_GROUP = (0, 1, 1, 2, 2), (0, 0, 1, 1, 2)
"""For each phase, the group of its states, and the group from which its labels can be read."""


class Phased(NamedTuple):
    """The model with phases. Label ``a`` in phase ``p`` has the column ``p * labels + a``, and the patterns follow."""

    model: Model
    """It serves eager calls only, so it has no ``spec`` and no patterns."""
    plain_column: Indices
    """``[columns]``: the column of the model without phases that each is a copy of."""


def with_phases(model: Model) -> Phased:
    """Get it as ``model.table(with_phases)``. The result holds no reference to the model, which so can be freed."""
    automaton, fit, labels = model.automaton, model.fit, model.num_labels
    columns = np.arange(model.num_columns, dtype=np.int64)
    plain_column = np.append(np.tile(columns[:labels], NUM_PHASES), columns[labels:])
    phased = Model(
        num_labels=NUM_PHASES * labels,
        num_columns=len(plain_column),
        is_constrained=True,
        build_fit=lambda _: Fit._make(part[plain_column] for part in fit),
        build_automaton=lambda _: _automaton(automaton, labels),
    )
    return Phased(phased, plain_column)


def _automaton(plain: Automaton, labels: int) -> Automaton:
    """The automaton with phases, from the plain one over so many labels."""
    count, num_sets = plain.num_states, len(plain.step_sets.parent) - 1
    read, first = np.divmod(plain.run_key, count)

    def state(phase: int, old: Indices) -> Indices:
        group = _OWN_GROUP[phase]
        # In the two later groups, the second phase has the odd numbers.
        return _GROUP_START[group] * count + (2 * old + (phase in (INSIDE, AFTER)) if group else old)

    def column(phase: int, old: Indices) -> Indices:
        return np.where(old == NO_COLUMN, old, old + np.where(old < labels, phase, NUM_PHASES - 1) * labels)

    def step_set(phase: int, old: Indices) -> Indices:
        return np.where(old == EMPTY, EMPTY, old + phase * num_sets)

    states, runs, sets = np.arange(count, dtype=np.int64), [], [np.array([[EMPTY], [NO_COLUMN]], np.int64)]
    state_label, closing, gap_cost = np.full((3, NUM_PHASES * count), DEAD, np.int64)
    for phase, group in enumerate(_SOURCE_GROUP):
        # The states. No run begins between the two copies of one, so a sum should not be split there.
        own = state(phase, states)
        state_label[own] = np.where(plain.state_label < 0, -1, phase * labels + plain.state_label)
        closing[own] = DEAD if phase == BEFORE else plain.closing
        gap_cost[own] = plain.gap_cost.max() + 1 if phase in (INSIDE, AFTER) else plain.gap_cost[:-1]

        # Every set holds the column of the label that is read, so each phase needs its own copy of their tree.
        parents, columns = (part[1:] for part in plain.step_sets)
        sets.append(np.stack([step_set(phase, parents), column(phase, columns)]))

        # The runs of this phase's labels are the old ones, moved into the group from which they can be read.
        label_keys = (phase * labels + np.arange(labels, dtype=np.int64)) * NUM_PHASES * count
        keys = label_keys[read] + _GROUP_START[group] * count + (2 * first if group else first)
        targets = np.where(plain.run_target == DEAD, DEAD, state(phase, plain.run_target))
        runs.append(np.stack([keys, targets, step_set(phase, plain.run_set)]))
        # The label cannot follow the states on either side of that group.
        for bound in {0, _GROUP_STOP[group]} - {_GROUP_START[group], NUM_PHASES}:
            runs.append(np.stack(np.broadcast_arrays(label_keys + bound * count, DEAD, EMPTY)))

    table = np.concatenate(runs, 1)
    run_key, run_target, run_set = table[:, np.argsort(table[0], kind="stable")]
    entered = np.repeat(plain.live & (plain.state_label >= 0), 2)
    return Automaton(
        start=plain.start,
        state_label=state_label,
        closing=closing,
        live=np.concatenate([plain.live, entered, entered]),
        gap_cost=np.append(gap_cost, 0),
        run_key=run_key,
        run_target=run_target,
        run_set=run_set,
        step_sets=ColumnSets(*np.concatenate(sets, 1)),
        end_sets=plain.end_sets._replace(column=column(AFTER, plain.end_sets.column)),
    )
