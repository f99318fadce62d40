"""From the text of a :attr:`Structure.spec`, as pickles and exported programs hold it, back to the structure."""

from __future__ import annotations

import json
from functools import lru_cache

from .._language import PatternSet, TextRules
from .structure import WATCHED, Structure, alive, structure_from_dict
from .text import text_structure_of

_WATCHED_IN_LAST_PATTERN = "watched"
"""The key ``WATCHED`` in the programs that release 0.1 exported, whose last pattern stands in for the watch column."""


def restore_structure(spec: str) -> Structure:
    """The structure with the given :attr:`Structure.spec`, for a caller that will hold it, such as a loaded layer."""
    if (structure := alive.get(spec)) is not None:
        return structure
    data = json.loads(spec)
    if "text" in data:
        whole = text_structure_of(TextRules.from_json(data["text"]))
        return whole.pooled if data["pooled"] else whole
    if _WATCHED_IN_LAST_PATTERN in data:
        data[WATCHED] = data.pop(_WATCHED_IN_LAST_PATTERN)
        data["patterns"].pop()
    return structure_from_dict(PatternSet.from_dict(data), data)


# A program that is loaded without its layer holds only the text, and nothing tells us when it is freed. Rebuilding
# at every call would take up to seconds, so the last few structures that no layer held are kept.
_kept_for_programs = lru_cache(maxsize=8)(restore_structure)


def structure_from_spec(spec: str) -> Structure:
    """The structure with the given :attr:`Structure.spec`, for an operator in a compiled or exported graph."""
    structure = alive.get(spec)
    return _kept_for_programs(spec) if structure is None else structure
