"""The expression for a whole run of some labels, with the label or the end of the row on each side.

A score for every length takes thousands of these, which differ only in their counts. So they are read without the
parser, and can be counted before any is compiled.
"""

from __future__ import annotations

import functools
import re
from typing import Any, NamedTuple

from .syntax import Chain, Node, Repeat, parse

_TEXT = re.compile(r"\(\^\|\[\^(.+?)\]\) \[\1\]\{([0-9]+),([0-9]*)\} \(\[\^\1\]\|\$\)", re.DOTALL)


class Run(NamedTuple):
    """A run of ``shortest`` to ``longest`` labels. ``inside`` lists them as they stand between ``[`` and ``]``."""

    inside: str
    shortest: int
    longest: int | None


def run_text(inside: str, shortest: int, longest: int | None) -> str:
    """The text of the expression for a :class:`Run`."""
    return f"(^|[^{inside}]) [{inside}]{{{shortest},{longest or ''}}} ([^{inside}]|$)"


def as_run(text: str) -> Run | None:
    """The run for which :func:`run_text` writes this text, if there is one."""
    match = _TEXT.fullmatch(text)
    return Run(match[1], int(match[2]), int(match[3]) if match[3] else None) if match else None


def run_tree(text: str) -> Node:
    """The tree of any expression. That of a run shares its atoms with the other runs of the same labels."""
    if (run := as_run(text)) is None:
        return parse(text)
    before, repeat, after = _parts(run.inside)
    return Chain((before, Repeat(repeat.body, run.shortest, run.longest), after))


@functools.lru_cache(maxsize=1)
def _parts(inside: str) -> Any:
    # The offsets after the counts are not those of every run, but an error shows only a name's first occurrence.
    return parse(run_text(inside, 1, 1))[0]  # type: ignore[index]
