"""The syntax tree of an expression over labels, and its parser. Nothing here knows which labels exist.

An *offset* is the index of a character in the expression's text. The tree keeps some for the sake of errors.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from .words import END, START, Anchor

MAX_LENGTH = 500_000
MAX_NESTING = 100
_MAX_DIGITS = 18


class Name(NamedTuple):
    """A label as an expression writes it: one character or, if ``bracketed``, what stands between ``<`` and ``>``."""

    text: str
    bracketed: bool
    offset: int


class Range(NamedTuple):
    """The one-character labels from ``first`` to ``last``."""

    first: str
    last: str
    offset: int


class Atom(NamedTuple):
    """Matches one label that a member names or, if ``negated``, one label that no member names."""

    members: tuple[Name | Range, ...]
    negated: bool


class Character(NamedTuple):
    """In a rule over text, it matches one character: the given one, or any that the compiled expression matches."""

    test: str | re.Pattern[str]


class Condition(NamedTuple):
    """In a rule over text, it reads nothing, and holds where the compiled expression matches, such as ``\\b``."""

    test: re.Pattern[str]


class Chain(NamedTuple):
    """Matches its parts, one after the other."""

    parts: tuple[Node, ...]


class Choice(NamedTuple):
    """Matches any one of its options."""

    options: tuple[Node, ...]


class Repeat(NamedTuple):
    """Matches its body from ``least`` to ``most`` times. If ``most`` is ``None``, there is no upper bound."""

    body: Node
    least: int
    most: int | None


Node: TypeAlias = Atom | Anchor | Character | Condition | Chain | Choice | Repeat

_SYMBOLS: dict[str, Node] = {".": Atom((), negated=True), "^": START, "$": END}
_QUANTIFIERS = {"*": (0, None), "+": (1, None), "?": (0, 1)}
_COUNTS = re.compile(r"\{\s*(?=[0-9,])([0-9]*)\s*(?:(,)\s*(?:([0-9]+)\s*)?)?\}")
_BRACKETED = re.compile(r"<(<[^<>\\]*>|(?:[^>\\]|\\.)*)>", re.DOTALL)
_EXTENSIONS = {
    "look-around is": ("=", "!", "<=", "<!"),
    "back-references are": ("P=",),
    "named groups are": ("P<", "<"),
    "atomic groups are": (">",),
    "conditions are": ("(",),
    "comments are": ("#",),
    "flags are": tuple("aiLmsux-"),
}
"""The groups of Python's ``re`` that are refused: how the error names each kind, and what follows its ``(?``."""


def error_at(text: str, offset: int, problem: str) -> ValueError:
    """An error that shows the expression around ``offset``, with a caret under it."""
    first, stop = max(offset - 60, 0), offset + 40
    before = "..." * (first > 0) + text[first:offset]
    shown = re.sub(r"\s", " ", before + text[offset:stop]) + "..." * (stop < len(text))
    return ValueError(f"{problem}; at position {offset} of the expression\n    {shown}\n    {' ' * len(before)}^")


def parse(text: str) -> Node:
    """The tree of an expression, or a ``ValueError`` that points at its first fault."""
    if len(text) > MAX_LENGTH:
        raise error_at(text, MAX_LENGTH, f"too long: the limit is {MAX_LENGTH:,} characters")
    parser = _Parser(text)
    tree = parser.choice(depth=0)
    if parser.peek():
        raise error_at(text, parser.offset, "unbalanced ')'")
    return tree


def matches_empty(node: Node) -> bool:
    """Whether an expression matches the row of no labels."""
    if isinstance(node, Chain):
        return all(map(matches_empty, node.parts))
    if isinstance(node, Choice):
        return any(map(matches_empty, node.options))
    if isinstance(node, Repeat):
        return node.least == 0 or matches_empty(node.body)
    return isinstance(node, Anchor | Condition)


def leaves(node: Node) -> Iterator[Node]:
    """The nodes of an expression that hold no others, from left to right."""
    if isinstance(node, Repeat):
        yield from leaves(node.body)
    elif isinstance(node, Chain | Choice):
        for part in node[0]:
            yield from leaves(part)
    else:
        yield node


