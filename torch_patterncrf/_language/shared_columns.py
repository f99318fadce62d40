"""Which columns of two pattern sets score the same pattern."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .expressions import Regex
from .forms import Term
from .patterns import PatternSet
from .words import END_SYMBOL, START_SYMBOL

ABSENT = -1


def source_columns(old: PatternSet, new: PatternSet) -> NDArray[np.int32]:
    """For each column of ``new``, that of ``old`` with the same pattern, or ``ABSENT``.

    Words are the same if their label names and anchors are, and expressions if their texts are. A linear chain's
    patterns are never listed.
    """
    if old._is_chain and new._is_chain:
        return _between_chains(old, new)
    source = np.full(len(new), ABSENT, np.int32)
    if new._is_chain:
        for column, own in _shared(old, new):
            source[own] = column
    else:
        for own, column in _shared(new, old):
            source[own] = column
    return source


def _shared(listed: PatternSet, other: PatternSet) -> Iterator[tuple[int, int]]:
    """The two columns of each pattern that both have."""
    symbols = {START_SYMBOL: START_SYMBOL, END_SYMBOL: END_SYMBOL}
    symbols |= {
        index: other._alphabet.symbol(name) for index, name in enumerate(listed.labels) if name in other._alphabet
    }
    for column, term in enumerate(listed._terms):
        if not isinstance(term, Regex):
            if not all(symbol in symbols for symbol in term):
                continue
            term = tuple(symbols[symbol] for symbol in term)
        found = _chain_column(other.num_labels, term) if other._is_chain else other._columns.get(term)
        if found is not None:
            yield column, found


def _chain_column(count: int, term: Term) -> int | None:
    if isinstance(term, Regex) or len(term) > 2:
        return None
    if len(term) == 1:
        return term[0]
    first, second = term
    if second == END_SYMBOL:
        return count * (count + 2) + first
    return count * (count + 1) + second if first == START_SYMBOL else count * (first + 1) + second


def _between_chains(old: PatternSet, new: PatternSet) -> NDArray[np.int32]:
    """A chain's columns are a table with one column per label, whose rows are: alone, after each label, first, last."""
    count, alphabet = old.num_labels, old._alphabet
    labels = np.array([alphabet.symbol(name) if name in alphabet else ABSENT for name in new.labels], np.int32)
    rows = np.concatenate([[0], np.where(labels == ABSENT, ABSENT, 1 + labels), [count + 1, count + 2]]).astype(
        np.int32
    )
    source = rows[:, None] * np.int32(count) + labels
    source[rows == ABSENT] = ABSENT
    source[:, labels == ABSENT] = ABSENT
    return source.ravel()
