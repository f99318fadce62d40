"""What the words of a text score, as columns.

A *tally* is the list of columns that one transition reads for the words: those of the hot words that it completes, and
those of ``Measures``. Each distinct value of the measures has a column, whose weight the reader computes from it. So
the n-gram model's weight and the others can change without a new automaton.
"""

from __future__ import annotations

import numpy as np

from ..._language import Measures
from ..automaton import EMPTY, NO_COLUMN, ColumnSets
from ..trie import Indices


class Ledger:
    """Numbers the tallies of single moves while the automata of the words are built.

    Attributes:
        measures: The column of each value. These columns follow those of the hot words, which start at 0.
    """

    def __init__(self, num_hotwords: int) -> None:
        self._num_hotwords = num_hotwords
        self.measures: dict[Measures, int] = {}
        self._sets: dict[tuple[int, int], int] = {}

    def tally(self, measures: Measures, hotwords: tuple[int, ...] = ()) -> int:
        columns, found = list(hotwords), EMPTY
        if any(measures):
            columns.append(self.measures.setdefault(measures, self._num_hotwords + len(self.measures)))
        for column in columns:
            found = self._sets.setdefault((found, column), 1 + len(self._sets))
        return found

    def sets(self) -> ColumnSets:
        return ColumnSets(*np.array([(EMPTY, NO_COLUMN), *self._sets], np.int64).T)


class Tallies:
    """A tree of lists of columns that grows. The tree that it starts from stays as it is."""

    def __init__(self, sets: ColumnSets) -> None:
        self.sets = sets

    def add(self, first: Indices, second: Indices) -> Indices:
        """The tallies that have the columns of both, item by item."""
        total = first + second  # That is right wherever one of them is EMPTY, which is 0.
        both = np.flatnonzero((first != EMPTY) & (second != EMPTY))
        total[both] = self.extend(first[both], second[both], self.sets, 0)
        return total

    def extend(self, own: Indices, more: Indices, source: ColumnSets, offset: int) -> Indices:
        """Each of the ``own`` sets with the columns of a set of another tree, which are moved up by ``offset``."""
        pairs, which = np.unique(own * len(source.parent) + more, return_inverse=True)
        own, more = np.divmod(pairs, len(source.parent))
        width = int(source.column.max()) + 1
        while len(growing := np.flatnonzero(more != EMPTY)):
            fresh, index = np.unique(own[growing] * width + source.column[more[growing]], return_inverse=True)
            own[growing], more[growing] = len(self.sets.parent) + index, source.parent[more[growing]]
            parent, column = np.append(self.sets.parent, fresh // width), fresh % width + offset
            self.sets = ColumnSets(parent, np.append(self.sets.column, column))
        extended: Indices = own[which]
        return extended


def columns_in(sets: ColumnSets, chosen: Indices) -> set[int]:
    """The columns that some of the sets have."""
    used = np.zeros(len(sets.parent), bool)
    while len(chosen := chosen[(chosen != EMPTY) & ~used[chosen]]):
        used[chosen], chosen = True, sets.parent[chosen]
    return set(sets.column[used].tolist())
