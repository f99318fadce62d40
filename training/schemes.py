"""Span schemes: which one a corpus follows, where it breaks it, and the spans that its labels mark."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from torch_patterncrf import END, START, constraints

from .errors import InputError
from .prediction import Span
from .readers.base import Block

_PREFIXES = {"BIO": "BI", "IOB1": "BI", "BIOES": "BIES", "BILOU": "BILU", "BMES": "BMES"}
_OPENING, _CLOSING = ("B", "S", "U"), ("E", "L", "S", "U")


def _fits(label: str, scheme: str) -> bool:
    return label == "O" or (label[0] in _PREFIXES[scheme] and label[1:2] in ("", "-", "_"))


def spans(tags: Iterable[str]) -> list[Span]:
    """The spans marked in any scheme. As in conlleval, an inside label that continues nothing opens a span."""
    found: list[Span] = []
    open_type = None
    for position, tag in enumerate(tags):
        prefix, span_type = tag[0], tag[2:]
        if tag == "O":
            open_type = None
            continue
        start = position if prefix in _OPENING or span_type != open_type else found.pop().start
        found.append(Span(start, position + 1, span_type))
        open_type = None if prefix in _CLOSING else span_type
    return found


def forbidden_pairs(labels: Sequence[str], scheme: str) -> list[Any]:
    return list(constraints.tagging_scheme(labels, scheme))


def first_break(tags: Sequence[str], forbidden: Collection[Any]) -> int | None:
    """Index of the first label that may not follow what precedes it; ``len(tags)`` if the end comes too early."""
    pairs = zip([START, *tags], [*tags, END], strict=True)
    return next((position for position, pair in enumerate(pairs) if pair in forbidden), None)


def _complaints(sentences: Sequence[Block], scheme: str) -> list[InputError]:
    way_out = "correct it, or choose another --scheme (or none)"
    for sentence in sentences:
        for line, tag in zip(sentence.token_lines, sentence.tags, strict=True):
            if not _fits(tag, scheme):
                return [line.error(f"{tag!r} is not a {scheme} label; {way_out}")]
    forbidden = set(forbidden_pairs(sorted({tag for sentence in sentences for tag in sentence.tags}), scheme))
    complaints = []
    for sentence in sentences:
        tags, position = sentence.tags, first_break(sentence.tags, forbidden)
        if position is None:
            continue
        if position == len(tags):
            position, cause = position - 1, "end a sentence"
        else:
            cause = f"follow {tags[position - 1]!r}" if position else "start a sentence"
        line = sentence.token_lines[position]
        where = f"{tags[position]!r} on {sentence.tokens[position]!r}"
        complaints.append(line.error(f"{where} cannot {cause} in {scheme}; {way_out}"))
    return complaints


def check_scheme(sentences: Sequence[Block], scheme: str | None) -> None:
    """Raise for the first gold label that breaks the scheme."""
    if scheme is not None and (complaints := _complaints(sentences, scheme)):
        raise complaints[0]


def choose_scheme(sentences: Sequence[Block], asked: str) -> str | None:
    """The scheme asked for or, for ``auto``, the one that the labels are written in and break least often."""
    if asked != "auto":
        return None if asked == "none" else asked
    tags = [tag for sentence in sentences for tag in sentence.tags]
    labels = set(tags)
    candidates = [scheme for scheme in _PREFIXES if all(_fits(label, scheme) for label in labels)]
    if all(len(label) == 1 for label in labels):
        # Bare letters are more often classes (E for strand, S for bend) than a scheme, unless they spell one out.
        candidates = [scheme for scheme in candidates if labels - {"O"} == set(_PREFIXES[scheme])]
    elif not candidates:
        # A few mistyped labels must be reported, not turn the scheme off.
        typed = [tag for tag in tags if tag != "O"]
        share = {scheme: sum(_fits(tag, scheme) for tag in typed) / len(typed) for scheme in _PREFIXES}
        best = max(share, key=share.__getitem__)
        return best if share[best] > 0.5 else None
    return min(candidates, key=lambda scheme: len(_complaints(sentences, scheme)), default=None)
