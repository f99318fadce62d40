"""From the labels of frames that emit or wait to tokens, with their frames and confidences."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._circuit import Indices
from .._inputs import Batch, Packing, match, packing_of
from .._models import NO_WORD, Model, tokens_of, word_parents
from .._runtime import on_device


@dataclass
class Call:
    """The tokens of one row of a ``TokenCRF``."""

    tokens: list[int]
    """Their label indices."""
    frames: list[int]
    """The frame that emits each. Masked frames count in this numbering."""
    confidences: list[float]
    """For each, a number from 0 to 1 that is higher where the token is more likely right.

    Each token ends a longest word, among those that the potentials have a column for. That word's *support* is its
    marginal, summed over the frames between the token before and the token after. A confidence is the largest support
    of such a word that holds the token, and at most 1.
    """


def calls(batch: Batch, labels: Tensor, marginals: Tensor, fits: Tensor) -> list[Call | None]:
    """The call of each row that ``fits``, from ``[batch, time]`` labels and the marginals of its labels or patterns."""
    emits = (labels >= 0) & (labels < batch.model.num_labels - 1) & fits[:, None]
    packing = packing_of(emits)
    assert packing.position is not None
    counts = packing.lengths.tolist()
    places = slice(max(counts, default=0) + 1)  # With one to spare, for the frames after the last token.
    tokens, frames = torch.nn.functional.pad(packing.pack(labels, 0), (0, 1))[:, places], packing.position[:, places]
    confidences = _confidences(batch, tokens, packing, emits, marginals)
    rows = zip(fits.tolist(), counts, tokens.tolist(), frames.tolist(), confidences.tolist(), strict=True)
    return [Call(*(part[:count] for part in parts)) if fit else None for fit, count, *parts in rows]


def _word_lengths(tokens: Model) -> Indices:
    """``[patterns + 1]``: the length of each word without anchors, and otherwise 0. ``NO_COLUMN`` finds the last."""
    return np.append(np.where(tokens.table(word_parents) == NO_WORD, 0, tokens.fit.first + 1), 0).astype(np.int64)


def _confidences(batch: Batch, tokens: Tensor, packing: Packing, emits: Tensor, marginals: Tensor) -> Tensor:
    """See :attr:`Call.confidences`. The result has the shape of the ``[batch, places]`` tokens."""
    is_token = torch.arange(tokens.shape[1], device=tokens.device) < packing.lengths[:, None]
    words, lengths = tokens, is_token.long()
    if batch.is_wide():
        model = tokens_of(batch.model)
        table: Any = on_device(model, _word_lengths, tokens)
        columns = match(model.circuit, tokens, is_token).column[:, :-1]
        lengths, longest = table[columns].max(2)  # The length is 0 where a row has no token.
        words = columns.gather(2, longest[..., None])[..., 0].clamp(min=0)

    # A frame counts for the last token so far. If it waits, it counts for the next one too.
    so_far, support = emits.cumsum(1), marginals.new_zeros(tokens.shape)
    for place, counts in ((so_far - 1).clamp(min=0), so_far > 0), (so_far, ~emits):
        own = marginals.gather(2, words.gather(1, place)[..., None])[..., 0]
        support.scatter_add_(1, place, own.where(counts, 0))
    best = support.clone()
    for back in range(1, int(lengths.max()) if len(lengths) else 0):
        best[:, :-back] = best[:, :-back].maximum(support.where(lengths > back, 0)[:, back:])
    return best.clamp_(0, 1)
