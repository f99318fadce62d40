"""Nondeterministic automata with empty moves, from expressions (Thompson's construction) and from acceptors."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from ..._language.acceptors import Acceptor, State
from ..._language.expressions import Regex
from ..._language.names import Names
from ..._language.syntax import ANY, Atom, Chain, Choice, Node, Repeat
from ..._language.words import END, START, Alphabet, Anchor
from .machine import Budget

LabelSet: TypeAlias = tuple[frozenset[int], bool]
"""Some labels, and whether all the others are meant instead."""

MATCH, MATCH_AT_END = 0, 1
"""The two states that stand for a finished match: anywhere, or only if the row ends here."""
FREE, AT_START, AT_END = -1, -2, -3
"""What a state that reads no label asks of the position."""

_STEPS_PER_STATE = 5


class Nfa:
    """States that each read one label of a set, or move on without reading.

    Attributes:
        reads: By state, an index into ``label_sets``, or ``FREE``, ``AT_START`` or ``AT_END``.
        following: The states after each; one, if it reads a label.
        rivals: Copies of one state in a counted repeat share a number here, if one of them accepts all that the others
            do: the lowest state if the number is positive, else the highest. To keep only that one is what makes
            ``H.{0,40}E`` and ``H.{40,}E`` take some 40 subsets and not 2 ** 40.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.label_sets: dict[LabelSet, int] = {}
        self.reads = [FREE, FREE]
        self.following: list[Sequence[int]] = [(), ()]
        self.rivals: dict[int, int] = {}
        self.start = MATCH

    def add(self, reads: int, following: Sequence[int]) -> int:
        self.reads.append(reads)
        self.following.append(following)
        return len(self.reads) - 1

    def label_set(self, labels: frozenset[int], negated: bool) -> int:
        return self.label_sets.setdefault((labels, negated), len(self.label_sets))

    def closure(self, states: Iterable[int], at_start: bool = False) -> tuple[int, ...]:
        """The states that read a label or match, among those that empty moves lead to: sorted, and without rivals."""
        reads, following = self.reads, self.following
        kept, seen, stack = [], set(), list(states)
        steps = 0
        # A state that was reached through '$' is stacked as its complement: from there, only a match counts.
        while stack:
            steps += 1
            if (state := stack.pop()) in seen:
                continue
            seen.add(state)
            if state >= 0 and reads[state] >= 0:
                kept.append(state)
            elif state >= 0 and reads[state] == FREE:
                stack += following[state]
            else:
                ended, state = state < 0, max(state, ~state)
                if reads[state] < 0 and (at_start or reads[state] != AT_START):
                    stack += [~after if ended or reads[state] == AT_END else after for after in following[state]]
                steps += 3
        self.budget.spend(2 * steps)
        if MATCH in seen or ~MATCH in seen:
            kept.append(MATCH if MATCH in seen else MATCH_AT_END)
        kept.sort()
        return tuple(self._without_rivals(kept) if self.rivals and len(kept) > 1 else kept)

    def _without_rivals(self, states: list[int]) -> list[int]:
        best: dict[int, int] = {}
        for state in states:
            rivals = self.rivals.get(state, state)
            if rivals < 0 or rivals not in best:
                best[rivals] = state
        return states if len(best) == len(states) else sorted(best.values())


def from_acceptor(alphabet: Alphabet, acceptor: Acceptor, budget: Budget) -> Nfa:
    """The automaton that matches what an acceptor accepts."""
    budget.spend(_STEPS_PER_STATE * len(acceptor.arcs))
    labels_between: dict[tuple[State, State], list[int]] = {}
    try:
        for source, label, target in acceptor.arcs:
            labels_between.setdefault((source, target), []).append(alphabet.symbol(label))
    except ValueError as error:
        raise ValueError(f"arc {(source, label, target)!r} of {acceptor!r}: {error}") from None
    budget.spend(2 * _STEPS_PER_STATE * len(labels_between))
    nfa = Nfa(budget)
    moves: dict[State, list[int]] = {state: [] for pair in [(acceptor.start,), *labels_between] for state in pair}
    moves |= {state: [MATCH] for state in acceptor.final}
    entry = {state: nfa.add(FREE, following) for state, following in moves.items()}
    for (source, target), labels in labels_between.items():
        moves[source].append(nfa.add(nfa.label_set(frozenset(labels), False), (entry[target],)))
    nfa.start = entry[acceptor.start]
    return nfa


