"""The subset construction, which makes a nondeterministic automaton deterministic, over classes of labels."""

from __future__ import annotations

import enum
from collections import defaultdict

import numpy as np

from .machine import NONE, Machine, Table, check_table, number
from .nfa import MATCH, MATCH_AT_END, Nfa

_WORK_PER_SUBSET = 12
_KEPT_ITEMS_PER_WORK = 3
"""The items of a finished table are charged more than their time, so that the budget also bounds their memory."""


class Role(enum.Enum):
    """What a rule's match means: that a column scores, that the row is ruled out, or that the row is allowed."""

    SCORED = "scored"
    FORBIDDEN = "forbidden"
    GRAMMAR = "grammar"


def determinise(nfa: Nfa, num_labels: int, role: Role) -> Machine:
    """The machine of one rule, with every state reachable. A scored rule gives column 0, which the caller renames."""
    label_class, classes_of_set = _label_classes(nfa, num_labels)
    num_classes = int(label_class.max()) + 1
    subsets = [nfa.closure([nfa.start], at_start=True)]
    state_of_subset = {subsets[0]: 0}
    state_of_move: dict[tuple[int, ...], int] = {}
    indices, targets = [], []
    reads, following, spend = nfa.reads, nfa.following, nfa.budget.spend
    for state, subset in enumerate(subsets):
        check_table(len(subsets), num_classes)
        moves: defaultdict[int, list[int]] = defaultdict(list)
        spend(_WORK_PER_SUBSET + sum([len(classes_of_set[reads[member]]) for member in subset if reads[member] >= 0]))
        for member in subset:
            if reads[member] >= 0:
                for read in classes_of_set[reads[member]]:
                    moves[read] += following[member]
        spend(3 * len(moves))
        for read, reached in moves.items():
            if (target := state_of_move.get(move := tuple(reached))) is None:
                closed = nfa.closure(move)
                if not closed or (role is Role.FORBIDDEN and closed[0] == MATCH):
                    target = NONE
                elif (target := state_of_subset.setdefault(closed, len(subsets))) == len(subsets):
                    subsets.append(closed)
                state_of_move[move] = target
            indices.append(state * num_classes + read)
            targets.append(target)

    spend(len(subsets) * num_classes // _KEPT_ITEMS_PER_WORK)
    table = np.full((len(subsets), num_classes), NONE, np.int32)
    table.flat[indices] = targets
    # A subset is sorted and the two matches are the lowest states, so its first member says whether it has matched.
    lowest = np.array([subset[0] if subset else NONE for subset in subsets], np.int32)
    matches, matches_at_end = lowest == MATCH, lowest == MATCH_AT_END
    if role is Role.SCORED:
        return Machine(label_class, table, matches.astype(np.int32)[table], matches_at_end.astype(np.int32), [(), (0,)])
    may_end = ~matches_at_end if role is Role.FORBIDDEN else matches | matches_at_end
    return Machine(label_class, table, np.zeros_like(table), np.where(may_end, 0, NONE).astype(np.int32), [()])


def _label_classes(nfa: Nfa, num_labels: int) -> tuple[Table, list[list[int]]]:
    """Put labels into one class if no state of the automaton tells them apart.

    Returns:
        The ``[labels]`` class of each label, and for each of ``nfa.label_sets`` the classes that it reads.
    """
    nfa.budget.spend(num_labels + sum(len(labels) for labels, _ in nfa.label_sets))
    sets_of_label: defaultdict[int, list[int]] = defaultdict(list)
    for index, (labels, _) in enumerate(nfa.label_sets):
        for label in labels:
            sets_of_label[label].append(index)
    label_class, firsts = number(tuple(sets_of_label.get(label, ())) for label in range(num_labels))
    nfa.budget.spend(len(firsts) * sum(negated for _, negated in nfa.label_sets))
    class_of = label_class.tolist()
    classes_of_set = []
    for labels, negated in nfa.label_sets:
        named = {class_of[label] for label in labels}
        classes_of_set.append(sorted(set(range(len(firsts))) - named if negated else named))
    return label_class, classes_of_set
