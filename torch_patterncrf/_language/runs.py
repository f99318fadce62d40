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
_TOO_LONG = re.compile(r"\[(.+)\]\{([2-9]|[1-9][0-9]+)\}", re.DOTALL)
_MEMBER = re.compile(r"<((?:\\.|[^\\.^$*+?{}\[\]|()<>\s])+)>|([^\W_])", re.DOTALL)
"""One label between ``[`` and ``]``, as ``literal`` writes it."""
_MEMBERS = re.compile(f"(?:{_MEMBER.pattern})+", re.DOTALL)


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


def describe_run(text: str, forbidden: bool = False) -> str | None:
    """Words for an expression that a helper for run lengths wrote, such as "run of a shorter than 3", or ``None``.

    They come from the text alone, so they outlast saving. A user may well write ``[a]{4}`` too, so that counts as a
    run only where it is ``forbidden``.
    """
    too_long = _TOO_LONG.fullmatch(text) if forbidden else None
    run = Run(too_long[1], int(too_long[2]), None) if too_long else as_run(text)
    if run is None or not _MEMBERS.fullmatch(run.inside):
        return None
    names = [re.sub(r"\\(.)", r"\1", name, flags=re.DOTALL) or letter for name, letter in _MEMBER.findall(run.inside)]
    if too_long:
        length = f"longer than {run.shortest - 1}"
    elif run.longest is None:
        length = f"of length {run.shortest} or more"
    elif run.shortest == 1:
        length = f"shorter than {run.longest + 1}"
    else:
        length = f"of length {run.shortest}" + f" to {run.longest}" * (run.longest > run.shortest)
    return f"run of {' or '.join(names)} {length}"
