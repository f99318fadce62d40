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
"""The labels that an atom lists, and whether it is negated and so reads all the other labels."""

MATCH, MATCH_AT_END = 0, 1
"""The two states that stand for a finished match: anywhere, or only if the row ends here."""
FREE, AT_START, AT_END = -1, -2, -3
"""The kinds of state that read no label: one moves on anywhere, one only at a row's start, one only at its end."""

_WORK_PER_STATE = 5


class Nfa:
    """A nondeterministic automaton. Each of its states reads one label out of several, or moves on without reading.

    Attributes:
        label_sets: The index of each distinct choice of labels that some state reads.
        reads: For each state, its index in ``label_sets``, or else ``FREE``, ``AT_START`` or ``AT_END``.
        following: For each state, the states that it moves to. A state that reads a label has exactly one.
        rivals: A number for some states. A counted repeat copies its body, and the copies of one state are *rivals*
            if one of them accepts all that the others do. Rivals share a number, and the best of them is the lowest
            state if that number is positive, and otherwise the highest. A subset keeps only the best, which is why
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
        """Add a state, and return its number."""
        self.reads.append(reads)
        self.following.append(following)
        return len(self.reads) - 1

    def label_set(self, labels: frozenset[int], negated: bool) -> int:
        """The index of these labels in ``label_sets``, to which they are added if they are new."""
        return self.label_sets.setdefault((labels, negated), len(self.label_sets))

    def closure(self, states: Iterable[int], at_start: bool = False) -> tuple[int, ...]:
        """The subset that moves without reading lead to from ``states``. ``at_start`` lets them pass ``^``.

        The subset holds only the states that read a label or stand for a match, and only the best of any rivals. It is
        sorted, so a match comes first.
        """
        reads, following = self.reads, self.following
        kept, seen, stack = [], set(), list(states)
        work = 0
        # A state that was reached through '$' is stacked as ~state, which is negative. No label can be read after
        # '$', so from there only a match counts.
        while stack:
            work += 1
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
                work += 3
        self.budget.spend(2 * work)
        if MATCH in seen or ~MATCH in seen:
            kept.append(MATCH if MATCH in seen else MATCH_AT_END)
        kept.sort()
        return tuple(self._without_rivals(kept) if self.rivals and len(kept) > 1 else kept)

    def _without_rivals(self, states: list[int]) -> list[int]:
        """The sorted ``states`` without those that have a better rival among them."""
        best: dict[int, int] = {}
        for state in states:
            rivals = self.rivals.get(state, state)
            if rivals < 0 or rivals not in best:
                best[rivals] = state
        return states if len(best) == len(states) else sorted(best.values())


def from_acceptor(alphabet: Alphabet, acceptor: Acceptor, budget: Budget) -> Nfa:
    """The automaton that matches what an acceptor accepts."""
    budget.spend(_WORK_PER_STATE * len(acceptor.arcs))
    labels_between: dict[tuple[State, State], list[int]] = {}
    try:
        for source, label, target in acceptor.arcs:
            labels_between.setdefault((source, target), []).append(alphabet.symbol(label))
    except ValueError as error:
        raise ValueError(f"arc {(source, label, target)!r} of {acceptor!r}: {error}") from None
    budget.spend(2 * _WORK_PER_STATE * len(labels_between))
    nfa = Nfa(budget)
    moves: dict[State, list[int]] = {state: [] for pair in [(acceptor.start,), *labels_between] for state in pair}
    moves |= {state: [MATCH] for state in acceptor.final}
    head = {state: nfa.add(FREE, following) for state, following in moves.items()}
    for (source, target), labels in labels_between.items():
        moves[source].append(nfa.add(nfa.label_set(frozenset(labels), False), (head[target],)))
    nfa.start = head[acceptor.start]
    return nfa


def from_regex(names: Names, regex: Regex, budget: Budget, *, search: bool) -> Nfa:
    """The automaton that matches what the expression does or, with ``search``, any labels that end in a match."""
    builder = _Builder(lambda atom: names.resolve(regex.text, atom, budget.spend), Nfa(budget))
    tree = Chain((Repeat(ANY, 0, None), _open_ended(regex._tree))) if search else regex._tree
    builder.nfa.start = builder.build(tree, MATCH)
    return builder.nfa


def _open_ended(node: Node) -> Node:
    """The expression without the upper bound of a repeat that leads it.

    In a search, matches end at the same steps either way. Without the bound, the repeat's copies become rivals.
    """
    if isinstance(node, Repeat) and node.most != 0:
        return Repeat(node.body, node.least, None)
    if isinstance(node, Choice):
        return Choice(tuple(map(_open_ended, node.options)))
    if isinstance(node, Chain) and node.parts:
        return Chain((_open_ended(node.parts[0]), *node.parts[1:]))
    return node


class _Builder:
    """Adds the states of an expression to an automaton, from right to left.

    Each method that takes ``after`` adds states that lead to that state, and returns the one at which they begin.
    """

    def __init__(self, resolve: Callable[[Atom], frozenset[int]], nfa: Nfa) -> None:
        self.resolve, self.nfa = resolve, nfa
        # The index of each atom's labels, by the atom's id: to hash an atom would take time for each of its members.
        self.reads: dict[int, int] = {}

    def build(self, node: Node, after: int) -> int:
        """Add the states of any node."""
        self.nfa.budget.spend(_WORK_PER_STATE)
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
        """Add a repeat with no upper bound, as copies of its body of which the last loops.

        A later copy has less left to read, so its states are better than their rivals in an earlier one.
        """
        exits = [after]
        loop = self.nfa.add(FREE, exits)
        head = self.build(node.body, loop)
        exits.append(head)
        for _ in range(node.least - 1):
            head = self.build(node.body, head)
        self.mark_rivals(loop + 1, node.least, sign=1)
        return head if node.least else loop

    def bounded(self, node: Repeat, most: int, after: int) -> int:
        """Add a repeat with an upper bound, as ``most`` copies of its body.

        The copies after which the repeat may stop are rivals. An earlier one can still read more, so it is better.
        """
        if not most:
            self.build(node.body, after)  # No path enters these states, but building them checks their labels.
            return after
        first, head, required = len(self.nfa.reads), after, max(node.least - 1, 0)
        for _ in range(most - required):
            head = self.build(node.body, self.nfa.add(FREE, (head, after)))
        self.mark_rivals(first, most - required, sign=-1)
        for _ in range(required):
            head = self.build(node.body, head)
        return head if node.least else self.nfa.add(FREE, (head, after))

    def mark_rivals(self, first: int, copies: int, sign: int) -> None:
        """Take the states from ``first`` on for ``copies`` equal parts, and make the matching states rivals.

        ``sign`` is 1 if the lowest state is the best, and -1 if the highest is. A state of an inner repeat keeps the
        rivals that it has.
        """
        if copies > 1:
            states = range(first, len(self.nfa.reads))
            self.nfa.budget.spend(len(states))
            size = len(states) // copies
            for state in states:
                # The rivals take their number from the state in the first copy, which no other rivals can have.
                self.nfa.rivals.setdefault(state, sign * (first + (state - first) % size))
