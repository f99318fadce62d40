"""A batch in the paper's terms: plain words, no anchors, no mask.

An anchored pattern becomes a plain word whose score is 0 except at one step, a forbidden pattern one whose score
is ``-inf``, and masked positions move behind the end of their row.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._circuit import Trie, word_fit
from ..._inputs import Arguments, Batch, Packing, fits, make_batch, pack
from ..._language import PatternLike, PatternSet, Word
from ..._models import Model, label_model, words_of
from ..._runtime import on_device


class PlainWords(NamedTuple):
    """The paper's Gamma: the distinct words that the patterns, forbidden ones included, spell without anchors."""

    words: list[Word]
    """The words, of which the single labels come first."""
    trie: Trie
    """The prefixes of the words."""
    word_of_pattern: Any
    """The index in ``words`` of each pattern, and then of each forbidden pattern."""


def _all_words(model: Model) -> list[Word]:
    scored, forbidden = words_of(model)
    return [*scored, *forbidden]


def plain_words(model: Model) -> PlainWords:
    """Strip the anchors from a model's patterns, and collect the words. ``model.table`` caches the result."""
    index: dict[Word, int] = {}
    stripped = (tuple(symbol for symbol in word if symbol >= 0) for word in _all_words(model))
    word_of_pattern = np.array([index.setdefault(word, len(index)) for word in stripped], np.int64)
    return PlainWords(list(index), Trie(list(index)), word_of_pattern)


class PlainBatch(NamedTuple):
    """A batch as the algorithms take it: a score for each word of Gamma at each step."""

    model: Model
    packing: Packing
    scores: Tensor
    """``[batch, time, words]``: the log of the paper's c, by step; 0 where a word does not fit."""
    broken: Tensor
    """``[batch]``: the rows that read NaN or ``+inf``. Those scores are 0 here."""

    @property
    def gamma(self) -> PlainWords:
        return self.model.table(plain_words)

    def rows(self, rows: Tensor) -> PlainBatch:
        """Return the batch of the rows with the given indices."""
        lengths, kept, position = self.packing
        packing = Packing(lengths[rows], kept[rows], None if position is None else position[rows])
        return PlainBatch(self.model, packing, self.scores[rows], self.broken[rows])


def _merging(model: Model) -> Any:
    """Return the word of each pattern, forbidden ones last, and the ``Fit`` that says where each can end."""
    return model.table(plain_words).word_of_pattern, word_fit(_all_words(model))


class PatternScores(NamedTuple):
    """A batch ordered by step, before the patterns that differ only in their anchors are merged into one word."""

    packing: Packing
    scores: Tensor
    """``[batch, time, patterns + forbidden]``: potential plus weight, or ``-inf`` if forbidden; 0 where not read."""
    read: Tensor
    """``[batch, time, patterns + forbidden]``: whether the pattern can end at that step."""
    word_of_pattern: Tensor
    """``[patterns + forbidden]``: the word of Gamma that each pattern spells."""
    broken: Tensor
    """``[batch]``: whether the row reads NaN or ``+inf``. Those scores are 0 here."""


def pattern_scores(batch: Batch) -> PatternScores:
    """Return the differentiable score of every pattern, forbidden ones included, at every step.

    The scores are float64 wherever the device has that dtype, because subtraction needs the digits.
    """
    model = batch.model
    packed = pack(batch)
    word_of_pattern, fit = on_device(model, _merging, batch.potentials)
    dtype = torch.float32 if batch.potentials.device.type == "mps" else torch.float64
    pad = torch.nn.functional.pad
    scores = pad(packed.potentials.to(dtype), (0, len(word_of_pattern) - packed.potentials.shape[2]))
    scores = scores + pad(packed.weight.to(dtype), (0, len(words_of(model).forbidden)), value=-math.inf)[:, None]
    read = fits(fit, packed.packing)
    return PatternScores(packed.packing, scores.where(read, 0), read, word_of_pattern, packed.broken)


def merge_anchors(model: Model, patterns: PatternScores) -> PlainBatch:
    """Give each plain word the total score of its patterns."""
    scores = patterns.scores.new_zeros(*patterns.scores.shape[:2], len(model.table(plain_words).words))
    scores = scores.index_add(2, patterns.word_of_pattern, patterns.scores)
    return PlainBatch(model, patterns.packing, scores, patterns.broken)


def plain_batch(batch: Batch) -> PlainBatch:
    """Turn a checked batch into the scores of plain words by step. They are differentiable."""
    return merge_anchors(batch.model, pattern_scores(batch))


def spread_over(per_row: Tensor, values: Tensor) -> Tensor:
    """Return ``per_row`` with dimensions added at the back, so that it broadcasts against ``values``."""
    return per_row.reshape(*per_row.shape, *[1] * (values.dim() - per_row.dim()))


def nan_where_broken(values: Tensor, broken: Tensor) -> Tensor:
    """Return the ``[batch, ...]`` values with NaN in the rows where the ``[batch]`` tensor ``broken`` is true.

    It multiplies by NaN, so the gradient of such a row is NaN too, and a gradient scaler skips the update.
    """
    return values * spread_over(values.new_ones(broken.shape).masked_fill(broken, math.nan), values)


@lru_cache(maxsize=8)
def _kept_alive(model: Model) -> Model:
    """Return the model, and keep it and its tables alive until eight others have been used since.

    A layer holds its own model, but a plain function would otherwise build the tables again at every call.
    """
    return model


def user_batch(
    patterns: PatternSet,
    potentials: Tensor,
    mask: Tensor | None,
    weight: Tensor | None = None,
    forbidden: Iterable[PatternLike] = (),
) -> Batch:
    """Check the arguments of one of the public functions, and return them as a batch."""
    model = label_model(patterns, forbidden)
    words_of(model)  # It refuses expressions.
    return make_batch(_kept_alive(model), Arguments(potentials, weight, mask), "torch")
