"""A CTC model's vocabulary and the rules over its text, as users write them and as JSON holds them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

from .expressions import Expression, refuse_empty
from .python_syntax import parse_python
from .word_rules import WordRules
from .words import as_python, check_count, check_size

_MEANINGFUL = (re.IGNORECASE | re.MULTILINE | re.DOTALL | re.VERBOSE | re.ASCII).value
"""The flags that change what an expression matches."""


class TextRule(Expression):
    """A Python expression over the characters of a text, with the flags that it is compiled with."""

    __slots__ = ("flags",)

    def __init__(self, text: str, flags: int = 0) -> None:
        text, self.flags = str(text), flags & _MEANINGFUL
        try:
            super().__init__(text, parse_python(text, self.flags))
        except ValueError as error:
            raise ValueError(f"cannot use the expression {_shown(text, self.flags):.200}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return re.compile, (self.text, self.flags)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TextRule) and (self.text, self.flags) == (other.text, other.flags)

    def __hash__(self) -> int:
        return hash((self.text, self.flags))

    def __repr__(self) -> str:
        return _shown(self.text, self.flags)


def _shown(text: str, flags: int) -> str:
    """An expression as its user wrote it."""
    return f"re.compile({text!r}, {re.RegexFlag(flags)!r})" if flags else repr(text)


class TextRules(NamedTuple):
    """What each label spells, and what the text must, must not and may hold."""

    pieces: tuple[str, ...]
    """The string of each label. That of the blank is empty."""
    blank: int
    grammars: tuple[TextRule, ...]
    forbidden: tuple[TextRule, ...]
    patterns: tuple[TextRule, ...]
    words: WordRules | None = None
    """With these, even empty ones, the automaton also counts the words."""

    @classmethod
    def from_arguments(cls, vocabulary: Any, blank: Any, grammar: Any, forbidden: Any, patterns: Any) -> TextRules:
        """Check the arguments of ``TextCRF``."""
        given = as_python(vocabulary)
        if isinstance(given, Mapping | Set) or not isinstance(given, Iterable):
            raise TypeError(f"vocabulary must list the string of each label in order, got {type(given).__name__}")
        pieces = list(given)
        if not -len(pieces) <= (index := check_count("blank", blank, -(2**63))) < len(pieces):
            raise ValueError(f"blank must be the index of one of the {len(pieces):,} labels, got {index}")
        pieces[index] = ""
        for label, piece in enumerate(pieces):
            if not isinstance(piece, str):
                raise TypeError(f"vocabulary[{label}] must be a string, got {piece!r}; '' spells nothing")
        grammar = () if grammar is None else grammar if isinstance(grammar, list | tuple) else [grammar]
        grammars, banned = (
            tuple(dict.fromkeys(_rules(*pair))) for pair in [("grammar", grammar), ("forbidden", forbidden)]
        )
        scored = _rules("patterns", patterns)
        for rule, count in Counter(scored).items():
            if count > 1:
                raise ValueError(f"repeated pattern: expected each once, got {rule!r:.200} {count} times")
        for role, rules in ("forbidden", banned), ("scored", scored):
            for rule in rules:
                refuse_empty(rule, role)
        check_size(len(pieces) + len(scored), sum(map(len, pieces)))
        return cls(tuple(map(str, pieces)), index % len(pieces), grammars, banned, scored)

    def to_json(self) -> dict[str, Any]:
        rules = {"grammar": self.grammars, "forbidden": self.forbidden, "patterns": self.patterns}
        stored = {name: [{"text": rule.text, "flags": rule.flags} for rule in given] for name, given in rules.items()}
        words = {} if self.words is None else {"words": self.words.to_json()}
        return {"vocabulary": list(self.pieces), "blank": self.blank, **stored, **words}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> TextRules:
        rules = ([TextRule(**rule) for rule in data[name]] for name in ("grammar", "forbidden", "patterns"))
        words = WordRules.from_json(data["words"]) if "words" in data else None
        return cls.from_arguments(data["vocabulary"], data["blank"], *rules)._replace(words=words)


def _rules(name: str, given: Any) -> tuple[TextRule, ...]:
    """The argument ``name``, which is a collection of expressions."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of expressions, got {given!r:.100}; put a single one in a list")
    rules = [_rule(name, item) for item in given]
    # A Python set's own order changes from one process to the next.
    return tuple(sorted(rules, key=repr) if isinstance(given, set | frozenset) else rules)


def _rule(name: str, given: Any) -> TextRule:
    if isinstance(given, TextRule):
        return given
    if isinstance(given, str):
        return TextRule(given)
    if isinstance(given, re.Pattern) and isinstance(given.pattern, str):
        return TextRule(given.pattern, given.flags)
    raise TypeError(f"{name} takes Python's expressions over text, as strings or from re.compile, got {given!r:.100}")
