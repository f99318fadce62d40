"""A pattern set with its forbidden patterns, and the index tables that derive from them."""

from __future__ import annotations

import json
import weakref
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .automaton import ROOT, Automaton, Indices
from .circuit import Circuit, build_circuit
from .patterns import PatternSet
from .words import END_SYMBOL, START_SYMBOL, Pattern, PatternLike, Word, num_real_labels

Table = TypeVar("Table")

NO_COLUMN = -1
ANY_STEP = 2**31 - 1


class Structure:
    """Everything about a model but its scores. Tables are built on first use and are never stored.

    Attributes:
        spec: The whole definition as text, which is how it travels in compiled and exported graphs.
    """

    def __init__(self, patterns: PatternSet, forbidden: tuple[Word, ...]) -> None:
        self.patterns = patterns
        self.forbidden_words = forbidden
        self.num_labels, self.num_patterns = patterns.num_labels, len(patterns)
        self.spec = json.dumps({**patterns.to_dict(), "forbidden": forbidden}, separators=(",", ":"))
        self._tables: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return structure_from_spec, (self.spec,)

    def __deepcopy__(self, memo: dict[int, Any]) -> Structure:
        return self

    def table(self, build: Callable[..., Table], *arguments: Hashable) -> Table:
        """``build(self, *arguments)``, computed once. Two threads may both compute it, to the same result."""
        key = build, arguments
        if key not in self._tables:
            self._tables[key] = build(self, *arguments)
        table: Table = self._tables[key]
        return table

    @property
    def words(self) -> tuple[Word, ...]:
        """The patterns in column order."""
        return self.patterns._words

    def pattern(self, word: Word) -> Pattern:
        """A word in label names."""
        return self.patterns._alphabet.decode(word)

    @cached_property
    def automaton(self) -> Automaton:
        """Over the patterns and then the forbidden words."""
        return Automaton(self.words + self.forbidden_words)

    @cached_property
    def column(self) -> Indices:
        """``[nodes]``: the column of each node that is a pattern, else ``NO_COLUMN``."""
        column = np.full(len(self.automaton), NO_COLUMN)
        column[self.automaton.node_of_word[: self.num_patterns]] = np.arange(self.num_patterns)
        return column

    @cached_property
    def violation(self) -> Indices:
        """``[nodes]``: the longest forbidden suffix of each node, or ``ROOT``."""
        forbidden = np.zeros(len(self.automaton), bool)
        forbidden[self.automaton.node_of_word[self.num_patterns :]] = True
        return self.automaton.longest_suffix(forbidden)

    @cached_property
    def circuit(self) -> Circuit:
        impossible = (self.violation != ROOT).tolist()
        for node, prefix in enumerate(self.automaton.parent.tolist()):
            impossible[node] |= impossible[prefix]
        return build_circuit(self.automaton, np.array(impossible))

    @cached_property
    def fit(self) -> tuple[Indices, Indices, NDArray[np.bool_]]:
        """For each pattern: the first and the last step at which it can end, and whether that must end the row."""
        return word_fit(self.words)


def word_fit(words: tuple[Word, ...]) -> tuple[Indices, Indices, NDArray[np.bool_]]:
    """See :attr:`Structure.fit`."""
    first = np.array([num_real_labels(word) - 1 for word in words], np.int64)
    opens = np.array([word[0] == START_SYMBOL for word in words], bool)
    return first, np.where(opens, first, ANY_STEP), np.array([word[-1] == END_SYMBOL for word in words], bool)


_alive: weakref.WeakValueDictionary[str, Structure] = weakref.WeakValueDictionary()


def structure_of(patterns: PatternSet, forbidden: Iterable[PatternLike] = ()) -> Structure:
    """The structure of a model. Equal models share one, and with it their tables."""
    if not isinstance(patterns, PatternSet):
        raise TypeError(f"patterns must be a PatternSet, got {type(patterns).__name__}")
    words = tuple(dict.fromkeys(patterns._alphabet.encode_all("forbidden", forbidden)))
    structure = Structure(patterns, words)
    return _alive.setdefault(structure.spec, structure)


@lru_cache(maxsize=8)  # An exported program has no layer to keep its structure alive.
def structure_from_spec(spec: str) -> Structure:
    """The structure with the given :attr:`Structure.spec`."""
    if (structure := _alive.get(spec)) is not None:
        return structure
    data = json.loads(spec)
    patterns = PatternSet.from_dict(data)
    return structure_of(patterns, map(patterns._alphabet.decode, data["forbidden"]))