def from_regex(names: Names, regex: Regex, budget: Budget, *, search: bool) -> Nfa:
    """The automaton that matches what the expression does or, with ``search``, whatever ends in that."""
    builder = _Builder(lambda atom: names.resolve(regex.text, atom, budget.spend), Nfa(budget))
    tree = Chain((Repeat(ANY, 0, None), _open_ended(regex._tree))) if search else regex._tree
    builder.nfa.start = builder.build(tree, MATCH)
    return builder.nfa


def _open_ended(node: Node) -> Node:
    """Drop the upper bound of a leading repeat. A search finds the same ends, and the copies become rivals."""
    if isinstance(node, Repeat) and node.most != 0:
        return Repeat(node.body, node.least, None)
    if isinstance(node, Choice):
        return Choice(tuple(map(_open_ended, node.options)))
    if isinstance(node, Chain) and node.parts:
        return Chain((_open_ended(node.parts[0]), *node.parts[1:]))
    return node


class _Builder:
    """Builds from right to left: each method adds the states that lead to ``after``, and returns the first."""

    def __init__(self, resolve: Callable[[Atom], frozenset[int]], nfa: Nfa) -> None:
        self.resolve, self.nfa = resolve, nfa
        self.reads: dict[int, int] = {}  # By the identity of an atom: hashing one takes as long as it is.

    def build(self, node: Node, after: int) -> int:
        self.nfa.budget.spend(_STEPS_PER_STATE)
        if isinstance(node, Atom):
            if id(node) not in self.reads:
                self.reads[id(node)] = self.nfa.label_set(self.resolve(node), node.negated)
            return self.nfa.add(self.reads[id(node)], (after,))
        if isinstance(node, Anchor):
            return self.nfa.add({START: AT_START, END: AT_END}[node], (after,))
        if isinstance(node, Choice):
            return self.nfa.add(FREE, [self.build(option, after) for option in node.options])
        if isinstance(node, Chain):
            for part in reversed(node.parts):
                after = self.build(part, after)
            return after
        self.nfa.budget.spend(node.most or node.least)
        return self.unbounded(node, after) if node.most is None else self.bounded(node, node.most, after)

    def unbounded(self, node: Repeat, after: int) -> int:
        """The last copy loops. A later copy has less left to read, so it beats an earlier one."""
        exits = [after]
        loop = self.nfa.add(FREE, exits)
        entry = self.build(node.body, loop)
        exits.append(entry)
        for _ in range(node.least - 1):
            entry = self.build(node.body, entry)
        self.mark_rivals(loop + 1, node.least, sign=1)
        return entry if node.least else loop

    def bounded(self, node: Repeat, most: int, after: int) -> int:
        """Among the copies after which the repeat may stop, an earlier one has more room and beats a later one."""
        if not most:
            self.build(node.body, after)  # Never entered, but its labels are checked.
            return after
        first, entry, required = len(self.nfa.reads), after, max(node.least - 1, 0)
        for _ in range(most - required):
            entry = self.build(node.body, self.nfa.add(FREE, (entry, after)))
        self.mark_rivals(first, most - required, sign=-1)
        for _ in range(required):
            entry = self.build(node.body, entry)
        return entry if node.least else self.nfa.add(FREE, (entry, after))

    def mark_rivals(self, first: int, copies: int, sign: int) -> None:
        """The states from ``first`` on are ``copies`` equal blocks. Those of an inner repeat keep their rivals."""
        if copies > 1:
            states = range(first, len(self.nfa.reads))
            self.nfa.budget.spend(len(states))
            size = len(states) // copies
            for state in states:
                # Numbered after the copy in the first block, which is in no other set of rivals.
                self.nfa.rivals.setdefault(state, sign * (first + (state - first) % size))
