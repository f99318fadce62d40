"""Cuts words into an encoder's pieces, and finds the first piece of each word, at which the word is read."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tokenizers import Tokenizer, normalizers, pre_tokenizers
from transformers import AutoTokenizer, BatchEncoding, PreTrainedTokenizerFast

OFF = -100
"""The label of a piece at which no word is read."""
_USUAL_LENGTH = 512
"""The most pieces in a window, for an encoder that states no limit of its own."""
_NO_FILES = "its files are missing. Save them beside the model with tokenizer.save_pretrained"


def load_tokenizer(name: str | os.PathLike[str], **options: Any) -> Any:
    """Load an encoder's tokenizer, set up to cut a list of words as it cuts them in running text.

    Args:
        name: A model's name or folder.
        options: Keywords for ``AutoTokenizer.from_pretrained``.
    """
    try:
        tokenizer = AutoTokenizer.from_pretrained(name, **options)
    except (ValueError, TypeError) as error:
        # If the tokenizer's files are missing, the error of transformers blames a missing package.
        folder = Path(name, options.get("subfolder", ""))
        if folder.is_dir() and not any(any(folder.glob(files)) for files in ("*token*", "*vocab*", "*.model")):
            raise ValueError(f"the tokenizer of {name} cannot be loaded: {_NO_FILES}") from error
        raise
    check_tokenizer(tokenizer)
    if _cuts_words_as_text(tokenizer):
        return tokenizer
    if isinstance(tokenizer.backend_tokenizer.pre_tokenizer, pre_tokenizers.ByteLevel):
        # Classes like RoBERTa's rebuild their steps from the argument. The generic class ignores it and keeps its file.
        tokenizer = AutoTokenizer.from_pretrained(name, **options | {"add_prefix_space": True})
        tokenizer.backend_tokenizer.pre_tokenizer.add_prefix_space = True
    else:
        tokenizer = _with_leading_space(tokenizer)
    if not _cuts_words_as_text(tokenizer):
        raise ValueError(f"the tokenizer of {name} cuts a word on its own unlike in a text, even after a space")
    return tokenizer


def check_tokenizer(tokenizer: Any) -> None:
    """Raise unless the tokenizer has a vocabulary and can tell which word a piece came from."""
    name = f"the tokenizer of {tokenizer.name_or_path}" if tokenizer.name_or_path else "the tokenizer"
    if not getattr(tokenizer, "is_fast", False):
        raise ValueError(f"{name} is a {type(tokenizer).__name__}; expected a fast one, which maps pieces to words")
    # Without its files, transformers makes a tokenizer of the special tokens alone, and says nothing.
    special = set(tokenizer.all_special_tokens)
    pieces = tokenizer.backend_tokenizer.get_vocab(with_added_tokens=False)
    if not any(piece not in special and piece[:1] not in "<[" and any(map(str.isalnum, piece)) for piece in pieces):
        raise ValueError(f"{name} has no vocabulary, so every word would be unknown: {_NO_FILES}")


def _cuts_words_as_text(tokenizer: Any) -> bool:
    """Whether a word that is given alone gets the pieces that it has after a space in running text."""
    first, both = tokenizer(["a", "a a"], add_special_tokens=False)["input_ids"]
    alone = tokenizer(["a"], is_split_into_words=True, add_special_tokens=False)["input_ids"]
    # A tokenizer to which a space is unknown, as one for proteins, has no running text to match.
    return both[len(first) :] == alone or tokenizer.unk_token_id in both


def _with_leading_space(tokenizer: Any) -> PreTrainedTokenizerFast:
    """Return a copy of the tokenizer that puts a space before its input.

    The copy has the generic class, because the classes of particular models do not save that change.
    """
    # add_prefix_space would not do: after a splitting step, as in Qwen's, it puts a space before every part of a word.
    backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
    steps = [] if backend.normalizer is None else [backend.normalizer]
    backend.normalizer = normalizers.Sequence([normalizers.Prepend(" "), *steps])
    kept = ("model_max_length", "model_input_names", "padding_side", "truncation_side", "name_or_path")
    settings = {name: getattr(tokenizer, name) for name in kept}
    return PreTrainedTokenizerFast(tokenizer_object=backend, **tokenizer.special_tokens_map, **settings)


def _first_pieces(encoding: BatchEncoding, row: int) -> Iterator[tuple[int, int, int]]:
    """Yield ``(word, piece, margin)`` for each word in a row of the encoding, where ``piece`` is the word's first.

    The margin is the number of pieces of text before that piece or after it, whichever is smaller.
    """
    pieces = [(piece, word) for piece, word in enumerate(encoding.word_ids(row)) if word is not None]
    for i, (piece, word) in enumerate(pieces):
        if i == 0 or pieces[i - 1][1] != word:
            yield word, piece, min(i, len(pieces) - 1 - i)


def readable(tokenizer: Any, sentences: Sequence[Sequence[str]]) -> list[list[str]]:
    """Check the sentences, and copy them with the unknown token for each word that would get no piece.

    A zero-width space is such a word. Without a piece, there would be nowhere to read its label.
    """
    if any(isinstance(words, str) for words in sentences):
        raise TypeError("expected sentences that are lists of words, such as [['Hello', 'there']], got a string")
    if not (rows := [list(words) for words in sentences]):
        raise ValueError("expected at least one sentence")
    encoding = tokenizer(rows, is_split_into_words=True, add_special_tokens=False, verbose=False)
    for row, words in enumerate(rows):
        for word in set(range(len(words))).difference(encoding.word_ids(row)):
            if tokenizer.unk_token is None:
                raise ValueError(f"word {word} of sentence {row}, {words[word]!r}, gives no piece to read; remove it")
            words[word] = tokenizer.unk_token
    return rows


def encode_words(
    tokenizer: Any,
    sentences: Sequence[Sequence[str]],
    labels: Sequence[Sequence[int]] | None = None,
    *,
    max_length: int | None = None,
    tensors: bool = False,
) -> BatchEncoding:
    """Tokenize sentences into the classifier's inputs.

    The result has what the tokenizer gives, and one more field that marks each word's first piece. That field is
    ``labels`` if labels are given, with -100 at the other pieces, and otherwise ``word_mask``.

    Args:
        sentences: Lists of words.
        labels: For each sentence, the index of each word's label.
        max_length: The number of pieces after which a sentence is cut off.
        tensors: Whether to give one padded batch of tensors rather than lists.
    """
    rows = readable(tokenizer, sentences)
    if labels is not None:
        if len(labels) != len(rows):
            raise ValueError(f"got {len(rows)} sentences and labels for {len(labels)}")
        for row, (words, tags) in enumerate(zip(rows, labels, strict=True)):
            if len(words) != len(tags):
                raise ValueError(f"sentence {row} has {len(words)} words and {len(tags)} labels")
            if any(isinstance(tag, str) for tag in tags):
                raise TypeError(f"sentence {row} has label names; expected their indices, as in config.label2id")
    cut = max_length is not None
    encoding = tokenizer(rows, is_split_into_words=True, truncation=cut, max_length=max_length, padding=tensors)
    unmarked = 0 if labels is None else OFF
    marks = [[unmarked] * len(ids) for ids in encoding["input_ids"]]
    for row, marked in enumerate(marks):
        for word, piece, _ in _first_pieces(encoding, row):
            marked[piece] = 1 if labels is None else int(labels[row][word])
    encoding["word_mask" if labels is None else "labels"] = marks
    return encoding.convert_to_tensors("pt" if tensors else None)


def window_size(config: Any, tokenizer: Any) -> int:
    """Return the most pieces, special tokens included, that an encoder reads at once."""
    positions = getattr(config, "max_position_embeddings", None) or -1
    # RoBERTa's table of positions has two rows that no token can use. XLNet has no table, and gives -1.
    return int(min(tokenizer.model_max_length, positions - 2 if positions > 0 else _USUAL_LENGTH))


class Windows(NamedTuple):
    """Sentences cut into overlapping windows, each short enough for the encoder."""

    encoding: BatchEncoding
    """The tokenizer's output, with one unpadded row for each window."""
    locations: list[dict[int, tuple[int, int]]]
    """For each sentence, the window and the piece at which each word is read. A word with no pieces is absent."""


