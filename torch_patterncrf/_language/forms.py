"""The kinds of pattern and rule, as arguments take them and as JSON holds them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any, TypeAlias

from .acceptors import Acceptor
from .expressions import Regex
from .words import END_SYMBOL, Alphabet, Pattern, Word

Term: TypeAlias = Word | Regex
"""What a column scores, or a layer forbids."""
Grammar: TypeAlias = str | Regex | Acceptor | Iterable[str | Regex | Acceptor]


def as_grammars(grammar: Grammar | None) -> tuple[Regex | Acceptor, ...]:
    """The rules that must all hold, each once."""
    given = (
        []
        if grammar is None
        else [grammar]
        if isinstance(grammar, str) or not isinstance(grammar, Iterable)
        else list(grammar)
    )
    for rule in given:
        if not isinstance(rule, str | Regex | Acceptor):
            raise TypeError(f"grammar must be a string, a Regex, an Acceptor or a list of these, got {rule!r:.100}")
    rules = dict.fromkeys(Regex(rule) if isinstance(rule, str) else rule for rule in given)
    return tuple(sorted(rules, key=repr) if isinstance(grammar, Set) else rules)


def to_json(item: Term | Acceptor) -> Any:
    """A word is its list of symbols."""
    if isinstance(item, tuple):
        return list(item)
    return {"regex": item.text} if isinstance(item, Regex) else {"acceptor": item._to_json()}


def rule_from_json(stored: Any) -> Regex | Acceptor:
    """The inverse of :func:`to_json` for all but words."""
    if not isinstance(stored, Mapping) or set(stored) not in ({"regex"}, {"acceptor"}):
        raise ValueError(f"expected a stored rule, with the key 'regex' or 'acceptor', got {stored!r:.100}")
    return Regex(stored["regex"]) if "regex" in stored else Acceptor._from_json(stored["acceptor"])


def terms_from_json(alphabet: Alphabet, stored: Iterable[Any]) -> Iterator[Pattern | Any]:
    """The inverse of :func:`to_json` for terms, in label names."""
    symbols = range(END_SYMBOL, len(alphabet.labels))
    for item in stored:
        if not isinstance(item, Mapping) and not all(symbol in symbols for symbol in item):
            raise ValueError(f"expected label indices below {symbols.stop} or anchors, got {item!r}")
        yield rule_from_json(item) if isinstance(item, Mapping) else alphabet.decode(item)
