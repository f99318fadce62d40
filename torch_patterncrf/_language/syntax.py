"""The syntax tree of an expression over labels, and its parser. Nothing here knows which labels exist."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from .words import END, START, Anchor

MAX_LENGTH = 500_000
MAX_NESTING = 100
_MAX_DIGITS = 18


class Name(NamedTuple):
    """One character, or what stands between ``<`` and ``>``."""

    text: str
    bracketed: bool
    position: int


class Range(NamedTuple):
    """The one-character labels from ``first`` to ``last``."""

    first: str
    last: str
    position: int


class Atom(NamedTuple):
    """One label among the members or, if negated, among all others."""

    members: tuple[Name | Range, ...]
    negated: bool


class Chain(NamedTuple):
    """The parts, one after the other."""

    parts: tuple[Node, ...]


class Choice(NamedTuple):
    """Any one of the options."""

    options: tuple[Node, ...]


class Repeat(NamedTuple):
    """The body from ``least`` to ``most`` times, where ``None`` is no bound."""

    body: Node
    least: int
    most: int | None


Node: TypeAlias = Atom | Anchor | Chain | Choice | Repeat

ANY = Atom((), negated=True)
_SYMBOLS: dict[str, Node] = {".": ANY, "^": START, "$": END}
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


def error_at(text: str, position: int, problem: str) -> ValueError:
    """An error that shows the expression around ``position``, with a caret under it."""
    first, stop = max(position - 60, 0), position + 40
    before = "..." * (first > 0) + text[first:position]
    shown = re.sub(r"\s", " ", before + text[position:stop]) + "..." * (stop < len(text))
    return ValueError(f"{problem}; at position {position} of the expression\n    {shown}\n    {' ' * len(before)}^")


def parse(text: str) -> Node:
    """The tree of an expression, or a ``ValueError`` that points at its first fault."""
    if len(text) > MAX_LENGTH:
        raise error_at(text, MAX_LENGTH, f"too long: the limit is {MAX_LENGTH:,} characters")
    parser = _Parser(text)
    tree = parser.choice(depth=0)
    if parser.peek():
        raise error_at(text, parser.position, "unbalanced ')'")
    return tree


def matches_empty(node: Node) -> bool:
    """Whether it matches the empty row."""
    if isinstance(node, Chain | Choice):
        return all(map(matches_empty, node.parts)) if isinstance(node, Chain) else any(map(matches_empty, node.options))
    return not node.least or matches_empty(node.body) if isinstance(node, Repeat) else isinstance(node, Anchor)


def atoms(node: Node) -> Iterator[Atom]:
    """From left to right."""
    if isinstance(node, Atom):
        yield node
    elif not isinstance(node, Anchor):
        for part in [node.body] if isinstance(node, Repeat) else node[0]:
            yield from atoms(part)


class _Parser:
    """Recursive descent. Each method reads what it is named for, from ``position`` on."""

    def __init__(self, text: str) -> None:
        self.text, self.position = text, 0
        # Atoms that are written alike are one object, so that a lexicon resolves each letter once.
        self.atoms: dict[str, Atom] = {}

    def peek(self) -> str:
        """Skip white space, and give the next character: none at the end."""
        while (character := self.text[self.position : self.position + 1]).isspace():
            self.position += 1
        return character

    def take(self, character: str) -> bool:
        found = self.peek() == character
        self.position += found
        return found

    def choice(self, depth: int) -> Node:
        options = [self.chain(depth)]
        while self.take("|"):
            options.append(self.chain(depth))
        return options[0] if len(options) == 1 else Choice(tuple(options))

    def chain(self, depth: int) -> Node:
        parts: list[Node] = []
        repeatable = False
        while (character := self.peek()) not in ("", "|", ")"):
            if character in "*+?{":
                if not repeatable:
                    raise error_at(self.text, self.position, f"{character!r} must follow a label or a group")
                parts[-1] = Repeat(parts[-1], *self.quantifier())
            elif character in _SYMBOLS:
                parts.append(_SYMBOLS[character])
                self.position += 1
            else:
                parts.append(self.group(depth + 1) if character == "(" else self.atom())
            repeatable = character not in "*+?{^$"
        return parts[0] if len(parts) == 1 else Chain(tuple(parts))

    def quantifier(self) -> tuple[int, int | None]:
        bounds = _QUANTIFIERS.get(self.peek())
        if bounds:
            self.position += 1
        else:
            bounds = self.counts()
        if self.peek() == "+":
            raise error_at(self.text, self.position, "possessive quantifiers are not supported")
        self.take("?")  # Lazy or greedy, the same stretches match.
        return bounds

    def counts(self) -> tuple[int, int | None]:
        start = self.position
        if not (match := _COUNTS.match(self.text, start)):
            raise error_at(self.text, start, r"expected {m}, {m,} or {m,n}; the label '{' is written \{")
        low, comma, high = match.groups("")
        if max(len(low), len(high)) > _MAX_DIGITS:
            raise error_at(self.text, start, "the count is too large")
        least = int(low or 0)
        if high and int(high) < least:
            raise error_at(self.text, start, "the least count is greater than the most")
        self.position = match.end()
        return least, int(high) if high else None if comma else least

    def group(self, depth: int) -> Node:
        start = self.position
        if depth > MAX_NESTING:
            raise error_at(self.text, start, f"groups are nested too deep: the limit is {MAX_NESTING}")
        self.position += 1
        if self.take("?") and not self.take(":"):
            known = (name for name, marks in _EXTENSIONS.items() if self.text.startswith(marks, self.position))
            raise error_at(self.text, start, f"{next(known, 'this kind of group is')} not supported")
        inside = self.choice(depth)
        if not self.take(")"):
            raise error_at(self.text, start, "'(' is never closed")
        return inside

    def atom(self) -> Atom:
        start = self.position
        atom = self.label_set() if self.text[start] == "[" else Atom((self.name(),), negated=False)
        return self.atoms.setdefault(self.text[start : self.position], atom)

    def label_set(self) -> Atom:
        start = self.position
        self.position += 1
        negated = self.take("^")
        members: list[Name | Range] = []
        while not (members and self.take("]")):  # As in re, a first ']' is a label.
            if not self.peek():
                raise error_at(self.text, start, "'[' is never closed")
            first = self.name()
            if not self.take("-"):
                members.append(first)
            elif self.peek() in ("]", ""):
                members += [first, Name("-", False, self.text.rindex("-", 0, self.position))]
            else:
                last = self.name()
                if len(first.text) != 1 or len(last.text) != 1 or first.text > last.text:
                    raise error_at(self.text, first.position, "a range must run from one character up to another")
                members.append(Range(first.text, last.text, first.position))
        return Atom(tuple(members), negated)

    def name(self) -> Name:
        start, character = self.position, self.text[self.position]
        if character == "<":
            if not (match := _BRACKETED.match(self.text, start)):
                raise error_at(self.text, start, r"'<' is never closed; the label '<' is written \<")
            self.position = match.end()
            return Name(match[1], True, start)
        if character == "\\":
            self.position += 1
            character = self.text[self.position : self.position + 1]
            if not character:
                raise error_at(self.text, start, "the backslash has nothing to escape")
            if character in "123456789":
                raise error_at(self.text, start, "back-references are not supported")
            if character.isascii() and character.isalnum():
                raise error_at(self.text, start, f"the escape \\{character} is not supported outside <...>")
        self.position += 1
        return Name(character, False, start)
