"""The bytes in a ``state_dict`` that say which pattern set its weights belong to.

Format 1 is 41 bytes, each in an int64: the version; the numbers of labels and of patterns as little-endian uint32;
and the first 8 bytes of the SHA-256 of four compact JSON lists: the sorted labels, the labels, the sorted words and
the words, where an expression is its text. Values that small survive a cast of the whole ``state_dict`` to half
precision, and elements that wide survive the averaging of checkpoints. A moving average that is kept in integers
rounds them down again and again, so a saved byte matches if it is a little below the true one.
"""

from __future__ import annotations

import hashlib
import json
import struct
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._language import TextRules
from .._models import Model
from .loaders import FINGERPRINT, LoadsExtraState
from .pickles import current_attributes

_VERSION = 1
_LAYOUT = struct.Struct("<BII8s8s8s8s")
_CAUSES = (
    "{saved} labels, and this layer has {own}",
    "{saved} {columns}, and this layer has {own}",
    "other label names",
    "the same labels in another order",
    "other patterns",
    "the same patterns in another order",
)
"""For each field after the version, what it means if that field is the first to differ."""
_MOST_LOST = 16
"""How far a byte may have sunk. A moving average with a decay of 0.99999 in float32 loses at most 3.

Eight bytes of another digest pass for those of this one less than once in a billion times.
"""


def _fields(model: Model) -> tuple[Any, ...]:
    """The fields of a model's fingerprint after the version: two counts and four digests."""
    labels, terms = model.encoded.alphabet.labels, model.encoded.written()
    words = sorted(term for term in terms if isinstance(term, tuple))
    ordered = words + sorted(term for term in terms if isinstance(term, str))
    lists = sorted(labels, key=json.dumps), labels, ordered, terms
    digests = (hashlib.sha256(json.dumps(items, separators=(",", ":")).encode()).digest()[:8] for items in lists)
    # A reader has no weights of its own for the columns of its n-gram model, so its weights load under any other.
    return len(labels), len(terms) if isinstance(model.rules, TextRules) else model.num_columns, *digests


def fingerprint(model: Model) -> Tensor:
    """``[41]`` int64 on the CPU: the fingerprint of the model's pattern set.

    Forbidden patterns and grammars are no part of it, so that trained weights load under other rules.
    """
    return torch.tensor(list(_LAYOUT.pack(_VERSION, *model.table(_fields))), device="cpu")


def _bytes(saved: Tensor) -> bytes:
    """The bytes of a saved fingerprint, which a cast or an average of checkpoints may have turned into floats."""
    return bytes(saved.cpu().float().round().to(torch.uint8).tolist())


def _may_have_sunk(saved: bytes, own: bytes) -> bool:
    """Whether an average of these own bytes could have become the saved ones."""
    return all(0 <= true - found <= _MOST_LOST for found, true in zip(saved, own, strict=True))


def _matches(model: Model, data: bytes) -> list[bool]:
    """For each field after the version, whether that of a saved fingerprint is the model's."""
    saved, own = _LAYOUT.unpack(data)[1:], model.table(_fields)
    digests = list(map(_may_have_sunk, saved[2:], own[2:]))
    # A count may be a little too low only in an average, which shows in a digest that matches without being equal.
    is_average = any(fits and found != true for fits, found, true in zip(digests, saved[2:], own[2:], strict=True))
    counts = [
        found == true or (is_average and _may_have_sunk(found.to_bytes(4, "little"), true.to_bytes(4, "little")))
        for found, true in zip(saved[:2], own[:2], strict=True)
    ]
    # The same labels are equally many, and so are the same words.
    return [counts[0] or digests[0], counts[1] or digests[2], *digests]


def _other_size(model: Model, saved: Any) -> bool:
    """Whether ``saved`` is the fingerprint of a set with another number of patterns than the model has."""
    if not isinstance(saved, Tensor) or saved.shape != (_LAYOUT.size,) or saved.is_meta:
        return False
    data = _bytes(saved)
    return data[0] <= _VERSION and not _matches(model, data)[1]


def _mismatch(model: Model, saved: Any, advice: str) -> str | None:
    """Why weights with the saved fingerprint do not belong to this model, or ``None`` if they do."""
    if not isinstance(saved, Tensor) or saved.dim() != 1 or not len(saved):
        return f"expected the fingerprint of a pattern set, got {saved!r:.60}"
    if saved.is_meta:
        return None
    data = _bytes(saved)
    if data[0] > _VERSION or len(data) != _LAYOUT.size:
        return f"expected format {_VERSION} of {_LAYOUT.size} bytes, got format {data[0]} of {len(data)}; upgrade"
    columns = "patterns" if model.table(_fields)[1] == len(model.encoded.terms) else "columns"
    fields = _CAUSES, _matches(model, data), _LAYOUT.unpack(data)[1:], model.table(_fields)
    for cause, is_same, theirs, own in zip(*fields, strict=True):
        if not is_same:
            difference = cause.format(saved=theirs, own=own, columns=columns)
            return f"it was saved for another pattern set, with {difference}. {advice}"
    return None


class KnowsItsPatterns(LoadsExtraState):
    """A module that saves a fingerprint beside its ``weight``, and refuses weights that come with another."""

    weight: Any
    _crf_model: Model
    _how_to_match = "Build the layer from the PatternSet that it was trained with (PatternSet.to_dict stores one)"
    """The advice that ends the error."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current_attributes(state))

    def get_extra_state(self) -> Tensor:
        """The pattern set's fingerprint, for the ``state_dict``."""
        return fingerprint(self._crf_model)

    def set_extra_state(self, state: Any) -> None:
        """Refuse the fingerprint of another pattern set whose weights would fit this layer.

        Loaders that set one tensor at a time call this, and themselves refuse or skip a weight of another size.
        In an average, a count that is a little too low may have sunk, or may be true. It is taken to have sunk only
        if a digest visibly has.
        """
        if not _other_size(self._crf_model, state):
            self._refuse_foreign(state)

    def _refuse_foreign(self, saved: Any) -> None:
        """Raise if the ``saved`` fingerprint is that of another pattern set. A layer without weights takes any."""
        if self.weight is not None and (cause := _mismatch(self._crf_model, saved, self._how_to_match)) is not None:
            raise RuntimeError(f"cannot load this state_dict into {type(self).__name__}: {cause}")

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # Torch sets the extra state last, which would leave foreign weights behind in a layer that refused them.
        if (key := prefix + FINGERPRINT) in state_dict:
            if prefix + "weight" in state_dict:
                self._refuse_foreign(state_dict[key])
            else:
                # The weight was left out, as in fine-tuning with other labels, so any fingerprint will do.
                state_dict = {**state_dict, key: self.get_extra_state()}
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def model_of(module: KnowsItsPatterns) -> Model:
    """For the rest of the package: the model of a layer or a reader."""
    return module._crf_model  # noqa: SLF001
