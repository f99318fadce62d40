"""The ordered set of label patterns that a CRF scores."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias, overload

from .chain_columns import ChainColumns
from .expressions import Regex
from .forms import Term, terms_from_json, to_json, warn_of_bare_pattern
from .mining import encode_sequences, frequent_words
from .names import names_of
from .words import (
    MAX_CHAIN_LABELS,
    MAX_PATTERNS,
    Alphabet,
    Label,
    Labels,
    Pattern,
    PatternLike,
    check_count,
    check_size,
    describe,
)

Item: TypeAlias = Pattern | Any
"""A pattern or a ``Regex``. The latter is typed as ``Any``, so that code written for sets of words type-checks."""

_VERSIONS = 1, 2
"""The formats of ``to_dict``. Version 2 adds expressions and a chain's short form, and is written only for those."""
_CHAIN = "linear_chain"
_MAX_LISTED_LABELS = (math.isqrt(9 + 4 * MAX_PATTERNS) - 3) // 2
"""The most labels ``D`` of a linear chain whose ``D * (D + 3)`` patterns are within ``MAX_PATTERNS``."""


def sort_key(term: Term) -> tuple[Any, ...]:
    """A key that sorts words by length and then in label order, and puts expressions after them."""
    return (math.inf, term.text) if isinstance(term, Regex) else (len(term), term)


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

    _terms: Sequence[Term]
    """The term of each column."""
    _expressions: dict[int, Regex]
    """The terms that are expressions, by column."""
    _is_chain: bool
    """Whether the terms are exactly those of :meth:`linear_chain`, however the set was made."""

    def __init__(self, labels: Labels, patterns: Iterable[PatternLike | Regex] = ()) -> None:
        self._alphabet = alphabet = Alphabet(labels)
        if isinstance(patterns, PatternSet) and patterns._is_chain and patterns.labels == alphabet.labels:
            self._make_chain(alphabet)
            return
        terms = self._encode_all("patterns", patterns)
        singles = [(label,) for label in range(len(alphabet.labels))]
        if isinstance(patterns, set | frozenset):
            terms.sort(key=sort_key)  # A Python set's own order changes from one process to the next.
        if terms[: len(singles)] == singles:
            terms = terms[len(singles) :]
        seen: set[Term] = set()
        for term in terms:
            if isinstance(term, Regex):
                names_of(alphabet).check(term.text, term._tree)
                term._refuse_empty("scored")
            elif len(term) == 1:
                raise ValueError(
                    f"single label {alphabet.decode(term)[0]!r} is listed among the patterns; the single labels "
                    "always come first, so leave them out or list them all first, in label order"
                )
            if term in seen:
                raise ValueError(f"repeated pattern: expected each once, got {self._decode(term)!r} twice")
            seen.add(term)
        self._fill(alphabet, terms)

    def _fill(self, alphabet: Alphabet, longer: Iterable[Term]) -> PatternSet:
        """Initialise this set with the single labels and then the ``longer`` terms, which the caller has checked."""
        count = len(alphabet.labels)
        terms = (*((label,) for label in range(count)), *longer)
        check_size(len(terms), sum(len(term) for term in terms if isinstance(term, tuple)))
        chain = ChainColumns(count)
        if len(terms) == len(chain) and all(map(operator.eq, terms, chain)):
            return self._make_chain(alphabet)
        self._alphabet, self._is_chain = alphabet, False
        self._terms = terms
        self._expressions = {column: term for column, term in enumerate(terms) if isinstance(term, Regex)}
        return self

    def _make_chain(self, alphabet: Alphabet) -> PatternSet:
        """Initialise this set as a linear chain, whose terms are computed when they are asked for."""
        self._alphabet, self._is_chain = alphabet, True
        self._terms, self._expressions = ChainColumns(len(alphabet.labels)), {}
        return self

    @property
    def _is_long_chain(self) -> bool:
        """Whether this is a linear chain with more patterns than a set may list."""
        return len(self) > MAX_PATTERNS

    def _refuse_long_chain(self, purpose: str) -> None:
        """Raise if this is a chain too long to list. ``purpose`` names what needs the list, for the message."""
        if self._is_long_chain:
            raise ValueError(
                f"a linear chain of {self.num_labels:,} labels is too large for {purpose}, as its {len(self):,} "
                f"patterns would have to be listed. The limit for that is {MAX_PATTERNS:,} patterns, a chain of "
                f"{_MAX_LISTED_LABELS:,} labels; a longer chain takes no further patterns, nothing forbidden and no "
                "grammar. Use fewer labels, or keep only the frequent pairs with PatternSet.from_sequences"
            )

    def _encode(self, pattern: PatternLike | Regex) -> Term:
        return pattern if isinstance(pattern, Regex) else self._alphabet.encode(pattern)

    def _decode(self, term: Term) -> Item:
        return term if isinstance(term, Regex) else self._alphabet.decode(term)

    def _encode_all(self, name: str, patterns: Iterable[PatternLike | Regex]) -> list[Term]:
        """The terms of the argument ``name``, a collection of patterns. It raises as soon as they pass the limit."""
        if isinstance(patterns, str) or not isinstance(patterns, Iterable):
            raise TypeError(f"{name} must be a list of patterns, got {patterns!r}")
        check_size(operator.length_hint(patterns), 0)
        warn_of_bare_pattern(self._alphabet, name, patterns)
        terms, symbols = [], 0
        for pattern in patterns:
            terms.append(term := self._encode(pattern))
            symbols += len(term.text if isinstance(term, Regex) else term)
            check_size(len(terms), symbols)
        return terms

    @classmethod
    def linear_chain(cls, labels: Labels) -> PatternSet:
        """A first-order CRF: the single labels, every pair in row-major order, ``(START, a)``, then ``(a, END)``."""
        chain = cls.__new__(cls)._make_chain(Alphabet(labels))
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
        if self._is_long_chain:
            return self._to_short_dict()
        longer = list(map(to_json, self._terms[self.num_labels :]))
        return {"version": 2 if self._expressions else 1, "labels": list(self.labels), "patterns": longer}

    def _to_short_dict(self) -> dict[str, Any]:
        """What :meth:`to_dict` gives, except that a linear chain of any size is named and not listed."""
        return {"version": 2, "labels": list(self.labels), "patterns": _CHAIN} if self._is_chain else self.to_dict()

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> PatternSet:
        """The set that :meth:`to_dict` described."""
        if not isinstance(data, Mapping) or not {"version", "labels", "patterns"} <= data.keys():
            raise ValueError(f"expected a dict with 'version', 'labels' and 'patterns', got {data!r:.80}")
        if data["version"] not in _VERSIONS:
            raise ValueError(f"expected pattern set format 1 or 2, got {data['version']!r}; upgrade")
        if data["patterns"] == _CHAIN:
            return cls.linear_chain(data["labels"])
        return cls(data["labels"], terms_from_json(Alphabet(data["labels"]), data["patterns"]))

    @property
    def labels(self) -> tuple[Label, ...]:
        """The label names; tag ``i`` stands for ``labels[i]``."""
        return self._alphabet.labels

    @property
    def num_labels(self) -> int:
        """The number of labels, ``D``."""
        return len(self._alphabet.labels)

    @cached_property
    def _listed_columns(self) -> dict[Term, int]:
        return {term: column for column, term in enumerate(self._terms)}

    def _column(self, term: Term) -> int | None:
        """The column of a term, or ``None`` if the set does not hold it."""
        if isinstance(self._terms, ChainColumns):
            return None if isinstance(term, Regex) else self._terms.column(term)
        return self._listed_columns.get(term)

    def index(self, pattern: PatternLike | Regex) -> int:
        """The column of a pattern. Raises ``ValueError`` if the pattern is not in the set."""
        term = self._encode(pattern)
        if (column := self._column(term)) is None:
            raise ValueError(f"pattern {self._decode(term)!r} is not in the set")
        return column

    def describe(self, index: int) -> str:
        """Pattern ``index`` for people to read, such as ``<START> B-PER I-PER``, or the text of an expression."""
        pattern = self[index]
        return pattern.text if isinstance(pattern, Regex) else describe(pattern)

    def __len__(self) -> int:
        return len(self._terms)

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        if isinstance(index, slice):
            return list(map(self._decode, self._terms[index]))
        return self._decode(self._terms[index])

    def __iter__(self) -> Iterator[Item]:
        return map(self._decode, self._terms)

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
        if self.labels != other.labels or self._is_chain != other._is_chain:
            return False
        return self._is_chain or self._terms == other._terms

    @cached_property
    def _hash(self) -> int:
        return hash(len(self) if self._is_chain else self._terms)

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickles hold the versioned form, so that they outlive changes to the attributes.
        return type(self).from_dict, (self.to_dict(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> PatternSet:
        return self

    def __repr__(self) -> str:
        return f"PatternSet(num_labels={self.num_labels}, num_patterns={len(self)})"
