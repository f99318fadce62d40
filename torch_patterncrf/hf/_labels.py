"""Reads label names such as ``B-PER``: the tagging scheme that they follow, and the spans that they mark."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from .. import PatternCRF, PatternSet, constraints

_SCHEMES = constraints.SCHEME_PREFIXES
_PREFIXES = {prefix for prefixes in _SCHEMES.values() for prefix in prefixes}
_OPENING = {prefix for first, _, _, only in _SCHEMES.values() for prefix in (first, only)}
_CLOSING = {prefix for _, inner, last, only in _SCHEMES.values() if last != inner for prefix in (last, only)}


def label_names(crf: PatternCRF) -> list[str]:
    """Return the layer's labels as strings."""
    return [str(label) for label in crf.patterns.labels]


def label_maps(crf: PatternCRF) -> dict[str, Any]:
    """Return ``id2label`` and ``label2id`` for the layer's labels, as keywords for a configuration."""
    names = dict(enumerate(label_names(crf)))
    return {"id2label": names, "label2id": {name: index for index, name in names.items()}}


def label_parts(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Split each label into its prefix and its type, such as ``("B", "PER")``.

    A label outside any scheme has the empty prefix, and is its own type.
    """
    # Bare letters are more often classes (E for strand, S for bend) than prefixes, unless they spell a scheme out.
    if any(set(labels) - {"O"} == set(prefixes) for prefixes in _SCHEMES.values()):
        return [("", label) if label == "O" else (label, "") for label in labels]
    prefixed = re.compile(f"[{''.join(_PREFIXES)}][-_].")
    return [(label[0], label[2:]) if prefixed.match(label) else ("", label) for label in labels]


def default_layer(labels: Sequence[str]) -> PatternCRF:
    """Return a linear chain over the labels. If their names show a tagging scheme, it forbids what that rules out."""
    patterns = PatternSet.linear_chain(labels)
    parts = dict(zip(labels, label_parts(list(map(str, labels))), strict=True))
    inside = {label: part for label, part in parts.items() if part[0]}
    prefixes = {prefix for prefix, _ in inside.values()}
    # A small set of labels may lack the inner prefix. Names cannot tell IOB1 from BIO, which comes first.
    scheme = next((name for name, own in _SCHEMES.items() if prefixes | {own[1]} == set(own)), None)
    # Under the scheme, an I-PER without a B-PER could never occur. Such labels are IOB1, or follow no scheme.
    unopened = any(prefix not in _OPENING and ("B", kind) not in inside.values() for prefix, kind in inside.values())
    if scheme is None or unopened:
        return PatternCRF(patterns)
    outside = [label for label in labels if label not in inside]
    return PatternCRF(patterns, forbidden=constraints.tagging_scheme(labels, scheme, outside=outside))


def spans(parts: Sequence[tuple[str, str]]) -> list[tuple[int, int, str]]:
    """Return the start, stop and type of each span in a labelling, as the conlleval script reads them.

    Args:
        parts: The prefix and the type of each word's label. Consecutive words that have the same label without a
            prefix, such as ``O``, form one span.
    """
    found: list[tuple[int, int, str]] = []
    open_span = None
    for position, (prefix, kind) in enumerate(parts):
        start = position
        if prefix not in _OPENING and open_span == (bool(prefix), kind):
            start, _, _ = found.pop()
        found.append((start, position + 1, kind))
        open_span = None if prefix in _CLOSING else (bool(prefix), kind)
    return found
