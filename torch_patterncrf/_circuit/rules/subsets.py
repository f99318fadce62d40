"""The subset construction, which makes a nondeterministic automaton deterministic, over classes of labels.

In a search, every subset holds the states at which a new match begins, and most hold a smaller subset that is already
known. So each subset has a *parent*, a subset within it, and only its other members are followed. On a class that none
of those reads, it moves as its parent does. For words, the parents are the failure links of Aho and Corasick.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from .machine import ITEMS_PER_WORK, NONE, Budget, Machine, Table, check_table, number
from .nfa import Nfa

_WORK_PER_SUBSET = 12
_KEPT_ITEMS_PER_WORK = 3
"""The items of a finished table are charged more than their time, so that the budget also bounds their memory."""


class SparseMachine(NamedTuple):
    """A deterministic automaton that lists only the *moves* in which a state differs from its parent.

    Move 0 is that of a state without a parent on a class that it does not list. In a search it leads to state 0, which
    is the ancestor of all others. Otherwise no state has a parent, and move 0 leads nowhere.
    """

    label_class: Table
    """``[labels]``: the class of each label."""
    start: int
    parent: Table
    """``[states]``: an earlier state, or ``NONE``."""
    closing: Table
    """``[states]``: as in :class:`Machine`."""
    source: Table
    """``[moves]``: the state that has the move."""
    reads: Table
    """``[moves]``: the class that it reads."""
    target: Table
    """``[moves]``: the next state, or ``NONE``."""
    output: Table
    """``[moves]``: what has matched, as an index into ``outputs``."""
    replaced: Table
    """``[moves]``: the move that the state's parent makes on the same class."""
    outputs: list[tuple[int, ...]]


