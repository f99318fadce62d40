"""The subset construction, which makes a nondeterministic automaton deterministic, over classes of labels.

In a search, every subset holds the states at which a new match begins, and most hold a smaller subset that is already
known. So each subset has a *parent*, a subset within it, and only its other members are followed. On a class that none
of those reads, it moves as its parent does. For words, the parents are the failure links of Aho and Corasick.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Set
from typing import NamedTuple

import numpy as np

from .machine import ITEMS_PER_WORK, NONE, Budget, Cause, Machine, Table, check_table, noting_growth, number
from .nfa import Nfa

_NOTHING = frozenset[int]()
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

    def __init__(self, nfa: Nfa, fatal: Iterable[int]) -> None:
        self.nfa, self.fatal = nfa, frozenset(fatal)
        self.members: list[tuple[int, ...]] = []
        self.parents: list[int] = []
        self.states: dict[tuple[int, ...], int] = {}
        self.outputs: list[tuple[int, ...]] = [()]
        self.output_numbers = {self.outputs[0]: 0}
        self.closures: dict[tuple[int, ...], tuple[list[int], list[int]]] = {}
        self.known: dict[tuple[int, int, tuple[int, ...]], tuple[int, int]] = {}
        self.unions: dict[tuple[int, tuple[int, ...]], int] = {}
        self.finished: dict[int, frozenset[int]] = {}
        """For each subset that has any, its finished matches, which wait for the row to end."""

    def state(self, members: tuple[int, ...], within: int) -> int:
        """The state of a subset. If it is new, its parent is ``within`` or the nearest ancestor that it holds whole."""
        if (state := self.states.setdefault(members, len(self.members))) == len(self.members):
            while within > 0 and not set(members).issuperset(self.members[within]):  # It has dropped some rivals.
                self.nfa.budget.spend(1 + len(members) // 4)
                within = self.parents[within]
            self.members.append(members)
            self.parents.append(within)
            if members and members[0] < self.nfa.num_outputs:  # They are the lowest members.
                self.finished[state] = frozenset(members[: bisect_left(members, self.nfa.num_outputs)])
        return state

    def output(self, matched: Set[int]) -> int:
        """The number of a set of matches, or ``NONE`` if one of them is fatal."""
        if not self.fatal.isdisjoint(matched):
            return NONE
        ordered = tuple(sorted(matched))
        if (found := self.output_numbers.setdefault(ordered, len(self.outputs))) == len(self.outputs):
            self.outputs.append(ordered)
        return found

    def move(self, base: int, base_output: int, reached: tuple[int, ...]) -> tuple[int, int]:
        """The target and the output of a move that does what the parent's does, and also enters ``reached``."""
        if base == NONE and self.nfa.search:  # The parent's move has completed a fatal match.
            return NONE, 0
        if (closure := self.closures.get(reached)) is None:
            closure = self.closures[reached] = self.nfa.closure(reached)
        waiting, matched = closure
        # A move that only completes matches goes where the parent's goes, so its members need not be listed. That is
        # most moves of a score for each length of a run, which would otherwise cost the cube of the labels.
        if not waiting and base != NONE and self.finished.get(base, _NOTHING).isdisjoint(matched):
            if (output := self.unions.get((base_output, reached))) is None:
                output = self.unions[base_output, reached] = self.output(self.union(base_output, matched))
            return (NONE, 0) if output == NONE else (base, output)
        key = base, base_output, reached
        if (move := self.known.get(key)) is None:
            move = self.known[key] = self.new_move(base, base_output, waiting, matched)
        return move

    def union(self, output: int, matched: list[int]) -> set[int]:
        """The matches of an output together with some more."""
        both = {*matched, *self.outputs[output]}
        self.nfa.budget.spend(2 + len(both) if both else 0)
        return both

    def new_move(self, base: int, base_output: int, waiting: list[int], matched: list[int]) -> tuple[int, int]:
        """What :meth:`move` gives, by listing the target's members. The last two arguments are a closure."""
        nfa = self.nfa
        members, output = {*waiting, *(() if base == NONE else self.members[base])}, base_output
        nfa.budget.spend(1 + len(members) // 2)
        if matched or base_output:
            all_matched = self.union(base_output, matched)
            output = self.output(all_matched)
            members -= all_matched  # What has matched here does not count again if the row ends here.
        if output == NONE or not (members or nfa.search):
            return NONE, 0
        return self.state(nfa.subset(members), base), output

    def closing(self, state: int) -> int:
        """The closing of a state."""
        if state not in self.finished:
            return 0 if self.nfa.search else NONE
        return self.output(self.finished[state]) if self.nfa.search else 0


def determinise(nfa: Nfa, num_labels: int, fatal: Iterable[int] = (), dense: bool = True) -> SparseMachine:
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
    moves, parents = [(NONE, 0, root, 0, 0)], subsets.parents
    own_moves: list[dict[int, int]] = []
    with noting_growth(subsets.members, len(reads), Cause.SUBSETS):
        for state, members in enumerate(subsets.members):
            check_table(len(subsets.members), width)
            parent, work = parents[state], _WORK_PER_SUBSET + len(members) // 4
            entered: defaultdict[int, list[int]] = defaultdict(list)
            for member in members if parent == NONE else sorted(set(members).difference(subsets.members[parent])):
                if reads[member] >= 0:
                    spend(len(classes_of_set[reads[member]]))
                    for read in classes_of_set[reads[member]]:
                        entered[read] += following[member]
            own: dict[int, int] = {}
            for read, reached in entered.items():
                above = parent
                while above != NONE and read not in own_moves[above]:
                    above, work = parents[above], work + 1
                replaced = 0 if above == NONE else own_moves[above][read]
                _, _, base, base_output, _ = moves[replaced]
                target, output = subsets.move(base, base_output, tuple(reached))
                own[read] = len(moves)
                moves.append((state, read, target, output, replaced))
            own_moves.append(own)
            spend(work + 3 * len(entered))
    parent_of, closing = np.array([parents, [*map(subsets.closing, range(len(parents)))]], np.int32)
    source, read_by, targets, outputs, replaced_by = np.array(moves, np.int32).T
    return SparseMachine(
        label_class, start, parent_of, closing, source, read_by, targets, outputs, replaced_by, subsets.outputs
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
