"""Finding the frequent words of labelled sequences."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

from .words import (
    END_SYMBOL,
    IGNORE_INDEX,
    START_SYMBOL,
    Alphabet,
    Labels,
    Word,
    as_python,
    check_size,
    num_real_labels,
)


def encode_sequences(sequences: Iterable[Iterable[Any]], labels: Labels | None) -> tuple[Alphabet, list[Word]]:
    """The alphabet, and each sequence as a word over it, without its -100 tags. Empty sequences are dropped.

    If ``labels`` is ``None``, the labels are inferred from the sequences.
    """
    if isinstance(sequences, str):
        raise TypeError(f"sequences must be a list of label sequences, got the string {sequences[:20]!r}")
    rows = []
    for sequence in map(as_python, sequences):
        if not isinstance(sequence, Iterable):
            raise TypeError(f"sequences must be a list of label sequences, got the element {sequence!r}")
        rows.append([label for label in map(as_python, sequence) if label != IGNORE_INDEX])
    if labels is None:
        seen = {label for row in rows for label in row}
        if not seen:
            raise ValueError("cannot infer the labels from empty sequences; pass labels")
        # Integers are indices: one that is never seen must still keep its column.
        indices = all(isinstance(label, int) for label in seen)
        labels = max(1, max(seen) + 1) if indices else sorted(seen, key=str)
    alphabet = Alphabet(labels)
    if all(isinstance(label, str) for label in alphabet.labels) and all(type(x) is int for row in rows for x in row):
        symbol = Alphabet(len(alphabet.labels)).symbol  # The sequences hold indices into the names.
    else:
        symbol = alphabet.symbol
    encoded = [tuple(map(symbol, row)) for row in rows if row]
    if any(min(row) < 0 for row in encoded):
        raise ValueError("sequences must hold labels only, got START or END; anchors=True adds them")
    return alphabet, encoded


def frequent_words(
    sequences: list[Word], *, max_length: int, min_count: int, max_patterns: int | None, anchors: bool
) -> list[Word]:
    """The most frequent words of two symbols or more, with ties going to the shorter, then the smaller word.

    A word is no more frequent than its prefix and ranks after it, so only the occurrences of words that are
    still in the running are extended.
    """
    if anchors:
        sequences = [(START_SYMBOL, *sequence, END_SYMBOL) for sequence in sequences]
    # Where a word may still grow: a distinct sequence, an index into it, and how often the sequence occurs.
    starts = [(row, start, repeats) for row, repeats in Counter(sequences).items() for start in range(len(row))]
    kept: dict[Word, int] = {}

    def ranked() -> list[Word]:
        return sorted(kept, key=lambda word: (-kept[word], len(word), word))[:max_patterns]

    size = 1
    while starts:
        size += 1
        starts = [(row, start, repeats) for row, start, repeats in starts if start + size <= len(row)]
        counts: Counter[Word] = Counter()
        for row, start, repeats in starts:
            counts[row[start : start + size]] += repeats
        kept |= {word: n for word, n in counts.items() if n >= min_count and num_real_labels(word) <= max_length}
        if max_patterns is not None:
            kept = {word: kept[word] for word in ranked()}
        check_size(len(kept), sum(map(len, kept)))
        starts = [(row, start, repeats) for row, start, repeats in starts if row[start : start + size] in kept]
    return ranked()
