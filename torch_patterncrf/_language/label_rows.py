"""One row of labels as a person writes it down."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

from .words import IGNORE_INDEX, Alphabet, Label, as_python


def encode_row(alphabet: Alphabet, row: str | Iterable[Any], kept: Sequence[Any] | None = None) -> list[int]:
    """Label indices, and -100 where it was given or a position is not ``kept``.

    Args:
        row: Names, in a list or a string; or indices, in an array or, if no label is an integer, in a list.
    """
    items = _split(alphabet, row) if isinstance(row, str) else as_python(row)
    if isinstance(items, Set | Mapping) or not isinstance(items, Iterable):
        raise TypeError(f"expected a row of labels as a list, a string or a tensor, got {row!r:.80}")
    by_index = hasattr(row, "tolist") or all(isinstance(label, str) for label in alphabet.labels)
    items, indices = list(map(as_python, items)), []
    if kept is not None and len(kept) != len(items):
        raise ValueError(f"mask has {len(kept)} positions; expected {len(items)}, as the labels have")
    for position, item in enumerate(items):
        if kept is not None and not kept[position]:
            indices.append(IGNORE_INDEX)
            continue
        if type(item) is not int and not isinstance(item, str):
            raise TypeError(f"expected one row, with a label or its index at position {position}, got {item!r:.80}")
        if isinstance(item, str) or not (by_index or (item == IGNORE_INDEX and item not in alphabet)):
            try:
                item = alphabet.symbol(item)
            except ValueError as error:
                raise ValueError(f"at position {position}: {error}") from None
        elif item != IGNORE_INDEX and not 0 <= item < len(alphabet.labels):
            raise ValueError(
                f"tag {item} at position {position} is out of range; expected 0 to {len(alphabet.labels) - 1}, "
                f"or {IGNORE_INDEX} for a position that is off"
            )
        indices.append(item)
    return indices


def _split(alphabet: Alphabet, text: str) -> list[Label]:
    """Names between white space, where one-character names may also touch."""
    known = {str(label): label for label in alphabet.labels}
    if text in known:
        return [known[text]]
    if all(len(name) == 1 for name in known):
        return [known.get(char, char) for char in text if char in known or not char.isspace()]
    parts = (part if part not in known and set(part) <= known.keys() else [part] for part in text.split())
    return [known.get(name, name) for part in parts for name in part]
