"""The ordered set of label patterns that a CRF scores."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, overload

from .mining import encode_sequences, frequent_words
from .words import (
    END_SYMBOL,
    START_SYMBOL,
    Alphabet,
    Label,
    Labels,
    Pattern,
    PatternLike,
    Word,
    check_count,
    check_size,
    describe,
)

_FORMAT_VERSION = 1


class PatternSet:
    """An immutable, ordered set of label patterns: pattern ``k`` owns column ``k`` of the potentials.

    The first ``num_labels`` patterns are always the single labels, in label order. A set holds at most 2,000,000
    patterns of total length 10,000,000.

    Args:
        labels: The label names in order, or their number.
        patterns: The longer patterns, each a sequence of labels that ``START`` may open and ``END`` may close, or
            a string of one-character labels. The list may begin with all the single labels in order.
    """

    def __init__(self, labels: Labels, patterns: Iterable[PatternLike] = ()) -> None:
        alphabet = Alphabet(labels)
        words = alphabet.encode_all("patterns", patterns)
        singles = [(label,) for label in range(len(alphabet.labels))]
        if isinstance(patterns, set | frozenset):
            words.sort(key=lambda word: (len(word), word))  # A set's own order changes from one process to the next.
        if words[: len(singles)] == singles:
            words = words[len(singles) :]
        seen: set[Word] = set()
        for word in words:
            if len(word) == 1:
                raise ValueError(
                    f"single label {alphabet.decode(word)[0]!r} is listed among the patterns; the single labels "
                    "always come first, so leave them out or list them all first, in label order"
                )
            if word in seen:
                raise ValueError(f"repeated pattern: expected each once, got {alphabet.decode(word)!r} twice")
            seen.add(word)
        self._fill(alphabet, words)

    def _fill(self, alphabet: Alphabet, longer: Iterable[Word]) -> PatternSet:
        self._alphabet = alphabet
        self._words: tuple[Word, ...] = (*((label,) for label in range(len(alphabet.labels))), *longer)
        check_size(len(self._words), sum(map(len, self._words)))
        return self

    @classmethod
    def linear_chain(cls, labels: Labels) -> PatternSet:
        """A first-order CRF: the single labels, every pair in row-major order, ``(START, a)``, then ``(a, END)``."""
        alphabet = Alphabet(labels)
        count = len(alphabet.labels)
        check_size(count * (count + 3), count * (2 * count + 5))
        words = itertools.chain(
            itertools.product(range(count), repeat=2),
            ((START_SYMBOL, label) for label in range(count)),
            ((label, END_SYMBOL) for label in range(count)),
        )
        return cls.__new__(cls)._fill(alphabet, words)

    @classmethod
    def ngrams(cls, labels: Labels, max_length: int) -> PatternSet:
        """Every word of up to ``max_length`` labels, by length and then in label order, without anchors."""
        alphabet = Alphabet(labels)
        count, max_length = len(alphabet.labels), check_count("max_length", max_length, 1)
        patterns = symbols = 0
        for length in range(1, max_length + 1):
            patterns += count**length
            symbols += count**length * length
            check_size(patterns, symbols)
        words = (word for n in range(2, max_length + 1) for word in itertools.product(range(count), repeat=n))
        return cls.__new__(cls)._fill(alphabet, words)

    @classmethod
    def from_sequences(
        cls,
        sequences: Iterable[Iterable[Any]],
        labels: Labels | None = None,
        *,
        max_length: int,
        min_count: int = 1,
        max_patterns: int | None = None,
        anchors: bool = True,
    ) -> PatternSet:
        """The most frequent n-grams of labelled sequences, by decreasing count, whatever the sequences' order.

        Args:
            sequences: Lists, strings, arrays or tensors of labels, or of indices into their names.
                Tags of -100 are skipped.
            labels: By default the sorted names that occur, or for integers ``0`` to the largest.
            max_length: The most labels in a pattern. Anchors do not count.
            min_count: The fewest occurrences of a pattern.
            max_patterns: The most patterns to keep, besides the single labels.
            anchors: Whether to count the n-grams that open or close a sequence also with ``START`` and ``END``.
        """
        max_length, min_count = check_count("max_length", max_length, 1), check_count("min_count", min_count, 1)
        if max_patterns is not None:
            max_patterns = check_count("max_patterns", max_patterns, 0)
        alphabet, encoded = encode_sequences(sequences, labels)
        words = frequent_words(
            encoded, max_length=max_length, min_count=min_count, max_patterns=max_patterns, anchors=anchors
        )
        return cls.__new__(cls)._fill(alphabet, words)

    def to_dict(self) -> dict[str, Any]:
        """A versioned form for JSON: the labels, and the longer patterns as label indices (START -1, END -2)."""
        longer = [list(word) for word in self._words[self.num_labels :]]
        return {"version": _FORMAT_VERSION, "labels": list(self.labels), "patterns": longer}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> PatternSet:
        """The set that :meth:`to_dict` described."""
        if not isinstance(data, Mapping) or not {"version", "labels", "patterns"} <= data.keys():
            raise ValueError(f"expected a dict with 'version', 'labels' and 'patterns', got {data!r:.80}")
        if data["version"] != _FORMAT_VERSION:
            raise ValueError(f"expected pattern set format {_FORMAT_VERSION}, got {data['version']!r}; upgrade")
        alphabet = Alphabet(data["labels"])
        symbols = range(END_SYMBOL, len(alphabet.labels))
        for word in data["patterns"]:
            if not all(symbol in symbols for symbol in word):
                raise ValueError(f"expected label indices below {symbols.stop} or anchors, got {word!r}")
        return cls(alphabet.labels, map(alphabet.decode, data["patterns"]))

    @property
    def labels(self) -> tuple[Label, ...]:
        """The label names; tag ``i`` stands for ``labels[i]``."""
        return self._alphabet.labels

    @property
    def num_labels(self) -> int:
        """The number of labels, ``D``."""
        return len(self._alphabet.labels)

    @cached_property
    def _columns(self) -> dict[Word, int]:
        return {word: column for column, word in enumerate(self._words)}

    def index(self, pattern: PatternLike) -> int:
        """The column of a pattern; ``ValueError`` if it is not in the set."""
        word = self._alphabet.encode(pattern)
        if word not in self._columns:
            raise ValueError(f"pattern {self._alphabet.decode(word)!r} is not in the set")
        return self._columns[word]

    def describe(self, index: int) -> str:
        """Pattern ``index`` for people to read, such as ``<START> B-PER I-PER``."""
        return describe(self[index])

    def __len__(self) -> int:
        return len(self._words)

    @overload
    def __getitem__(self, index: int) -> Pattern: ...
    @overload
    def __getitem__(self, index: slice) -> list[Pattern]: ...
    def __getitem__(self, index: int | slice) -> Pattern | list[Pattern]:
        if isinstance(index, slice):
            return list(map(self._alphabet.decode, self._words[index]))
        return self._alphabet.decode(self._words[index])

    def __iter__(self) -> Iterator[Pattern]:
        return map(self._alphabet.decode, self._words)

    def __contains__(self, pattern: Any) -> bool:
        try:
            self.index(pattern)
        except (ValueError, TypeError):
            return False
        return True

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PatternSet):
            return NotImplemented
        return self is other or (self.labels == other.labels and self._words == other._words)

    @cached_property
    def _hash(self) -> int:
        return hash(self._words)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles hold the versioned form, so that they outlive changes to the attributes.
        return type(self).from_dict, (self.to_dict(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> PatternSet:
        return self

    def __repr__(self) -> str:
        return f"PatternSet(num_labels={self.num_labels}, num_patterns={len(self)})"
