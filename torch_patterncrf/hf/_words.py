"""Cuts words into an encoder's pieces, and finds the first piece of each word, at which the word is read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from transformers import BatchEncoding

from ._tokenizers import for_words

OFF = -100
"""The label of a piece at which no word is read."""
_USUAL_LENGTH = 512
"""The most pieces in a window, for an encoder that states no limit of its own."""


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
    stride: int | None = None,
    tensors: bool = False,
) -> BatchEncoding:
    """Tokenize sentences into the classifier's inputs.

    The result has what the tokenizer gives, and one more field that marks each word's first piece. That field is
    ``labels`` if labels are given, with -100 at the other pieces, and otherwise ``word_mask``.

    With ``stride``, a long sentence gives several rows, which are overlapping windows. Each word is marked in just one
    of them, the one that gives it most context, and three more fields have a number for each row:
    ``overflow_to_sample_mapping`` is the index of its sentence, and ``words_before`` and ``words_after`` count the
    sentence's words before and after the marked ones. The classifier needs those two counts.

    Args:
        tokenizer: Any fast tokenizer. It is not changed, and words are cut as in running text however it was loaded.
        sentences: Lists of words.
        labels: For each sentence, the index of each word's label.
        max_length: The most pieces in a row, special tokens included. Without ``stride``, the rest is dropped.
        stride: The number of pieces that neighbouring windows share. It may be 0.
        tensors: Whether to give one padded batch of tensors rather than lists.
    """
    if stride is not None and max_length is None:
        raise ValueError("stride is the overlap of windows, so it needs max_length, which is their size")
    tokenizer = for_words(tokenizer)
    rows = readable(tokenizer, sentences)
    if labels is not None:
        if len(labels) != len(rows):
            raise ValueError(f"got {len(rows)} sentences and labels for {len(labels)}")
        for row, (words, tags) in enumerate(zip(rows, labels, strict=True)):
            if len(words) != len(tags):
                raise ValueError(f"sentence {row} has {len(words)} words and {len(tags)} labels")
            if any(isinstance(tag, str) for tag in tags):
                raise TypeError(f"sentence {row} has label names; expected their indices, as in config.label2id")
    if stride is None or max_length is None:
        cut = max_length is not None
        encoding = tokenizer(rows, is_split_into_words=True, truncation=cut, max_length=max_length, padding=tensors)
        reads = [(row, {word: piece for word, piece, _ in _first_pieces(encoding, row)}) for row in range(len(rows))]
    else:
        encoding, reads = _window_rows(tokenizer, rows, max_length, stride, tensors)
    unmarked = 0 if labels is None else OFF
    marks = [[unmarked] * len(ids) for ids in encoding["input_ids"]]
    for marked, (sentence, pieces) in zip(marks, reads, strict=True):
        for word, piece in pieces.items():
            marked[piece] = 1 if labels is None else int(labels[sentence][word])
    encoding["word_mask" if labels is None else "labels"] = marks
    return encoding.convert_to_tensors("pt" if tensors else None)


def _window_rows(
    tokenizer: Any, sentences: list[list[str]], size: int, overlap: int, padding: bool
) -> tuple[BatchEncoding, list[tuple[int, dict[int, int]]]]:
    """Return the windows as rows, and for each row its sentence and the piece at which each of its words is read.

    A window in which no word is read, as in the middle of a very long word, is left out. An empty sentence keeps one.
    """
    tokenizer.truncation_side = "right"  # From the left, the windows would come last to first.
    windows = cut_windows(tokenizer, sentences, size, overlap, padding=padding)
    found: list[dict[int, int]] = [{} for _ in windows.sentences]
    for locations in windows.locations:
        for word, (window, piece) in locations.items():
            found[window][word] = piece
    kept = [window for window, sentence in enumerate(windows.sentences) if found[window] or not sentences[sentence]]
    reads = [(windows.sentences[window], found[window]) for window in kept]
    columns = {name: [column[window] for window in kept] for name, column in windows.encoding.items()}
    columns["overflow_to_sample_mapping"] = [sentence for sentence, _ in reads]
    columns["words_before"] = [min(words, default=0) for _, words in reads]
    columns["words_after"] = [len(sentences[sentence]) - 1 - max(words, default=-1) for sentence, words in reads]
    encodings: Any = windows.encoding.encodings
    return BatchEncoding(columns, [encodings[window] for window in kept]), reads


def window_size(config: Any, tokenizer: Any) -> int:
    """Return the most pieces, special tokens included, that an encoder reads at once."""
    positions = getattr(config, "max_position_embeddings", None) or -1
    # RoBERTa's table of positions has two rows that no token can use. XLNet has no table, and gives -1.
    return int(min(tokenizer.model_max_length, positions - 2 if positions > 0 else _USUAL_LENGTH))


class Windows(NamedTuple):
    """Sentences cut into overlapping windows, each short enough for the encoder."""

    encoding: BatchEncoding
    """The tokenizer's output, with one row for each window."""
    sentences: list[int]
    """For each window, the index of its sentence."""
    locations: list[dict[int, tuple[int, int]]]
    """For each sentence, the window and the piece at which each word is read. A word with no pieces is absent."""


def cut_windows(
    tokenizer: Any, sentences: Sequence[Sequence[str]], size: int, overlap: int | None = None, *, padding: bool = False
) -> Windows:
    """Cut sentences into overlapping windows, and read each word in the one that gives it most context on both sides.

    Args:
        size: The most pieces in a window, special tokens included.
        overlap: The number of pieces that consecutive windows share. The default is a quarter of ``size``.
        padding: Whether to pad the windows to one length.
    """
    if overlap is None:
        overlap = size // 4
    room = size - tokenizer.num_special_tokens_to_add()
    if room < 1:
        raise ValueError(f"max_length must be at least {size - room + 1}, to hold more than special tokens; got {size}")
    if not 0 <= overlap < room:
        raise ValueError(f"stride must be from 0 to {room - 1}, as a window holds {room} pieces of text; got {overlap}")
    encoding = tokenizer(
        [list(words) for words in sentences],
        is_split_into_words=True,
        truncation=True,
        max_length=size,
        stride=overlap,
        return_overflowing_tokens=True,
        padding=padding,
    )
    owners = encoding.pop("overflow_to_sample_mapping")
    locations: list[dict[int, tuple[int, int]]] = [{} for _ in sentences]
    margins: dict[tuple[int, int], int] = {}
    for window, sentence in enumerate(owners):
        # A window that opens inside a word gives it a margin of 0, which never beats the window before.
        for word, piece, margin in _first_pieces(encoding, window):
            if margin > margins.get((sentence, word), -1):
                margins[sentence, word], locations[sentence][word] = margin, (window, piece)
    return Windows(encoding, owners, locations)


def word_windows(
    tokenizer: Any, sentences: Sequence[Sequence[str]], config: Any
) -> tuple[list[list[int]], list[dict[int, tuple[int, int]]]]:
    """Cut sentences into overlapping windows that an encoder can read, for a model of your own over its hidden states.

    Args:
        tokenizer: A fast tokenizer, such as that of :func:`load_tokenizer`. It is used as it is.
        sentences: Lists of words.
        config: The encoder's configuration, which with the tokenizer gives the size of a window.

    Returns:
        The ``input_ids`` of each window, without padding. And for each sentence, a dict from the index of a word to
        the window that gives it most context and its first piece there. A word with no pieces is absent.
    """
    windows = cut_windows(tokenizer, sentences, window_size(config, tokenizer))
    return windows.encoding["input_ids"], windows.locations
