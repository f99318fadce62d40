"""Regular expressions over labels, and what they have in common with those over text."""

from __future__ import annotations

from .runs import describe_run, run_text, run_tree
from .syntax import Node, matches_empty, parse


class Expression:
    """A regular expression as it was written, with its syntax tree. It can own a column, as a word can."""

    __slots__ = ("__weakref__", "_text", "_tree")

    def __init__(self, text: str, tree: Node | None) -> None:
        self._text, self._tree = text, tree

    @property
    def text(self) -> str:
        """The expression as it was written."""
        return self._text


def tree_of(expression: Expression) -> Node:
    """The syntax tree. It is no attribute, because those of a ``Regex`` are public."""
    if (tree := expression._tree) is None:  # noqa: SLF001  Only run_expression leaves it out.
        tree = expression._tree = run_tree(expression.text)  # noqa: SLF001
    return tree


def refuse_empty(expression: Expression, role: str) -> None:
    """Raise if the expression can match without reading a label. ``role`` is "scored" or "forbidden"."""
    if matches_empty(tree_of(expression)):
        raise ValueError(f"the {role} {expression!r:.200} matches the empty stretch; it must need a label")


class Regex(Expression):
    """A regular expression over labels, such as ``Regex("[^H]H{15,30}[^H]")`` or ``Regex("<B-PER> <I-.*>*")``.

    The syntax is the regular part of Python's ``re``, and white space is ignored. A character is the label of that
    name. ``<name>`` is any label or, if none has that name, all whose names match it in full as a Python expression.
    ``^`` and ``$`` are the two ends of the row. Expressions are equal if their texts are.

    Raises:
        ValueError: If the syntax is wrong. The labels are checked where the expression is used.
    """

    __slots__ = ()

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise TypeError(f"a Regex is made from a string, got {type(text).__name__}")
        super().__init__(str(text), parse(text))

    def __eq__(self, other: object) -> bool:
        return self._text == other._text if isinstance(other, Regex) else NotImplemented

    def __hash__(self) -> int:
        return hash((Regex, self._text))

    def __repr__(self) -> str:
        return f"<{run}>" if (run := describe_run(self._text)) else f"Regex({self._text!r})"


def run_expression(inside: str, shortest: int, longest: int | None) -> Regex:
    """The expression for a whole run of the labels ``inside``. Its tree is made when it is first needed.

    A helper may write a million of these for a set that is then refused for its size, without reading any.
    """
    regex = Regex.__new__(Regex)
    Expression.__init__(regex, run_text(inside, shortest, longest), None)
    return regex
