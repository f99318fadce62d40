"""What label names such as ``B-PER`` say: the scheme that they follow, and the spans that they mark."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from .. import PatternCRF, PatternSet, constraints

# The prefixes that a scheme must show, and the one inside a span, which a small label set may lack.
_SCHEMES = {"BIO": ("B", "I"), "BIOES": ("BES", "I"), "BILOU": ("BLU", "I"), "BMES": ("BES", "M")}
_OPENING, _CLOSING = ("B", "S", "U"), ("E", "L", "S", "U")


def label_names(crf: PatternCRF) -> list[str]:
    return [str(label) for label in crf.patterns.labels]


def label_maps(crf: PatternCRF) -> dict[str, Any]:
    """The layer's labels as a configuration has them."""
    names = dict(enumerate(label_names(crf)))
    return {"id2label": names, "label2id": {name: index for index, name in names.items()}}


def label_parts(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Each label's prefix and type. A label outside any scheme has no prefix, and is its own type."""
    # Bare letters are more often classes (E for strand, S for bend) than prefixes, unless they spell a scheme out.
    if any(set(labels) - {"O"} == {*shown, inside} for shown, inside in _SCHEMES.values()):
        return [("", label) if label == "O" else (label, "") for label in labels]
    return [(label[0], label[2:]) if re.match("[BIMESLU][-_].", label) else ("", label) for label in labels]


def default_layer(labels: Sequence[str]) -> PatternCRF:
    """A linear chain that forbids what the labels' scheme rules out, if their names show one."""
    patterns = PatternSet.linear_chain(labels)
    parts = dict(zip(labels, label_parts(list(map(str, labels))), strict=True))
    inside = {label: part for label, part in parts.items() if part[0]}
    prefixes = {prefix for prefix, _ in inside.values()}
    scheme = next((name for name, (shown, mid) in _SCHEMES.items() if prefixes - {mid} == set(shown)), None)
    # An I-PER without a B-PER could never occur, so such labels are IOB1 or follow no scheme.
    if scheme is None or any(p not in _OPENING and ("B", kind) not in inside.values() for p, kind in inside.values()):
        return PatternCRF(patterns)
    outside = [label for label in labels if label not in inside]
    return PatternCRF(patterns, forbidden=constraints.tagging_scheme(labels, scheme, outside=outside))


def spans(parts: Sequence[tuple[str, str]]) -> list[tuple[int, int, str]]:
    """Start, stop and type of each span, as conlleval reads them. A run of a label without a prefix is one span."""
    found: list[tuple[int, int, str]] = []
    open_span = None
    for position, (prefix, kind) in enumerate(parts):
        continues = prefix not in _OPENING and open_span == (bool(prefix), kind)
        found.append((found.pop()[0] if continues else position, position + 1, kind))
        open_span = None if prefix in _CLOSING else (bool(prefix), kind)
    return found
