"""The ordered set of label patterns that a CRF scores."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, overload

from .encoded import CHAIN, EncodedPatterns, Item, decode, encode, encode_all
from .expressions import Expression, Regex, refuse_empty, tree_of
from .forms import Term, terms_from_json
from .mining import encode_sequences, frequent_words
from .names import names_of
from .runs import describe_run
from .words import MAX_CHAIN_LABELS, Alphabet, Label, Labels, PatternLike, check_count, check_size, describe

_VERSIONS = 1, 2
"""The formats of ``to_dict``. Version 2 adds expressions and a chain's short form, and is written only for those."""


def sort_key(term: Term) -> tuple[Any, ...]:
    """A key that sorts words by length and then in label order, and puts expressions after them."""
    return (math.inf, term.text) if isinstance(term, Expression) else (len(term), term)


class PatternSet:
    """An immutable, ordered set of label patterns: pattern ``k`` owns column ``k`` of the potentials.

    The first ``num_labels`` patterns are always the single labels, in label order. A set holds at most 2,000,000
    patterns of total length 10,000,000.

    Args:
        labels: The label names in order, or their number.
        patterns: The longer patterns, each a sequence of labels that ``START`` may open and ``END`` may close, or
            a string of one-character labels, or a :class:`Regex`. The list may begin with all the single labels, in
            order.
    """

    _encoded: EncodedPatterns

    def __init__(self, labels: Labels, patterns: Iterable[PatternLike | Regex] = ()) -> None:
        alphabet = Alphabet(labels)
        if isinstance(patterns, PatternSet) and encoded_of(patterns).is_chain and patterns.labels == alphabet.labels:
            self._encoded = EncodedPatterns.chain(alphabet)
            return
        terms = encode_all(alphabet, "patterns", patterns)
        singles = [(label,) for label in range(len(alphabet.labels))]
        if isinstance(patterns, set | frozenset):
            terms.sort(key=sort_key)  # A Python set's own order changes from one process to the next.
        if terms[: len(singles)] == singles:
            terms = terms[len(singles) :]
        seen: set[Term] = set()
        for term in terms:
            if isinstance(term, Expression):
                names_of(alphabet).check(term.text, tree_of(term))
                refuse_empty(term, "scored")
            elif len(term) == 1:
                raise ValueError(
                    f"single label {alphabet.decode(term)[0]!r} is listed among the patterns; the single labels "
                    "always come first, so leave them out or list them all first, in label order"
                )
            if term in seen:
                raise ValueError(f"repeated pattern: expected each once, got {decode(alphabet, term)!r} twice")
            seen.add(term)
        self._encoded = EncodedPatterns.of(alphabet, terms)

    @classmethod
    def linear_chain(cls, labels: Labels) -> PatternSet:
        """A first-order CRF: the single labels, every pair in row-major order, ``(START, a)``, then ``(a, END)``."""
        chain = pattern_set_of(EncodedPatterns.chain(Alphabet(labels)), cls)
        if chain.num_labels > MAX_CHAIN_LABELS:
            check_size(len(chain), 2 * len(chain))
        return chain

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
        return pattern_set_of(EncodedPatterns.of(alphabet, words), cls)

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
        return pattern_set_of(EncodedPatterns.of(alphabet, words), cls)

    def to_dict(self) -> dict[str, Any]:
        """A versioned form for JSON: the labels, and the longer patterns as label indices (START -1, END -2)."""
        return self._encoded.to_json(short=False)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> PatternSet:
        """The set that :meth:`to_dict` described."""
        if not isinstance(data, Mapping) or not {"version", "labels", "patterns"} <= data.keys():
            raise ValueError(f"expected a dict with 'version', 'labels' and 'patterns', got {data!r:.80}")
        if data["version"] not in _VERSIONS:
            raise ValueError(f"expected pattern set format 1 or 2, got {data['version']!r}; upgrade")
        if data["patterns"] == CHAIN:
            return cls.linear_chain(data["labels"])
        return cls(data["labels"], terms_from_json(Alphabet(data["labels"]), data["patterns"]))

    @property
    def labels(self) -> tuple[Label, ...]:
        """The label names; tag ``i`` stands for ``labels[i]``."""
        return self._encoded.alphabet.labels

    @property
    def num_labels(self) -> int:
        """The number of labels, ``D``."""
        return len(self._encoded.alphabet.labels)

    def index(self, pattern: PatternLike | Regex) -> int:
        """The column of a pattern. Raises ``ValueError`` if the pattern is not in the set."""
        term = encode(alphabet := self._encoded.alphabet, pattern)
        if (column := self._encoded.column(term)) is None:
            raise ValueError(f"pattern {decode(alphabet, term)!r} is not in the set")
        return column

    def describe(self, index: int) -> str:
        """Pattern ``index`` for people to read, such as ``<START> B-PER I-PER`` or ``run of H of length 5 to 9``."""
        pattern = self[index]
        if isinstance(pattern, Expression):
            return (isinstance(pattern, Regex) and describe_run(pattern.text)) or pattern.text
        return describe(pattern)

    def __len__(self) -> int:
        return len(self._encoded.terms)

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        alphabet, terms = self._encoded.alphabet, self._encoded.terms
        if isinstance(index, slice):
            return [decode(alphabet, term) for term in terms[index]]
        return decode(alphabet, terms[index])

    def __iter__(self) -> Iterator[Item]:
        return map(partial(decode, self._encoded.alphabet), self._encoded.terms)

    def __contains__(self, pattern: Any) -> bool:
        try:
            self.index(pattern)
        except (ValueError, TypeError):
            return False
        return True

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PatternSet):
            return NotImplemented
        if self is other:
            return True
        own, others = self._encoded, other._encoded
        if self.labels != other.labels or own.is_chain != others.is_chain:
            return False
        return own.is_chain or own.terms == others.terms

    @cached_property
    def _hash(self) -> int:
        return hash(len(self) if self._encoded.is_chain else self._encoded.terms)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles hold the versioned form, so that they outlive changes to the attributes.
        return type(self).from_dict, (self.to_dict(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> PatternSet:
        return self

    def __repr__(self) -> str:
        return f"PatternSet(num_labels={self.num_labels}, num_patterns={len(self)})"


# Every attribute of a PatternSet without an underscore is public. So the package goes in and out through these two.


def encoded_of(patterns: PatternSet) -> EncodedPatterns:
    """The record that a set is the public face of."""
    return patterns._encoded  # noqa: SLF001


def pattern_set_of(encoded: EncodedPatterns, kind: type[PatternSet] = PatternSet) -> PatternSet:
    """The inverse of :func:`encoded_of`. ``kind`` may be a user's subclass."""
    patterns = kind.__new__(kind)
    patterns._encoded = encoded  # noqa: SLF001
    return patterns
