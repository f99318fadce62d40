"""Which columns of two pattern sets score the same pattern."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .chain_columns import ChainColumns
from .expressions import Regex
from .patterns import PatternSet
from .words import END_SYMBOL, START_SYMBOL

ABSENT = -1


def source_columns(old: PatternSet, new: PatternSet) -> NDArray[np.int32]:
    """``[len(new)]``: for each column of ``new``, the column of ``old`` that has the same pattern, or ``ABSENT``.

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
    """For each pattern that both sets hold, its column in ``listed`` and in ``other``. Only ``listed`` is walked."""
    symbols = {START_SYMBOL: START_SYMBOL, END_SYMBOL: END_SYMBOL}
    symbols |= {
        index: other._alphabet.symbol(name) for index, name in enumerate(listed.labels) if name in other._alphabet
    }
    for column, term in enumerate(listed._terms):
        if not isinstance(term, Regex):
            if not all(symbol in symbols for symbol in term):
                continue
            term = tuple(symbols[symbol] for symbol in term)
        if (found := other._column(term)) is not None:
            yield column, found


def _between_chains(old: PatternSet, new: PatternSet) -> NDArray[np.int32]:
    """:func:`source_columns` for two linear chains, in array operations. Their columns fit in 32 bits."""
    old_chain, new_chain = ChainColumns(old.num_labels), ChainColumns(new.num_labels)
    shared = [name for name in new.labels if name in old._alphabet]
    old_labels = np.array([old._alphabet.symbol(name) for name in shared], np.int32)
    new_labels = np.array([new._alphabet.symbol(name) for name in shared], np.int32)
    source = np.full(len(new), ABSENT, np.int32)
    source[new_labels] = old_labels
    source[new_chain.pair(new_labels[:, None], new_labels)] = old_chain.pair(old_labels[:, None], old_labels)
    source[new_chain.opening(new_labels)] = old_chain.opening(old_labels)
    source[new_chain.closing(new_labels)] = old_chain.closing(old_labels)
    return source
