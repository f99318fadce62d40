"""The suffix tree of a model's *words*: its patterns that are words without anchors, and its contexts.

The words that end at a position are one path from a root of this tree, so one of them is the longest.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._circuit import Indices
from .._language import ChainColumns, is_unanchored
from .model import Model

NO_SUFFIX, NO_WORD = -1, -2


def word_parents(model: Model) -> Indices:
    """``[columns]``: the column of each word's longest proper suffix that is a word. Get it with ``model.table``.

    It is ``NO_SUFFIX`` for a single label and for the empty context, and ``NO_WORD`` for any other kind of pattern.
    """
    # A word's set of columns is that of its longest suffix, plus its own column.
    sets, parents = model.automaton.step_sets, np.full(model.num_columns, NO_SUFFIX, np.int64)
    parents[sets.column[1:]] = sets.column[sets.parent[1:]]
    parents[model.circuit.label_columns] = NO_SUFFIX
    return np.where(_is_word(model), parents, NO_WORD)


def _is_word(model: Model) -> NDArray[np.bool_]:
    terms, is_word = model.encoded.terms, np.ones(model.num_columns, bool)  # Any columns after the terms are contexts.
    if isinstance(terms, ChainColumns):
        is_word[terms.opening(0) : len(terms)] = False
    else:
        is_word[: len(terms)] = [isinstance(term, tuple) and is_unanchored(term) for term in terms]
    return is_word
