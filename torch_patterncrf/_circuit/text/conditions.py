"""Takes conditions such as ``\\b``, ``\\B`` and a ``$`` that may precede a newline out of an automaton.

A condition depends on the *kind* of the character before it, and on the *future*: whether the text ends there, or else
the kind of the next character and whether that is the last. So each state is copied for the kind that was read last,
and for the futures that the conditions since then still allow. A set of futures is a bit mask:

    bit 0: the text ends     bit 1 + 2 * kind: one more character, of that kind     bit 2 + 2 * kind: further ones too

A match that needs a certain future is known only after the next character. It is then given *late*: of an automaton
with ``2 * n`` outputs, output ``n + k`` says that a match of expression ``k`` ended one character ago.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from ..rules import AT_END, AT_START, FREE, MATCH, Nfa, number

_ENDS = 1
"""The future in which the text ends."""
_FIRST_CONDITION = MATCH - 1
"""The conditions are further kinds of state, which count down from this one."""
_TRAITS = re.compile(r"\w"), re.compile(r"\w", re.ASCII), re.compile("\n")
"""All that a condition can ask of a character."""

_Copy = tuple[int, int, int]
"""A state, the kind of the character before it, and the futures that are allowed."""


class Conditions:
    """The conditions of one automaton over the given characters."""

    def __init__(self, characters: str) -> None:
        kind, firsts = number(tuple(bool(trait.match(char)) for trait in _TRAITS) for char in characters)
        self._samples = [characters[first] for first in firsts]
        self._members = [frozenset((kind == each).nonzero()[0].tolist()) for each in range(len(firsts))]
        self._start, self._any_future = len(firsts), (2 << 2 * len(firsts)) - 1
        # For each kind of state that reads nothing: the futures that it allows, by the kind of the character before.
        self._allows = {
            AT_START: (*[0] * self._start, self._any_future),
            AT_END: (_ENDS,) * (self._start + 1),
            FREE: (self._any_future,) * (self._start + 1),
        }

    def reads(self, test: re.Pattern[str]) -> int:
        """The kind of state for a condition. Python itself is asked what it allows, on a sample of each kind."""
        futures = ["", *(char * count for char in self._samples for count in (1, 2))]
        allows = tuple(
            sum(bool(test.match(before + future, len(before))) << bit for bit, future in enumerate(futures))
            for before in [*self._samples, ""]
        )
        known = [reads for reads, other in self._allows.items() if other == allows]
        reads = known[0] if known else min(_FIRST_CONDITION, min(self._allows) - 1)
        self._allows[reads] = allows
        return reads

    def settled(self, nfa: Nfa) -> Nfa:
        """An automaton without conditions that has the same matches, some of which it gives late."""
        if min(self._allows) > _FIRST_CONDITION:
            return nfa
        new, label_sets = Nfa(nfa.budget, nfa.num_outputs, nfa.search), list(nfa.label_sets)
        of_kind = [
            [self._restricted(new, members - labels if negated else members & labels) for members in self._members]
            for labels, negated in [*label_sets, (frozenset[int](), True)]
        ]
        nfa.budget.spend(sum(len(labels) for labels, _ in new.label_sets) + len(of_kind))

        # A search may begin after any character, so it starts by reading one.
        starts = [(AT_START, (nfa.start, self._start, self._any_future))]
        starts += self._read(of_kind[-1], nfa.start, self._any_future) if nfa.search else []
        moves: dict[_Copy, list[tuple[int, _Copy]]] = {}
        waiting = [copy for _, copy in starts]
        while waiting:
            if (copy := waiting.pop()) not in moves:
                moves[copy] = list(self._moves(nfa, of_kind, *copy))
                waiting += [following for _, following in moves[copy]]
                nfa.budget.spend(10 + 10 * len(moves[copy]))

        branches: dict[_Copy, list[int]] = {copy: [] for copy in moves}
        head = {copy: new.add(FREE, branches[copy]) for copy in moves}
        first_rival: dict[tuple[int, int, int], int] = {}
        for copy in sorted(moves):  # In the order of the old states, which says who is the best of some rivals.
            state, _, futures = copy
            if nfa.reads[state] == MATCH and futures == self._any_future:
                branches[copy].append(state)
            for reads, following in moves[copy]:
                branches[copy].append(added := head[following] if reads == FREE else new.add(reads, (head[following],)))
                if reads >= 0 and (rivals := nfa.rivals.get(state)):
                    first = first_rival.setdefault((rivals, *following[1:]), added)
                    new.rivals[added] = first if rivals > 0 else -first
        new.start = new.add(FREE, [new.add(reads, (head[copy],)) for reads, copy in starts])
        return new

    @staticmethod
    def _restricted(new: Nfa, characters: frozenset[int]) -> int | None:
        return new.label_set(characters, False) if characters else None

    def _read(self, of_kind: list[int | None], following: int, futures: int) -> Iterator[tuple[int, _Copy]]:
        """The moves that read one character, given for each kind the label set of those that may be read."""
        for kind, reads in enumerate(of_kind):
            if reads is not None and (allowed := futures >> (1 + 2 * kind) & 3):
                # No condition allows further characters without allowing that this one is the last.
                yield reads, (following, kind, self._any_future if allowed == 3 else _ENDS)

    def _moves(
        self, nfa: Nfa, of_kind: list[list[int | None]], state: int, before: int, futures: int
    ) -> Iterator[tuple[int, _Copy]]:
        """What a copy can read, or else the kind of state through which it moves on, each with where that leads."""
        reads = nfa.reads[state]
        if reads >= 0:
            yield from self._read(of_kind[reads], nfa.following[state][0], futures)
        elif reads != MATCH:
            if futures := futures & self._allows[reads][before]:
                yield from ((FREE, (following, before, futures)) for following in nfa.following[state])
        elif futures != self._any_future:
            if futures & _ENDS:
                yield AT_END, (state, before, self._any_future)
            yield from self._read(of_kind[-1], state + nfa.num_outputs // 2, futures)
