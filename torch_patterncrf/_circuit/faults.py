"""Where and why a model rules out a labelling. Only errors and debugging come here, so it is plain and slow."""

from __future__ import annotations

from collections.abc import Sequence

from .._language import END_SYMBOL, START_SYMBOL, Word, num_real_labels


def forbidden_stretch(words: Sequence[Word], labels: Sequence[int]) -> tuple[Word, int, int] | None:
    """Of the words that end earliest in the labels the longest, with its first and last step."""
    symbols, known = (START_SYMBOL, *labels, END_SYMBOL), set(words)
    sizes = sorted(set(map(len, words)), reverse=True)
    for stop in range(2, len(symbols) + 1):
        for size in sizes:
            if size <= stop and (word := symbols[stop - size : stop]) in known:
                last = min(stop - 2, len(labels) - 1)
                return word, last + 1 - num_real_labels(word), last
    return None
