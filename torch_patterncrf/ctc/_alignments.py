"""The sum over the alignments of given tokens. No rule tells those apart, so torch's ``ctc_loss`` computes it."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import ctc_loss, pad

from .._inputs import Batch, Packing, packing_of

_IMPOSSIBLE = -1e300
"""Stands for ``-inf``, at which the gradient of ``ctc_loss`` is NaN. Its exponential is exactly 0 too."""


def log_alignments(batch: Batch, normaliser: Tensor, tokens: Tensor, packing: Packing, blank: int) -> Tensor:
    """Return the ``[batch]`` float64 log-sum of the scores of all labellings that have the given tokens.

    It is ``-inf``, with a gradient of 0, in a row that has no such labelling.

    Args:
        batch: Its potentials are the logits, which must be finite where they are masked.
        normaliser: ``[batch, frames]``: what to take from every logit of a frame.
        tokens: ``[batch, tokens]``.
        packing: Says which of those are not padding.
    """
    # Only the columns of the tokens matter. The blank becomes column 0, and the padding points there.
    used, targets = torch.unique(pad(packing.pack(tokens, -1), (1, 0), value=-1), return_inverse=True)
    logits = batch.potentials.index_select(2, used.masked_fill(used < 0, blank)).double()
    frames = packing_of(batch.full_mask(), all_kept=batch.mask is None)
    scores = frames.pack(logits - normaliser[..., None], 0).clamp(min=_IMPOSSIBLE)
    if not len(scores):
        return scores.sum((1, 2))
    total = _summed(scores, frames, targets[:, 1:], packing.lengths)
    if (dead := total < _IMPOSSIBLE / 2).any():
        # The gradient of such a row is NaN, even times 0. So the sum is taken again, with a harmless row in its place.
        total = _summed(scores.masked_fill(dead[:, None, None], 0), frames, targets[:, 1:], packing.lengths * ~dead)
    return total.masked_fill(dead, -math.inf)


def _summed(scores: Tensor, frames: Packing, targets: Tensor, lengths: Tensor) -> Tensor:
    """Run ``ctc_loss`` on ``[batch, frames, columns]`` scores that need not be normalised."""
    # Its gradient is right only behind a softmax. A further column of score 0 keeps each frame's softmax moderate.
    scores = pad(scores, (0, 1))
    logs = scores.log_softmax(2)
    # It refuses a tensor without frames, so each row begins with one that is certainly blank.
    opening = logs.new_full((len(logs), 1, logs.shape[2]), _IMPOSSIBLE)
    opening[..., 0] = 0
    loss = ctc_loss(torch.cat([opening, logs], 1).transpose(0, 1), targets, frames.lengths + 1, lengths, 0, "none")
    return -loss - logs[..., -1].where(frames.kept, 0).sum(1)
