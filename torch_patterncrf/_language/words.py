"""Labels and patterns as users write them, and their encoding as words of integers."""

from __future__ import annotations

import enum
import operator
from collections.abc import Iterable, Mapping, Set
from typing import Any, TypeAlias


class Anchor(enum.Enum):
    """The two ends of a sequence, as they appear in patterns."""

    START = -1
    END = -2

    def __repr__(self) -> str:
        return self.name

    def __str__(self) -> str:
        return f"<{self.name}>"


START = Anchor.START
END = Anchor.END
START_SYMBOL: int = START.value
END_SYMBOL: int = END.value

IGNORE_INDEX = -100
"""The tag of a position that is off."""

MAX_PATTERNS = 2_000_000
MAX_SYMBOLS = 10_000_000
MAX_CHAIN_LABELS = 6_000
"""A linear chain without rules never lists its patterns, so this limits it and ``MAX_PATTERNS`` does not."""

Label: TypeAlias = str | int
Pattern: TypeAlias = tuple[Label | Anchor, ...]
PatternLike: TypeAlias = Label | Iterable[Label | Anchor]
Labels: TypeAlias = int | Iterable[Label]
Word: TypeAlias = tuple[int, ...]
"""A pattern in label indices, with ``START_SYMBOL`` and ``END_SYMBOL`` for its anchors."""


def check_size(patterns: int, symbols: int) -> None:
    """Refuse a set whose tables would not fit in memory, given its number of patterns and their total length."""
    if patterns > MAX_PATTERNS or symbols > MAX_SYMBOLS:
        raise ValueError(
            f"pattern set too large: got at least {patterns:,} patterns of total length {symbols:,}; the limit is "
            f"{MAX_PATTERNS:,} patterns of total length {MAX_SYMBOLS:,}, or a linear chain of "
            f"{MAX_CHAIN_LABELS:,} labels with nothing forbidden and no grammar. Keep only the frequent ones with "
            "PatternSet.from_sequences(..., max_patterns=...), and give any run_length_bins fewer edges"
        )


def check_count(name: str, value: Any, minimum: int) -> int:
    """The argument ``name`` as an ``int``, or an error if it is no integer or is below ``minimum``."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}")
    return count


def as_python(value: Any) -> Any:
    """An array or a tensor as a list, and a scalar of either as a Python scalar. Anything else is left as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def as_labels(labels: Labels) -> tuple[Label, ...]:
    """The labels in order, from their names or their number."""
    labels = as_python(labels)
    if isinstance(labels, int):
        count = check_count("the number of labels", labels, 1)
        check_size(count, count)
        return tuple(range(count))
    if isinstance(labels, Set | Mapping) or not isinstance(labels, Iterable):
        raise TypeError(f"labels must be a count or an ordered sequence of names, got {type(labels).__name__}")
    names: dict[Label, None] = {}
    for name in map(as_python, labels):
        if isinstance(name, bool) or not isinstance(name, str | int):
            raise TypeError(f"a label must be a string or an integer, got {name!r}")
        if name in names:
            raise ValueError(f"labels must be distinct, got {name!r} twice")
        names[name] = None
        check_size(len(names), 0)
    if not names:
        raise ValueError("expected at least one label, got none")
    return tuple(names)


def describe(pattern: Iterable[Label | Anchor]) -> str:
    """A pattern for people to read, such as ``<START> B-PER I-PER``."""
    return " ".join(map(str, pattern))


def num_real_labels(word: Word) -> int:
    """The number of labels in a word, not counting its anchors."""
    return len(word) - (word[0] == START_SYMBOL) - (word[-1] == END_SYMBOL)


def is_unanchored(word: Word) -> bool:
    """Whether a word has neither ``START`` nor ``END``."""
    return word[0] != START_SYMBOL and word[-1] != END_SYMBOL


class Alphabet:
    """The labels in order. It translates between patterns, which hold names, and words, which hold *symbols*.

    A label's symbol is its index, and the anchors have the negative ``START_SYMBOL`` and ``END_SYMBOL``.
    """

    def __init__(self, labels: Labels) -> None:
        self.labels = as_labels(labels)
        self._symbols: dict[Label | Anchor, int] = {label: index for index, label in enumerate(self.labels)}
        self._symbols |= {START: START_SYMBOL, END: END_SYMBOL}
        # In this order, the anchors' symbols -2 and -1 index their names from the back.
        self._names: Pattern = (*self.labels, END, START)

    def __contains__(self, label: object) -> bool:
        return label in self._symbols

    def symbol(self, label: Any) -> int:
        """The index of a label, or the symbol of an anchor."""
        try:
            return self._symbols[label if type(label) in (str, int) else as_python(label)]
        except (KeyError, TypeError):
            known = ", ".join(map(repr, self.labels[:20])) + (", ..." if len(self.labels) > 20 else "")
            raise ValueError(f"unknown label {label!r}; expected one of {known}") from None

    def encode(self, pattern: PatternLike) -> Word:
        """The word of a pattern, or an error if the pattern is malformed.

        A string is the label of that name if there is one, and otherwise one label per character.
        """
        pattern = as_python(pattern)
        if isinstance(pattern, int | Anchor) or (isinstance(pattern, str) and pattern in self):
            pattern = (pattern,)
        if isinstance(pattern, Set | Mapping) or not isinstance(pattern, Iterable):
            raise TypeError(f"a pattern must be a string or an ordered sequence of labels, got {pattern!r}")
        try:
            word = tuple(map(self.symbol, pattern))
        except ValueError as error:
            raise ValueError(f"pattern {pattern!r}: {error}") from None
        if START_SYMBOL in word[1:] or END_SYMBOL in word[:-1]:
            raise ValueError(f"START may only open a pattern and END only close it, got {self.decode(word)!r}")
        if not word or not num_real_labels(word):
            raise ValueError(f"empty pattern: expected at least one label, got {self.decode(word)!r}")
        return word

    def decode(self, word: Iterable[int]) -> Pattern:
        """The pattern that a word encodes."""
        return tuple(self._names[symbol] for symbol in word)
