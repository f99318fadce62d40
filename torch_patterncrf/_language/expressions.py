"""Regular expressions over labels."""

from __future__ import annotations

from typing import Any

from .runs import run_text, run_tree
from .syntax import matches_empty, parse


class Regex:
    """A regular expression over labels, such as ``Regex("[^H]H{15,30}[^H]")`` or ``Regex("<B-PER> <I-.*>*")``.

    The syntax is the regular part of Python's ``re``, and white space is ignored. A character is the label of that
    name. ``<name>`` is any label or, if none has that name, all whose names match it in full as a Python expression.
    ``^`` and ``$`` are the two ends of the row. Expressions are equal if their texts are.

    Raises:
        ValueError: If the syntax is wrong. The labels are checked where the expression is used.
    """

    __slots__ = ("__weakref__", "_text", "_tree")

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise TypeError(f"a Regex is made from a string, got {type(text).__name__}")
        self._text, self._tree = str(text), parse(text)

    @property
    def text(self) -> str:
        """The expression as it was written."""
        return self._text

    def __getattr__(self, name: str) -> Any:
        if name != "_tree":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._tree = run_tree(self._text)  # Only run_expression leaves the tree out.
        return self._tree

    def _to_json(self) -> dict[str, Any]:
        return {"regex": self._text}

    def _refuse_empty(self, role: str) -> None:
        """Raise if the expression can match without reading a label. ``role`` is "scored" or "forbidden"."""
        if matches_empty(self._tree):
            raise ValueError(f"the {role} {self!r:.200} matches the empty stretch; it must need a label")

    def __eq__(self, other: object) -> bool:
        return self._text == other._text if isinstance(other, Regex) else NotImplemented

    def __hash__(self) -> int:
        return hash((Regex, self._text))

    def __repr__(self) -> str:
        return f"Regex({self._text!r})"


def run_expression(inside: str, shortest: int, longest: int | None) -> Regex:
    """The expression for a whole run of the labels ``inside``. Its tree is made when it is first needed.

    A helper may write a million of these for a set that is then refused for its size, without reading any.
    """
    regex = Regex.__new__(Regex)
    regex._text = run_text(inside, shortest, longest)
    return regex
