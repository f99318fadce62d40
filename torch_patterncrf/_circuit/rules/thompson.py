"""From expressions (by Thompson's construction) and from acceptors to nondeterministic automata."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ..._language import END, START, Acceptor, Alphabet, Anchor, Chain, Choice, Node, Repeat, State
from .machine import Budget
from .nfa import AT_END, AT_START, FREE, Nfa

Resolve = Callable[[int, Any], int]
"""Given the index of an expression and a leaf of its tree, what a state for that leaf has in ``Nfa.reads``."""

_WORK_PER_STATE = 5


def from_acceptor(alphabet: Alphabet, acceptor: Acceptor, budget: Budget) -> Nfa:
    """The automaton that matches the whole rows which an acceptor accepts."""
    budget.spend(_WORK_PER_STATE * len(acceptor.arcs))
    labels_between: dict[tuple[State, State], list[int]] = {}
    try:
        for source, label, target in acceptor.arcs:
            labels_between.setdefault((source, target), []).append(alphabet.symbol(label))
    except ValueError as error:
        raise ValueError(f"arc {(source, label, target)!r} of {acceptor!r}: {error}") from None
    budget.spend(2 * _WORK_PER_STATE * len(labels_between))
    nfa = Nfa(budget, 1, search=False)
    ending = nfa.add(AT_END, (0,))
    moves: dict[State, list[int]] = {state: [] for pair in [(acceptor.start,), *labels_between] for state in pair}
    moves |= {state: [ending] for state in acceptor.final}
    head = {state: nfa.add(FREE, following) for state, following in moves.items()}
    for (source, target), labels in labels_between.items():
        moves[source].append(nfa.add(nfa.label_set(frozenset(labels), False), (head[target],)))
    nfa.start = head[acceptor.start]
    return nfa


def add_expressions(nfa: Nfa, trees: Sequence[Node], resolve: Resolve) -> Nfa:
    """Make an empty automaton give output ``k`` for a match of tree ``k``, and return it.

    Unless the automaton searches, a match must be the whole row. Expressions that begin alike share the states of that
    beginning, as words do in a trie. So one expression for each length of a run takes one line of states in all.
    """
    builder = _Builder(resolve, nfa)
    nfa.start = builder.fork()
    for builder.index, tree in enumerate(trees):
        fork = nfa.start
        for part in _parts(_open_ended(tree) if nfa.search else Chain((tree, END))):
            fork = builder.extend_counted(fork, part) if isinstance(part, Repeat) else builder.extend(fork, part)
        builder.branches[fork].append(builder.index)
    return nfa


def unrolled_size(node: Node) -> int:
    """The number of leaves that an expression has once each repeat is written as copies of its body."""
    if isinstance(node, Repeat):
        return max(node.most or node.least, 1) * unrolled_size(node.body)
    return sum(map(unrolled_size, node[0])) if isinstance(node, Chain | Choice) else 1


def least_work(tree: Node, search: bool) -> int:
    """A lower bound on the work of :func:`add_expressions` for one expression alone."""
    return _WORK_PER_STATE * unrolled_size(_open_ended(tree) if search else tree)


def _parts(node: Node) -> Iterator[Node]:
    """What an expression matches one after the other, with nested chains taken apart."""
    if isinstance(node, Chain):
        for part in node.parts:
            yield from _parts(part)
    else:
        yield node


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
    """Adds the states of expressions to an automaton.

    The parts of an expression are added from left to right, each between two *forks*: states that read nothing, and
    from which later expressions can branch off. A part itself is built from right to left. Each method that takes
    ``after`` adds states that lead to that state, and returns the one at which they begin.

    Attributes:
        index: The expression that is being added.
        branches: The states that each fork moves to.
    """

    def __init__(self, resolve: Resolve, nfa: Nfa) -> None:
        self.resolve, self.nfa, self.index = resolve, nfa, 0
        self.branches: dict[int, list[int]] = {}
        self.forks_after: dict[object, int] = {}
        self.lines: dict[object, list[int]] = {}
        # What each leaf reads, by the leaf's id: to hash an atom would take time for each of its members.
        self.leaves: dict[int, int] = {}

    def fork(self) -> int:
        """Add a fork with no branches yet."""
        branches = self.branches[len(self.nfa.reads)] = []
        return self.nfa.add(FREE, branches)

    def reads(self, leaf: Node) -> int:
        """The item of ``Nfa.reads`` for a leaf."""
        if isinstance(leaf, Anchor):
            return {START: AT_START, END: AT_END}[leaf]
        if id(leaf) not in self.leaves:
            self.leaves[id(leaf)] = self.resolve(self.index, leaf)
        return self.leaves[id(leaf)]

    def key(self, node: Node) -> object:
        """A value that is equal for nodes which are written alike, in whichever expression."""
        if isinstance(node, Repeat):
            return self.key(node.body), node.least, node.most
        if isinstance(node, Chain | Choice):
            return type(node), *map(self.key, node[0])
        return self.reads(node)

    def extend(self, fork: int, part: Node) -> int:
        """The fork that follows ``fork`` after a match of ``part``. It is added unless an earlier expression has it."""
        key = fork, self.key(part)
        if key not in self.forks_after:
            self.forks_after[key] = self.fork()
            self.branches[fork].append(self.build(part, self.forks_after[key]))
        return self.forks_after[key]

    def extend_counted(self, fork: int, part: Repeat) -> int:
        """As :meth:`extend`, but the copies that a bounded repeat must read are shared with other counts."""
        if part.most is None or part.least < 2:
            return self.extend(fork, part)
        required = part.least - (part.most > part.least)
        line = self.lines.setdefault((fork, self.key(part.body)), [fork])
        self.nfa.budget.spend(missing := max(0, required - len(line)))
        self.foresee(part.body, missing)
        while len(line) <= required:
            line.append(self.fork())
            self.branches[line[-2]].append(self.build(part.body, line[-1]))
        if part.most == required:
            return line[required]
        return self.extend(line[required], Repeat(part.body, 1, part.most - required))

    def build(self, node: Node, after: int) -> int:
        """Add the states of any node."""
        self.nfa.budget.spend(_WORK_PER_STATE)
        if isinstance(node, Choice):
            return self.nfa.add(FREE, [self.build(option, after) for option in node.options])
        if isinstance(node, Chain):
            for part in reversed(node.parts):
                after = self.build(part, after)
            return after
        if not isinstance(node, Repeat):
            return self.nfa.add(self.reads(node), (after,))
        self.nfa.budget.spend(copies := node.most or node.least)
        self.foresee(node.body, copies)
        return self.unbounded(node, after) if node.most is None else self.bounded(node, node.most, after)

    def foresee(self, body: Node, copies: int) -> None:
        """Refuse a count that is too large before any of its copies is made."""
        if copies > 1:
            self.nfa.budget.foresee(copies * least_work(body, search=False))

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