class _Parser:
    """A parser by recursive descent. Each method reads what it is named for at ``offset``, and moves past it."""

    def __init__(self, text: str) -> None:
        self.text, self.offset = text, 0
        # Atoms that are written alike are one object, so that a lexicon resolves each letter once.
        self.atoms: dict[str, Atom] = {}

    def peek(self) -> str:
        """Skip white space, and return the next character without taking it. At the end that is the empty string."""
        while (character := self.text[self.offset : self.offset + 1]).isspace():
            self.offset += 1
        return character

    def take(self, character: str) -> bool:
        """Move past the next character if it is the given one, and say whether it was."""
        found = self.peek() == character
        self.offset += found
        return found

    def choice(self, depth: int) -> Node:
        """Read options that ``|`` parts. ``depth`` is the number of groups that are open."""
        options = [self.chain(depth)]
        while self.take("|"):
            options.append(self.chain(depth))
        return options[0] if len(options) == 1 else Choice(tuple(options))

    def chain(self, depth: int) -> Node:
        """Read atoms, anchors and groups with their quantifiers, up to a ``|``, a ``)`` or the end."""
        parts: list[Node] = []
        repeatable = False
        while (character := self.peek()) not in ("", "|", ")"):
            if character in "*+?{":
                if not repeatable:
                    raise error_at(self.text, self.offset, f"{character!r} must follow a label or a group")
                parts[-1] = Repeat(parts[-1], *self.quantifier())
            elif character in _SYMBOLS:
                parts.append(_SYMBOLS[character])
                self.offset += 1
            else:
                parts.append(self.group(depth + 1) if character == "(" else self.atom())
            repeatable = character not in "*+?{^$"
        return parts[0] if len(parts) == 1 else Chain(tuple(parts))

    def quantifier(self) -> tuple[int, int | None]:
        """Read ``*``, ``+``, ``?`` or counts in braces, as the least and the most repetitions."""
        bounds = _QUANTIFIERS.get(self.peek())
        if bounds:
            self.offset += 1
        else:
            bounds = self.counts()
        if self.peek() == "+":
            raise error_at(self.text, self.offset, "possessive quantifiers are not supported")
        self.take("?")  # Lazy or greedy, the same stretches match.
        return bounds

    def counts(self) -> tuple[int, int | None]:
        """Read ``{m}``, ``{m,}``, ``{,n}`` or ``{m,n}``, as the least and the most repetitions."""
        start = self.offset
        if not (match := _COUNTS.match(self.text, start)):
            raise error_at(self.text, start, r"expected {m}, {m,} or {m,n}; the label '{' is written \{")
        low, comma, high = match.groups("")
        if max(len(low), len(high)) > _MAX_DIGITS:
            raise error_at(self.text, start, "the count is too large")
        least = int(low or 0)
        if high and int(high) < least:
            raise error_at(self.text, start, "the least count is greater than the most")
        self.offset = match.end()
        if not comma:
            return least, least
        return least, int(high) if high else None

    def group(self, depth: int) -> Node:
        """Read ``(...)`` or ``(?:...)``, which mean the same."""
        start = self.offset
        if depth > MAX_NESTING:
            raise error_at(self.text, start, f"groups are nested too deep: the limit is {MAX_NESTING}")
        self.offset += 1
        if self.take("?") and not self.take(":"):
            known = (name for name, marks in _EXTENSIONS.items() if self.text.startswith(marks, self.offset))
            raise error_at(self.text, start, f"{next(known, 'this kind of group is')} not supported")
        inside = self.choice(depth)
        if not self.take(")"):
            raise error_at(self.text, start, "'(' is never closed")
        return inside

    def atom(self) -> Atom:
        start = self.offset
        atom = self.label_set() if self.text[start] == "[" else Atom((self.name(),), negated=False)
        return self.atoms.setdefault(self.text[start : self.offset], atom)

    def label_set(self) -> Atom:
        """Read ``[...]`` or ``[^...]``."""
        start = self.offset
        self.offset += 1
        negated = self.take("^")
        members: list[Name | Range] = []
        while not (members and self.take("]")):  # As in re, a first ']' is a label.
            if not self.peek():
                raise error_at(self.text, start, "'[' is never closed")
            first = self.name()
            if not self.take("-"):
                members.append(first)
            elif self.peek() in ("]", ""):
                members += [first, Name("-", False, self.text.rindex("-", 0, self.offset))]
            else:
                last = self.name()
                if len(first.text) != 1 or len(last.text) != 1 or first.text > last.text:
                    raise error_at(self.text, first.offset, "a range must run from one character up to another")
                members.append(Range(first.text, last.text, first.offset))
        return Atom(tuple(members), negated)

    def name(self) -> Name:
        """Read a ``<name>``, an escaped character or a plain one."""
        start, character = self.offset, self.text[self.offset]
        if character == "<":
            if not (match := _BRACKETED.match(self.text, start)):
                raise error_at(self.text, start, r"'<' is never closed; the label '<' is written \<")
            self.offset = match.end()
            return Name(match[1], True, start)
        if character == "\\":
            self.offset += 1
            character = self.text[self.offset : self.offset + 1]
            if not character:
                raise error_at(self.text, start, "the backslash has nothing to escape")
            if character in "123456789":
                raise error_at(self.text, start, "back-references are not supported")
            if character.isascii() and character.isalnum():
                raise error_at(self.text, start, f"the escape \\{character} is not supported outside <...>")
        self.offset += 1
        return Name(character, False, start)
