"""Nondeterministic automata with empty moves. ``thompson.py`` builds them, and ``subsets.py`` determinises them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias

from .machine import Budget

LabelSet: TypeAlias = tuple[frozenset[int], bool]
"""The labels that an atom lists, and whether it is negated and so reads all the other labels."""

FREE, AT_START, AT_END, MATCH = -1, -2, -3, -4
"""The kinds of state that read no label. The first moves on anywhere, the second only at a row's start, and the third
only at its end. The last stands for a finished match."""


class Nfa:
    """A nondeterministic automaton. Each of its states reads one label out of several, or moves on without reading.

    Args:
        num_outputs: The number of things that it can match. State ``k`` is the finished match of output ``k``.
        search: Whether a match may begin at any step, and not only at the row's start.

    Attributes:
        label_sets: The index of each distinct choice of labels that some state reads.
        reads: For each state, its index in ``label_sets``, or else its kind, such as ``FREE``.
        following: For each state, the states that it moves to. A state that reads a label has exactly one.
        rivals: A number for some states. A counted repeat copies its body, and the copies of one state are *rivals*
            if one of them accepts all that the others do. Rivals share a number, and the best of them is the lowest
            state if that number is positive, and otherwise the highest. A subset keeps only the best, which is why
            ``H.{0,40}E`` and ``H.{40,}E`` take some 40 subsets and not 2 ** 40.
    """

    def __init__(self, budget: Budget, num_outputs: int, search: bool) -> None:
        self.budget, self.num_outputs, self.search = budget, num_outputs, search
        self.label_sets: dict[LabelSet, int] = {}
        self.reads = [MATCH] * num_outputs
        self.following: list[Sequence[int]] = [()] * num_outputs
        self.rivals: dict[int, int] = {}
        self.start = 0

    def add(self, reads: int, following: Sequence[int]) -> int:
        """Add a state, and return its number."""
        self.reads.append(reads)
        self.following.append(following)
        return len(self.reads) - 1

    def label_set(self, labels: frozenset[int], negated: bool) -> int:
        """The index of these labels in ``label_sets``, to which they are added if they are new."""
        return self.label_sets.setdefault((labels, negated), len(self.label_sets))

    def drop_anchors(self) -> None:
        """Let nothing follow ``^`` or ``$``, so that neither matches."""
        for state, reads in enumerate(self.reads):
            if reads in (AT_START, AT_END):
                self.following[state] = ()

    def closure(self, states: Iterable[int], at_start: bool = False) -> tuple[list[int], list[int]]:
        """Follow the moves that read nothing from ``states``. ``at_start`` lets them pass ``^``.

        Returns:
            The states that wait, in any order, and the outputs that have matched. A state waits either to read a label
            or, if it is a finished match that was reached through ``$``, for the row to end.
        """
        reads, following = self.reads, self.following
        waiting: list[int] = []
        matched: list[int] = []
        seen, stack, work = set(), list(states), 0
        # A state that was reached through '$' is stacked as ~state, which is negative. No label can be read after
        # '$', so from there only a match counts.
        while stack:
            work += 1
            if (state := stack.pop()) in seen:
                continue
            seen.add(state)
            if state >= 0 and reads[state] >= 0:
                waiting.append(state)
            elif state >= 0 and reads[state] == FREE:
                stack += following[state]
            else:
                ended, state = state < 0, max(state, ~state)
                if reads[state] == MATCH:
                    (waiting if ended else matched).append(state)
                elif reads[state] < 0 and (at_start or reads[state] != AT_START):
                    stack += [~after if ended or reads[state] == AT_END else after for after in following[state]]
                work += 1
        self.budget.spend(2 * work)
        return waiting, matched

    def subset(self, states: Iterable[int]) -> tuple[int, ...]:
        """Distinct states in order, without those that have a better rival among them."""
        ordered = sorted(states)
        if not self.rivals or len(ordered) < 2:
            return tuple(ordered)
        best: dict[int, int] = {}
        for state in ordered:
            rivals = self.rivals.get(state, state)
            if rivals < 0 or rivals not in best:
                best[rivals] = state
        return tuple(ordered if len(best) == len(ordered) else sorted(best.values()))
