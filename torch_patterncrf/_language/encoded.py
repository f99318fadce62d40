"""A pattern set in label indices, which is how every later stage reads it.

This is also the one place that knows of *long chains*: linear chains with more patterns than a set may list. Code that
needs to go through all the terms asks for :meth:`EncodedPatterns.listed`, which refuses those.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

from .chain_columns import ChainColumns
from .expressions import Expression, Regex
from .forms import Term, to_json, warn_of_bare_pattern
from .words import MAX_PATTERNS, Alphabet, Pattern, PatternLike, check_size

Item: TypeAlias = Pattern | Any
"""A pattern or a ``Regex``. The latter is typed as ``Any``, so that code written for sets of words type-checks."""

CHAIN = "linear_chain"
"""What stored forms hold in place of the patterns of a linear chain."""
_MAX_LISTED_LABELS = (math.isqrt(9 + 4 * MAX_PATTERNS) - 3) // 2
"""The most labels ``D`` of a linear chain whose ``D * (D + 3)`` patterns are within ``MAX_PATTERNS``."""


def encode(alphabet: Alphabet, pattern: PatternLike | Regex) -> Term:
    """The term of a pattern that is written in label names."""
    return pattern if isinstance(pattern, Expression) else alphabet.encode(pattern)


def decode(alphabet: Alphabet, term: Term) -> Item:
    """The inverse of :func:`encode`."""
    return term if isinstance(term, Expression) else alphabet.decode(term)


def encode_all(alphabet: Alphabet, name: str, patterns: Iterable[PatternLike | Regex]) -> list[Term]:
    """The terms of the argument ``name``, a collection of patterns. It raises as soon as they pass the limit."""
    if isinstance(patterns, str) or not isinstance(patterns, Iterable):
        raise TypeError(f"{name} must be a list of patterns, got {patterns!r}")
    check_size(operator.length_hint(patterns), 0)
    warn_of_bare_pattern(alphabet, name, patterns)
    terms, symbols = [], 0
    for pattern in patterns:
        terms.append(term := encode(alphabet, pattern))
        symbols += len(term.text if isinstance(term, Expression) else term)
        check_size(len(terms), symbols)
    return terms


@dataclass(frozen=True, eq=False)
class EncodedPatterns:
    """The labels, and the term of each column. Make it with :meth:`of` or :meth:`chain`."""

    alphabet: Alphabet
    terms: Sequence[Term]
    """The term of each column. A linear chain computes each when it is asked for."""
    expressions: Mapping[int, Any]
    """The terms that are expressions, by column: each a ``Regex`` or, for the layer of a reader, a ``TextRule``."""

    @classmethod
    def of(cls, alphabet: Alphabet, longer: Iterable[Term]) -> EncodedPatterns:
        """The single labels and then the ``longer`` terms, which the caller has checked."""
        count = len(alphabet.labels)
        terms = (*((label,) for label in range(count)), *longer)
        check_size(len(terms), sum(len(term) for term in terms if isinstance(term, tuple)))
        chain = cls.chain(alphabet)
        if len(terms) == len(chain.terms) and all(map(operator.eq, terms, chain.terms)):
            return chain
        return cls(alphabet, terms, {column: term for column, term in enumerate(terms) if isinstance(term, Expression)})

    @classmethod
    def chain(cls, alphabet: Alphabet) -> EncodedPatterns:
        """The terms of ``PatternSet.linear_chain``."""
        return cls(alphabet, ChainColumns(len(alphabet.labels)), {})

    @property
    def is_chain(self) -> bool:
        """Whether the terms are exactly those of a linear chain, however the set was made."""
        return isinstance(self.terms, ChainColumns)

    @property
    def _is_long_chain(self) -> bool:
        return len(self.terms) > MAX_PATTERNS

    @cached_property
    def _listed_columns(self) -> dict[Term, int]:
        return {term: column for column, term in enumerate(self.terms)}

    def column(self, term: Term) -> int | None:
        """The column of a term, or ``None`` if the set does not hold it."""
        if isinstance(self.terms, ChainColumns):
            return None if isinstance(term, Expression) else self.terms.column(term)
        return self._listed_columns.get(term)

    def listed(self, purpose: str) -> Sequence[Term]:
        """The terms, for code that goes through them all. ``purpose`` names that code, for a long chain's error."""
        if self._is_long_chain:
            raise ValueError(
                f"a linear chain of {len(self.alphabet.labels):,} labels is too large for {purpose}, as its "
                f"{len(self.terms):,} patterns would have to be listed. The limit for that is {MAX_PATTERNS:,} "
                f"patterns, a chain of {_MAX_LISTED_LABELS:,} labels; a longer chain takes no further patterns, "
                "nothing forbidden and no grammar. Use fewer labels, or keep only the frequent pairs with "
                "PatternSet.from_sequences"
            )
        return self.terms

    def written(self) -> list[Any]:
        """Each word as it is and each expression as its text, to take a digest of. A long chain is only named."""
        if self._is_long_chain:
            return [CHAIN]
        return [term.text if isinstance(term, Expression) else term for term in self.terms]

    def to_json(self, *, short: bool) -> dict[str, Any]:
        """What ``PatternSet.to_dict`` gives. A chain is named and not listed if it is long, or with ``short``."""
        labels = list(self.alphabet.labels)
        if self._is_long_chain or (short and self.is_chain):
            return {"version": 2, "labels": labels, "patterns": CHAIN}
        longer = list(map(to_json, self.terms[len(labels) :]))
        return {"version": 2 if self.expressions else 1, "labels": labels, "patterns": longer}
