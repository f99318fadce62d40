"""Python's own regular expressions as syntax trees.

Python's parser reads the expression, and Python's matcher decides what each single character or condition in it
matches. So classes, escapes and flags mean exactly what they do in ``re``, in whichever version of Python.
"""

from __future__ import annotations

import importlib
import re
import sys
from typing import Any

from .syntax import MAX_LENGTH, MAX_NESTING, Chain, Character, Choice, Condition, Node, Repeat

_parser, _compiler = (
    importlib.import_module(f"re._{name}r" if sys.version_info >= (3, 11) else f"sre_{name}")
    for name in ("parse", "compile")
)

_REFUSED = {
    "ASSERT": "look-around is",
    "ASSERT_NOT": "look-around is",
    "FAILURE": "look-around is",
    "GROUPREF": "back-references are",
    "GROUPREF_EXISTS": "conditionals are",
    "ATOMIC_GROUP": "atomic groups are",
    "POSSESSIVE_REPEAT": "possessive quantifiers are",
}
"""By the parser's name for it, how an error names each thing that is refused."""


def parse_python(text: str, flags: int) -> Node:
    """The tree of an expression, or a ``ValueError`` that says what is wrong with it."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is too long: the limit is {MAX_LENGTH:,} characters")
    try:
        parsed = _parser.parse(text, flags)
        return _Translator().chain(parsed, parsed.state.flags, depth=0)
    except (re.error, OverflowError) as error:
        raise ValueError(str(error)) from None
    except RecursionError:
        raise _too_deep() from None


def _too_deep() -> ValueError:
    return ValueError(f"groups are nested too deep: the limit is {MAX_NESTING}")


class _Translator:
    """Turns the items of Python's parser, each an operation with its argument, into nodes."""

    def __init__(self) -> None:
        # Leaves that are written alike are one object, so that a lexicon resolves each letter once.
        self.leaves: dict[tuple[str, int], Node] = {}

    def chain(self, items: Any, flags: int, depth: int) -> Node:
        """The node for a list of items. ``depth`` counts the groups, repeats and choices around it."""
        if depth > 2 * MAX_NESTING:
            raise _too_deep()
        parts = [self.item(item, flags, depth + 1) for item in items]
        return parts[0] if len(parts) == 1 else Chain(tuple(parts))

    def item(self, item: Any, flags: int, depth: int) -> Node:
        name, argument = item[0].name, item[1]
        if name == "BRANCH":
            return Choice(tuple(self.chain(option, flags, depth) for option in argument[1]))
        if name in ("MAX_REPEAT", "MIN_REPEAT"):  # Lazy or greedy, the same stretches match.
            least, most, body = argument
            return Repeat(self.chain(body, flags, depth), least, None if most == _parser.MAXREPEAT else most)
        if name == "SUBPATTERN":
            _, added, removed, body = argument
            kept = flags & ~_parser.TYPE_FLAGS if added & _parser.TYPE_FLAGS else flags  # ASCII replaces UNICODE.
            return self.chain(body, (kept | added) & ~removed, depth)
        if name not in ("LITERAL", "NOT_LITERAL", "ANY", "IN", "AT"):
            raise ValueError(f"{_REFUSED.get(name, f'{name} is')} not supported; a rule must be a regular expression")
        if (key := (repr(item), flags)) not in self.leaves:
            self.leaves[key] = _leaf(item, flags)
        return self.leaves[key]


def _leaf(item: Any, flags: int) -> Node:
    """The node for an item that reads one character or none."""
    if item[0].name == "LITERAL" and not flags & re.IGNORECASE.value:
        return Character(chr(item[1]))
    alone = _compiler.compile(_parser.SubPattern(_parser.State(), [item]), flags)
    return Condition(alone) if item[0].name == "AT" else Character(alone)
