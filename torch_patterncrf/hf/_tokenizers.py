"""Sets a tokenizer up so that a word that is given alone gets the pieces that it has in running text."""

from __future__ import annotations

import copy
import json
import os
import weakref
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer, normalizers, pre_tokenizers
from transformers import AutoTokenizer, PreTrainedTokenizerFast

_NO_FILES = "its files are missing. Save them beside the model with tokenizer.save_pretrained"
_BACKENDS: weakref.WeakKeyDictionary[Any, tuple[Any, Tokenizer]] = weakref.WeakKeyDictionary()
"""For each tokenizer: the state that it was last seen in, and the backend for words that was made from that state.

A *backend* is the Rust object that does a fast tokenizer's work. Copying a large one takes a second or more.
"""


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
    backend = _backend_for_words(tokenizer)
    if _steps(backend) == _steps(tokenizer.backend_tokenizer):
        return tokenizer
    if isinstance(backend.pre_tokenizer, pre_tokenizers.ByteLevel):
        # Classes like RoBERTa's rebuild their steps from the argument. The generic class ignores it and keeps its file.
        tokenizer = AutoTokenizer.from_pretrained(name, **options | {"add_prefix_space": True})
        tokenizer.backend_tokenizer.pre_tokenizer.add_prefix_space = True
        return tokenizer
    # The result has the generic class, because the classes of particular models do not save a change of their steps.
    kept = ("model_max_length", "model_input_names", "padding_side", "truncation_side", "name_or_path")
    settings = {name: getattr(tokenizer, name) for name in kept}
    return PreTrainedTokenizerFast(tokenizer_object=backend, **tokenizer.special_tokens_map, **settings)


def for_words(tokenizer: Any) -> Any:
    """Return a copy of any fast tokenizer that cuts words as that of :func:`load_tokenizer` does, and that can pad.

    Calling a tokenizer stores the call's truncation and padding in its backend, so the copy never shares the backend.
    """
    _check_fast(tokenizer)
    source = tokenizer.backend_tokenizer
    state = id(source), _steps(source), repr(source.get_added_tokens_decoder())
    if tokenizer not in _BACKENDS or _BACKENDS[tokenizer][0] != state:
        _BACKENDS[tokenizer] = state, _backend_for_words(tokenizer)
    result = _shallow_copy(with_padding(tokenizer))
    result._tokenizer = _BACKENDS[tokenizer][1]  # noqa: SLF001 - transformers gives backend_tokenizer no setter.
    return result


def with_padding(tokenizer: Any) -> Any:
    """Return the tokenizer if it has a padding token, and otherwise a copy that pads with a token that it knows.

    Any token will do, because the attention mask hides it.
    """
    if tokenizer.pad_token is not None:
        return tokenizer
    result = _shallow_copy(tokenizer)
    result.pad_token = next(iter(tokenizer.all_special_tokens), None) or tokenizer.convert_ids_to_tokens(0)
    return result


def _shallow_copy(tokenizer: Any) -> Any:
    """Return a tokenizer that shares the backend, and whose settings and special tokens are its own."""
    result = copy.copy(tokenizer)
    # transformers sets a special token in this dict in place, and has no public way to stop two copies sharing it.
    result._special_tokens_map = dict(tokenizer._special_tokens_map)  # noqa: SLF001
    return result


def _describe(tokenizer: Any) -> str:
    return f"the tokenizer of {tokenizer.name_or_path}" if tokenizer.name_or_path else "the tokenizer"


def _check_fast(tokenizer: Any) -> None:
    """Raise unless the tokenizer can tell which word a piece came from."""
    if not getattr(tokenizer, "is_fast", False):
        kind = type(tokenizer).__name__
        raise ValueError(f"{_describe(tokenizer)} is a {kind}; expected a fast one, which maps pieces to words")


def _check_vocabulary(tokenizer: Any) -> None:
    """Raise if the tokenizer knows only special tokens, which is what transformers silently makes without its files."""
    special = set(tokenizer.all_special_tokens)
    pieces = tokenizer.backend_tokenizer.get_vocab(with_added_tokens=False)
    if not any(piece not in special and piece[:1] not in "<[" and any(map(str.isalnum, piece)) for piece in pieces):
        raise ValueError(f"{_describe(tokenizer)} has no vocabulary, so every word would be unknown: {_NO_FILES}")


def _steps(backend: Tokenizer) -> list[Any]:
    """Return the settings of the steps that a backend takes before and after it looks pieces up."""
    steps = backend.normalizer, backend.pre_tokenizer, backend.post_processor
    return [None if step is None else json.loads(step.__getstate__()) for step in steps]


def _backend_for_words(tokenizer: Any) -> Tokenizer:
    """Return a copy of the tokenizer's backend that gives each word the space that it has in running text."""
    _check_fast(tokenizer)
    _check_vocabulary(tokenizer)
    backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
    backend.no_truncation()
    backend.no_padding()
    _undo_prefix_option(backend)
    if _cuts_words_as_text(backend, tokenizer.unk_token_id):
        return backend
    if isinstance(backend.pre_tokenizer, pre_tokenizers.ByteLevel):
        backend.pre_tokenizer.add_prefix_space = True
    else:
        steps = [] if backend.normalizer is None else [backend.normalizer]
        backend.normalizer = normalizers.Sequence([normalizers.Prepend(" "), *steps])
    if not _cuts_words_as_text(backend, tokenizer.unk_token_id):
        raise ValueError(f"{_describe(tokenizer)} cuts a word on its own unlike in a text, even after a space")
    return backend


def _undo_prefix_option(backend: Tokenizer) -> None:
    """Reset ``add_prefix_space`` where the value that the tokenizer was loaded with gives wrong pieces for any text.

    Some backends first split a text into parts, and then apply the option to each part instead of once to the text.
    """
    if not isinstance(backend.pre_tokenizer, pre_tokenizers.Sequence):
        return
    steps: Any = backend.pre_tokenizer
    *splits, last = steps
    keeps_spaces = any(" " in part for part, _ in pre_tokenizers.Sequence(splits).pre_tokenize_str("a a"))
    if splits and keeps_spaces and isinstance(last, pre_tokenizers.ByteLevel) and not last.use_regex:
        last.add_prefix_space = False  # True, as Qwen's takes it, puts a space before every part of a word.
    elif not keeps_spaces and isinstance(last, pre_tokenizers.Metaspace) and last.prepend_scheme == "never":
        last.prepend_scheme = "always"  # False, as XLM-R's takes it, leaves no word with the mark of its start.
    backend.pre_tokenizer = pre_tokenizers.Sequence([*splits, last])


def _cuts_words_as_text(backend: Tokenizer, unknown: int | None) -> bool:
    """Whether a word that is given alone gets the pieces that it has after a space in running text."""
    first, both = (backend.encode(text, add_special_tokens=False).ids for text in ("a", "a a"))
    alone = backend.encode(["a"], is_pretokenized=True, add_special_tokens=False).ids
    # A tokenizer to which a space is unknown, as one for proteins, has no running text to match.
    return both[len(first) :] == alone or unknown in both
