"""The *windows* of an automaton: every stretch of labels that lies within some row which it allows."""

from __future__ import annotations

import numpy as np

from .automaton import DEAD, Automaton, reachable
from .rules import ITEMS_PER_WORK, NONE, Budget, Cause, Machine, check_table, minimise, noting_growth, number


def _allowed_rows(automaton: Automaton, num_labels: int, budget: Budget) -> Machine:
    """The minimal machine that allows what the automaton does. Each of its states lies on some allowed row."""
    check_table(automaton.num_states, num_labels)
    states, labels = (np.arange(size, dtype=np.int64) for size in (automaton.num_states, num_labels))
    target = automaton.run_target[automaton.runs(states[:, None], labels)]
    # A machine starts in state 0, and has only states that can be reached from there.
    order = reachable(target, automaton.start)
    renumbered = np.full(automaton.num_states + 1, NONE, np.int32)  # The last item is what the index DEAD finds.
    renumbered[order] = np.arange(len(order), dtype=np.int32)
    table = renumbered[target[order]]
    label_class, classes = number(column.tobytes() for column in table.T)
    closing = np.where(automaton.closing[order] == DEAD, NONE, 0).astype(np.int32)
    table = table.take(classes, axis=1)
    return minimise(Machine(label_class, table, np.zeros_like(table), closing, [()]), budget)


def window_machine(automaton: Automaton, num_labels: int, open_start: bool, open_end: bool) -> Machine:
    """The minimal machine that allows exactly the windows, and scores nothing.

    A window may begin and end in any state of the allowed rows. So a state here is the set of those in which the
    labels so far can have arrived, and the first is the set of all. Without ``open_start`` a window must begin where
    its row does, and likewise without ``open_end``.
    """
    budget = Budget()
    rows = _allowed_rows(automaton, num_labels, budget)
    subsets = [np.arange(len(rows.target) if open_start else 1, dtype=np.int32)]
    numbers, targets = {subsets[0].tobytes(): 0, b"": NONE}, []
    with noting_growth(subsets, len(rows.target), Cause.SUBSETS):
        for members in subsets:
            check_table(len(subsets), rows.target.shape[1])
            budget.spend(rows.target.shape[1] * (2 + len(members) // ITEMS_PER_WORK))
            # For each class of labels, where the members go: in order, each state once, and NONE for the rest.
            reached = np.sort(rows.target[members].T)
            is_new = np.diff(reached, prepend=NONE) != 0
            found, bounds = reached[is_new].tobytes(), (4 * is_new.sum(1).cumsum()).tolist()
            for first, stop in zip([0, *bounds], bounds, strict=False):
                if (key := found[first:stop]) not in numbers:
                    numbers[key] = len(subsets)
                    subsets.append(np.frombuffer(key, np.int32))
                targets.append(numbers[key])
    target = np.array(targets, np.int32).reshape(len(subsets), -1)
    closing = np.array([0 if open_end or (rows.closing[own] != NONE).any() else NONE for own in subsets], np.int32)
    return minimise(Machine(rows.label_class, target, np.zeros_like(target), closing, [()]), budget)