class _Subsets:
    """The subsets that have been found, each a state of the result."""

    def __init__(self, nfa: Nfa, fatal: Container[int]) -> None:
        self.nfa, self.fatal = nfa, fatal
        self.members: list[tuple[int, ...]] = []
        self.parents: list[int] = []
        self.states: dict[tuple[int, ...], int] = {}
        self.outputs: list[tuple[int, ...]] = [()]
        self.output_numbers = {self.outputs[0]: 0}
        self.closures: dict[tuple[int, ...], tuple[list[int], list[int]]] = {}

    def state(self, members: tuple[int, ...], within: int) -> int:
        """The state of a subset. If it is new, its parent is ``within`` or the nearest ancestor that it holds whole."""
        if (state := self.states.setdefault(members, len(self.members))) == len(self.members):
            while within > 0 and not set(members).issuperset(self.members[within]):  # It has dropped some rivals.
                self.nfa.budget.spend(1 + len(members) // 4)
                within = self.parents[within]
            self.members.append(members)
            self.parents.append(within)
        return state

    def output(self, matched: set[int]) -> int:
        """The number of a set of matches, or ``NONE`` if one of them is fatal."""
        if any(output in self.fatal for output in matched):
            return NONE
        ordered = tuple(sorted(matched))
        if (found := self.output_numbers.setdefault(ordered, len(self.outputs))) == len(self.outputs):
            self.outputs.append(ordered)
        return found

    def move(self, base: int, base_output: int, reached: tuple[int, ...]) -> tuple[int, int]:
        """The target and the output of a move that does what the parent's does, and also enters ``reached``."""
        nfa = self.nfa
        if base == NONE and nfa.search:  # The parent's move has completed a fatal match.
            return NONE, 0
        if reached not in self.closures:
            self.closures[reached] = nfa.closure(reached)
        waiting, matched = self.closures[reached]
        members, output = {*waiting, *(() if base == NONE else self.members[base])}, base_output
        nfa.budget.spend(1 + len(members) // 2)
        if matched or base_output:
            all_matched = {*matched, *self.outputs[base_output]}
            nfa.budget.spend(2 + len(all_matched))
            output = self.output(all_matched)
            members -= all_matched  # What has matched here does not count again if the row ends here.
        if output == NONE or not (members or nfa.search):
            return NONE, 0
        return self.state(nfa.subset(members), base), output

    def closing(self, members: tuple[int, ...]) -> int:
        """The closing of a subset. Its finished matches are its lowest members."""
        if not members or members[0] >= self.nfa.num_outputs:
            return 0 if self.nfa.search else NONE
        return self.output({member for member in members if member < self.nfa.num_outputs}) if self.nfa.search else 0


def determinise(nfa: Nfa, num_labels: int, fatal: Container[int] = (), dense: bool = True) -> SparseMachine:
    """The deterministic form of an automaton.

    If the automaton searches, the result gives its outputs where their matches end. Otherwise it gives none, and lets
    only those rows end that match.

    Args:
        fatal: The outputs whose match rules a row out.
        dense: Whether the result will be written out in full by :func:`in_full`, and so must fit its tables.
    """
    label_class, classes_of_set = _label_classes(nfa, num_labels)
    width = int(label_class.max()) + 1 if dense else 1
    subsets, reads, following, spend = _Subsets(nfa, fatal), nfa.reads, nfa.following, nfa.budget.spend
    root = subsets.state(nfa.subset(nfa.closure([nfa.start])[0]), NONE) if nfa.search else NONE
    start = subsets.state(nfa.subset(nfa.closure([nfa.start], at_start=True)[0]), root)
    moves = [(NONE, 0, root, 0, 0)]
    own_moves: list[dict[int, int]] = []
    known: dict[tuple[int, int, tuple[int, ...]], tuple[int, int]] = {}
    for state, members in enumerate(subsets.members):
        check_table(len(subsets.members), width)
        parent, work = subsets.parents[state], _WORK_PER_SUBSET + len(members) // 4
        entered: defaultdict[int, list[int]] = defaultdict(list)
        for member in members if parent == NONE else sorted(set(members).difference(subsets.members[parent])):
            if reads[member] >= 0:
                spend(len(classes_of_set[reads[member]]))
                for read in classes_of_set[reads[member]]:
                    entered[read] += following[member]
        own_moves.append({})
        for read, reached in entered.items():
            above = parent
            while above != NONE and read not in own_moves[above]:
                above, work = subsets.parents[above], work + 1
            replaced = 0 if above == NONE else own_moves[above][read]
            key = moves[replaced][2], moves[replaced][3], tuple(reached)
            if key not in known:
                known[key] = subsets.move(*key)
            own_moves[state][read] = len(moves)
            moves.append((state, read, *known[key], replaced))
        spend(work + 3 * len(entered))
    parents, closing = np.array([subsets.parents, [*map(subsets.closing, subsets.members)]], np.int32)
    source, read_by, target, output, replaced_by = np.array(moves, np.int32).T
    return SparseMachine(
        label_class, start, parents, closing, source, read_by, target, output, replaced_by, subsets.outputs
    )


def in_full(sparse: SparseMachine, budget: Budget) -> Machine:
    """The same automaton with full tables, and only the states that its start leads to."""
    num_states, num_classes = len(sparse.parent), int(sparse.label_class.max()) + 1
    budget.spend(num_states * num_classes // _KEPT_ITEMS_PER_WORK)
    move = np.zeros((num_states, num_classes), np.int32)
    move[sparse.source[1:], sparse.reads[1:]] = np.arange(1, len(sparse.source), dtype=np.int32)
    # A state's own move comes later in the list than any of its ancestors' moves. Each round doubles the ancestors.
    above = sparse.parent
    while len(below := np.flatnonzero(above != NONE)):
        move[below] = np.maximum(move[below], move[above[below]])
        above = np.where(above == NONE, NONE, above[above])
    target, output, closing = sparse.target[move], sparse.output[move], sparse.closing
    if sparse.start:  # The expressions hold '^', so no row may be in state 0 or in others that were found from it.
        budget.spend(4 * target.size // ITEMS_PER_WORK)
        states, seen = [sparse.start], {sparse.start, NONE}
        for state in states:
            states += (fresh := set(target[state].tolist()) - seen)
            seen |= fresh
        renumbered = np.full(num_states + 1, NONE, np.int32)  # The last item is what the index NONE finds.
        renumbered[states] = np.arange(len(states), dtype=np.int32)
        target, output, closing = renumbered[target[states]], output[states], closing[states]
    return Machine(sparse.label_class, target, output, closing, sparse.outputs)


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
