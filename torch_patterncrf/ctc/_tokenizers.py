"""The vocabulary and the blank of a transformers tokenizer. That library is not imported."""

from __future__ import annotations

from typing import Any

from .._language import check_count
from .._runtime import warn_user

_BLANK_NAMES = "<blank>", "<blk>", "<ctc_blank>"


def vocabulary_of(tokenizer: Any, num_labels: int | None, blank: int | None) -> tuple[list[str], int]:
    """What each label spells, and the index of the blank.

    The tokenizer itself is asked what it writes for each label between two letters. That covers word delimiters, the
    marks of word pieces, lower case, the spaces between phonemes, and special tokens, whatever its class is.
    """
    config = getattr(getattr(tokenizer, "model", None), "config", None)  # A pipeline's model knows its blank.
    tokenizer = getattr(tokenizer, "tokenizer", tokenizer)  # A processor or a pipeline holds one.
    if not (hasattr(tokenizer, "decode") and hasattr(tokenizer, "get_vocab")):
        raise TypeError(f"expected a tokenizer of transformers, got {type(tokenizer).__name__}")
    indices = tokenizer.get_vocab()

    def text(*labels: int, merged: bool = False) -> str:
        return str(tokenizer.decode(list(labels), group_tokens=merged, clean_up_tokenization_spaces=False))

    special = {*tokenizer.all_special_ids, blank}
    letters = (label for name, label in sorted(indices.items()) if name.isalnum() and label not in special)
    if (letter := next((label for label in letters if text(label).isalnum()), None)) is None:
        raise ValueError("this tokenizer has no token of letters or digits; give TextCRF its vocabulary as a list")
    if blank is None:
        if text(letter, letter, merged=True) != text(letter):
            raise ValueError(
                f"{type(tokenizer).__name__} does not merge repeats, so it is not the tokenizer of a CTC model. If "
                "your model was trained with CTC all the same, pass blank="
            )
        blank = getattr(config, "blank_token_id", getattr(config, "pad_token_id", None))
        blank = _blank_of(tokenizer, indices) if blank is None else blank
    blank = check_count("blank", blank, -(2**63))
    count = max(*indices.values(), blank) + 1 if num_labels is None else check_count("num_labels", num_labels, 1)

    before, after = text(letter), text(letter, letter)[len(text(letter)) :]
    pieces = [text(letter, label, letter).removeprefix(before).removesuffix(after) for label in range(count)]
    if broken := sum("\ufffd" in piece for piece in pieces):
        warn_user(
            f"{broken:,} labels are single bytes of a character. They spell U+FFFD here, and are not put together"
        )
    if -count <= blank < count:
        pieces[blank] = ""
    return pieces, blank


def _blank_of(tokenizer: Any, indices: dict[str, int]) -> int:
    """The models of transformers train with the padding token as the blank, but for those that came from fairseq2."""
    if named := [indices[name] for name in _BLANK_NAMES if name in indices]:
        if tokenizer.pad_token_id not in (None, named[0]):
            warn_user(f"label {named[0]} is taken for the blank, and not the padding token; pass blank= to be sure")
        return named[0]
    if (tokenizer.bos_token_id, tokenizer.pad_token_id) == (0, 1) and not hasattr(tokenizer, "word_delimiter_token"):
        return 0  # As in Omnilingual ASR.
    if tokenizer.pad_token_id is None:
        raise ValueError("this tokenizer has no padding token to take for the blank; pass blank=")
    return int(tokenizer.pad_token_id)
