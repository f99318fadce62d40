"""The kinds of pattern and rule, as arguments take them and as JSON holds them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any, TypeAlias

from .._runtime import warn_user
from .acceptors import Acceptor
from .expressions import Expression, Regex
from .words import END_SYMBOL, Alphabet, Anchor, Pattern, Word, as_python

Term: TypeAlias = Word | Expression
"""What a column scores, or a layer forbids."""
Grammar: TypeAlias = str | Regex | Acceptor | Iterable[str | Regex | Acceptor]
"""What the argument ``grammar`` takes: one rule or several. A string is the text of a ``Regex``."""


def as_grammars(grammar: Grammar | None) -> tuple[Regex | Acceptor, ...]:
    """The argument ``grammar`` as a tuple of distinct rules, all of which a row must match."""
    given: list[Any]
    if grammar is None:
        given = []
    elif isinstance(grammar, str) or not isinstance(grammar, Iterable):
        given = [grammar]
    else:
        given = list(grammar)
    for rule in given:
        if not isinstance(rule, str | Regex | Acceptor):
            raise TypeError(f"grammar must be a string, a Regex, an Acceptor or a list of these, got {rule!r:.100}")
    rules = dict.fromkeys(Regex(rule) if isinstance(rule, str) else rule for rule in given)
    if isinstance(grammar, Set):  # A Python set's own order changes from one process to the next.
        return tuple(sorted(rules, key=repr))
    return tuple(rules)


def warn_of_bare_pattern(alphabet: Alphabet, name: str, given: object) -> None:
    """Warn if the argument ``name``, which takes a list of patterns, looks like one pattern without its list.

    A tuple of single labels is a valid list of one-label patterns, and is still read as that.
    """
    if not isinstance(given, tuple) or len(given) < 2:
        return
    if not all(isinstance(item, str | int | Anchor) and item in alphabet for item in map(as_python, given)):
        return
    labels = tuple(map(as_python, given))
    meaning = ", so each of these labels is forbidden everywhere" if name == "forbidden" else ""
    warn_user(
        f"{name}={_shortened(labels)} is read as {len(labels)} patterns of one label each{meaning}. For one pattern, "
        f"put it in a list: {name}={_shortened([labels])}. For single labels, write a list and not a tuple: "
        f"{name}={_shortened(list(labels))}"
    )


def _shortened(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 200 else f"{text[:150]} ... {text[-40:]}"


def to_json(item: Term | Acceptor) -> Any:
    """A term or a rule for JSON: a word is the list of its symbols, and a rule is a dict whose key names its kind."""
    if isinstance(item, tuple):
        return list(item)
    if isinstance(item, Acceptor):
        return {"acceptor": {"arcs": list(map(list, item.arcs)), "start": item.start, "final": list(item.final)}}
    if not isinstance(item, Regex):
        raise TypeError("these patterns are over text and not over labels; use or store the TextCRF that has them")
    return {"regex": item.text}


def rule_from_json(stored: Any) -> Regex | Acceptor:
    """The ``Regex`` or ``Acceptor`` that :func:`to_json` described."""
    if not isinstance(stored, Mapping) or set(stored) not in ({"regex"}, {"acceptor"}):
        raise ValueError(f"expected a stored rule, with the key 'regex' or 'acceptor', got {stored!r:.100}")
    if "regex" in stored:
        return Regex(stored["regex"])
    if not isinstance(parts := stored["acceptor"], Mapping) or set(parts) != {"arcs", "start", "final"}:
        raise ValueError(f"a stored acceptor has the keys 'arcs', 'start' and 'final', got {parts!r:.100}")
    return Acceptor(**parts)


def terms_from_json(alphabet: Alphabet, stored: Iterable[Any]) -> Iterator[Pattern | Any]:
    """The terms that :func:`to_json` described, with each word as a pattern of label names."""
    symbols = range(END_SYMBOL, len(alphabet.labels))
    for item in stored:
        if not isinstance(item, Mapping) and not all(symbol in symbols for symbol in item):
            raise ValueError(f"expected label indices below {symbols.stop} or anchors, got {item!r}")
        yield rule_from_json(item) if isinstance(item, Mapping) else alphabet.decode(item)