def cut_windows(tokenizer: Any, sentences: Sequence[Sequence[str]], size: int, overlap: int | None = None) -> Windows:
    """Cut sentences into overlapping windows, and read each word in the one that gives it most context on both sides.

    Args:
        size: The most pieces in a window, special tokens included.
        overlap: The number of pieces that consecutive windows share. The default is a quarter of ``size``.
    """
    if overlap is None:
        overlap = size // 4
    room = size - tokenizer.num_special_tokens_to_add()
    if not 0 <= overlap < room:
        raise ValueError(f"stride must be from 0 to {room - 1}, as a window holds {room} pieces of text; got {overlap}")
    encoding = tokenizer(
        [list(words) for words in sentences],
        is_split_into_words=True,
        truncation=True,
        max_length=size,
        stride=overlap,
        return_overflowing_tokens=True,
    )
    locations: list[dict[int, tuple[int, int]]] = [{} for _ in sentences]
    margins: dict[tuple[int, int], int] = {}
    for window, sentence in enumerate(encoding.pop("overflow_to_sample_mapping")):
        # A window that opens inside a word gives it a margin of 0, which never beats the window before.
        for word, piece, margin in _first_pieces(encoding, window):
            if margin > margins.get((sentence, word), -1):
                margins[sentence, word], locations[sentence][word] = margin, (window, piece)
    return Windows(encoding, locations)
