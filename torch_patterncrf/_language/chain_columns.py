"""The columns of a linear chain, found by arithmetic, since thousands of labels have millions of patterns."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

from .words import END_SYMBOL, START_SYMBOL, Word

LabelIndex = TypeVar("LabelIndex", int, NDArray[np.int32], NDArray[np.int64])
"""The index of one label, or an array of such indices."""


class ChainColumns(Sequence[Word]):
    """The words of ``PatternSet.linear_chain`` in column order, as a sequence that stores none of them.

    With ``D`` labels, the columns are a table of ``D + 3`` rows of ``D``, read row by row::

        row 0        (b,)          each label b alone
        row 1 + a    (a, b)        each label b after the label a
        row D + 1    (START, b)    each label b at the start
        row D + 2    (b, END)      each label b at the end
    """

    def __init__(self, num_labels: int) -> None:
        self.num_labels = num_labels

    def pair(self, first: LabelIndex, second: LabelIndex) -> LabelIndex:
        """The column of ``(first, second)``. Arrays of labels are broadcast against each other."""
        return (1 + first) * self.num_labels + second

    def opening(self, label: LabelIndex) -> LabelIndex:
        """The column of ``(START, label)``."""
        return (self.num_labels + 1) * self.num_labels + label

    def closing(self, label: LabelIndex) -> LabelIndex:
        """The column of ``(label, END)``."""
        return (self.num_labels + 2) * self.num_labels + label

    def column(self, word: Word) -> int | None:
        """The column of a well-formed word over the chain's labels, or ``None`` if it has more than two symbols."""
        if len(word) > 2:
            return None
        if len(word) == 1:
            return word[0]
        first, second = word
        if first == START_SYMBOL:
            return self.opening(second)
        if second == END_SYMBOL:
            return self.closing(first)
        return self.pair(first, second)

    def _word(self, column: int) -> Word:
        """The inverse of :meth:`column`."""
        row, label = divmod(column, self.num_labels)
        if row == 0:
            return (label,)
        if row <= self.num_labels:
            return row - 1, label
        if row == self.num_labels + 1:
            return START_SYMBOL, label
        return label, END_SYMBOL

    def __len__(self) -> int:
        return (self.num_labels + 3) * self.num_labels

    @overload
    def __getitem__(self, index: int) -> Word: ...
    @overload
    def __getitem__(self, index: slice) -> list[Word]: ...
    def __getitem__(self, index: Any) -> Word | list[Word]:
        if isinstance(index, slice):
            return list(map(self._word, range(len(self))[index]))
        column = operator.index(index)
        if not -len(self) <= column < len(self):
            raise IndexError(f"pattern index {column} is out of range for {len(self):,} patterns")
        return self._word(column % len(self))

    def __iter__(self) -> Iterator[Word]:
        labels = range(self.num_labels)
        return itertools.chain(
            zip(labels),
            itertools.product(labels, labels),
            itertools.product([START_SYMBOL], labels),
            itertools.product(labels, [END_SYMBOL]),
        )
