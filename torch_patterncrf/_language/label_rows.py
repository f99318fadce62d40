"""One row of labels as a person writes it down."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

from .words import IGNORE_INDEX, Alphabet, Label, as_python


def encode_row(alphabet: Alphabet, row: str | Iterable[Any], kept: Sequence[Any] | None = None) -> list[int]:
    """The label index at each position of a row. It is -100 where the row has -100 or the position is not kept.

    Args:
        row: Label names, in a list or in a string. Integers are label indices if they come in an array, or if no
            label is itself an integer; otherwise they are names.
        kept: For each position, whether it is kept. By default all are.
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
        is_off = item == IGNORE_INDEX and item not in alphabet
        if isinstance(item, str) or not (by_index or is_off):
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
    """The labels in a string. White space parts them, and names of one character may also touch.

    A name that is no label is returned as it is, for the caller to refuse with its position.
    """
    known = {str(label): label for label in alphabet.labels}
    if text in known:
        return [known[text]]
    if all(len(name) == 1 for name in known):
        return [known.get(char, char) for char in text if char in known or not char.isspace()]
    names: list[str] = []
    for part in text.split():
        if part not in known and set(part) <= known.keys():
            names.extend(part)
        else:
            names.append(part)
    return [known.get(name, name) for name in names]
