"""Which columns of two pattern sets score the same pattern."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .chain_columns import ChainColumns
from .encoded import EncodedPatterns
from .expressions import Expression
from .words import END_SYMBOL, START_SYMBOL

ABSENT = -1


def source_columns(old: EncodedPatterns, new: EncodedPatterns) -> NDArray[np.int32]:
    """For each column of ``new``, the column of ``old`` that has the same pattern, or ``ABSENT``.

    Words are the same if their label names and anchors are, and expressions if their texts are. A linear chain's
    patterns are never listed.
    """
    if old.is_chain and new.is_chain:
        return _between_chains(old, new)
    source = np.full(len(new.terms), ABSENT, np.int32)
    if new.is_chain:
        for column, own in _shared(old, new):
            source[own] = column
    else:
        for own, column in _shared(new, old):
            source[own] = column
    return source


def _shared(listed: EncodedPatterns, other: EncodedPatterns) -> Iterator[tuple[int, int]]:
    """For each pattern that both sets hold, its column in ``listed`` and in ``other``. Only ``listed`` is walked."""
    symbols = {START_SYMBOL: START_SYMBOL, END_SYMBOL: END_SYMBOL}
    symbols |= {
        index: other.alphabet.symbol(name)
        for index, name in enumerate(listed.alphabet.labels)
        if name in other.alphabet
    }
    for column, term in enumerate(listed.terms):
        if not isinstance(term, Expression):
            if not all(symbol in symbols for symbol in term):
                continue
            term = tuple(symbols[symbol] for symbol in term)
        if (found := other.column(term)) is not None:
            yield column, found


def _between_chains(old: EncodedPatterns, new: EncodedPatterns) -> NDArray[np.int32]:
    """:func:`source_columns` for two linear chains, in array operations. Their columns fit in 32 bits."""
    old_chain, new_chain = ChainColumns(len(old.alphabet.labels)), ChainColumns(len(new.alphabet.labels))
    shared = [name for name in new.alphabet.labels if name in old.alphabet]
    old_labels = np.array([old.alphabet.symbol(name) for name in shared], np.int32)
    new_labels = np.array([new.alphabet.symbol(name) for name in shared], np.int32)
    source = np.full(len(new.terms), ABSENT, np.int32)
    source[new_labels] = old_labels
    source[new_chain.pair(new_labels[:, None], new_labels)] = old_chain.pair(old_labels[:, None], old_labels)
    source[new_chain.opening(new_labels)] = old_chain.opening(old_labels)
    source[new_chain.closing(new_labels)] = old_chain.closing(old_labels)
    return source
