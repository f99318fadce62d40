"""A pattern set with what its layer forbids: everything about a model but its scores."""

from __future__ import annotations

import json
import weakref
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import Any

from .._language import Pattern, PatternLike, PatternSet, Word, describe
from .circuit import Circuit
from .faults import forbidden_stretch
from .tables import HasTables
from .words import Fit, word_automaton, word_fit


class Structure(HasTables):
    """Immutable, and shared by equal models.

    Attributes:
        spec: The whole definition as text, which is how it travels in pickles and in compiled and exported graphs.
    """

    def __init__(self, patterns: PatternSet, forbidden: tuple[Word, ...]) -> None:
        self.patterns, self.forbidden_words = patterns, forbidden
        self.num_labels, self.num_patterns = patterns.num_labels, len(patterns)
        self.is_constrained = bool(forbidden)
        self.spec = json.dumps({**patterns.to_dict(), "forbidden": forbidden}, separators=(",", ":"))

    def __deepcopy__(self, memo: dict[int, Any]) -> Structure:
        return self

    @property
    def words(self) -> tuple[Word, ...]:
        """The patterns in column order."""
        return self.patterns._words

    def pattern(self, word: Word) -> Pattern:
        """A word in label names."""
        return self.patterns._alphabet.decode(word)

    def fault(self, labels: Sequence[int], positions: Sequence[int]) -> str | None:
        """What is wrong with the labels at these positions, as in "the tags ...", or ``None`` if nothing is."""
        if (found := forbidden_stretch(self.forbidden_words, labels)) is None:
            return None
        name, first, last = describe(self.pattern(found[0])), positions[found[1]], positions[found[2]]
        return f"hold the forbidden pattern {name!r} from position {first} to position {last}"

    @cached_property
    def fit(self) -> Fit:
        return word_fit(self.words)

    @cached_property
    def circuit(self) -> Circuit:
        return Circuit(word_automaton(dict(enumerate(self.words)), self.forbidden_words), self.num_labels, self.fit)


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
