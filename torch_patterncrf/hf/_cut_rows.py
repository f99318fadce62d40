"""The loss and the labels of rows that are windows of longer sentences.

Such a row may open or close inside a span, which the layer's rules forbid at the ends of a row. So the layer gets
*free positions* in place of the words that were cut off. They have no potentials and may take any label, so the loss
sums over all the ways in which the sentence could go on, and no word needs a label other than its own.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import PatternCRF
from ._head import decode

FREE = 16
"""The most free positions on each side. A tagging scheme needs one, and a rule on the length of a run needs more."""


class CutRows(NamedTuple):
    """A batch of windows, with ``FREE`` more positions on each side."""

    potentials: Tensor
    """``[batch, FREE + pieces + FREE, labels]``."""
    before: Tensor
    """``[batch, FREE]``: the mask of the positions before the window, with one for each word that was cut off."""
    after: Tensor
    """``[batch, FREE]``: the same for the positions after it."""

    @classmethod
    def around(cls, potentials: Tensor, words_before: Tensor | None, words_after: Tensor | None) -> CutRows:
        """Widen ``[batch, pieces, labels]`` potentials, given the ``[batch]`` numbers of words that were cut off."""
        steps, none = torch.arange(FREE, device=potentials.device), potentials.new_zeros(len(potentials))
        before, after = (steps < (none if n is None else n).to(steps)[:, None] for n in (words_before, words_after))
        return cls(pad(potentials, (0, 0, FREE, FREE)), before, after)

    def _widen(self, mask: Tensor) -> Tensor:
        return torch.cat([self.before, mask.bool(), self.after], 1)

    def loss(self, crf: PatternCRF, labels: Tensor, mask: Tensor) -> Tensor:
        """Return the summed negative log-likelihood of ``[batch, pieces]`` labels, where ``mask`` is true."""
        label_sets = labels[..., None] == torch.arange(crf.patterns.num_labels, device=labels.device)
        label_sets = pad(label_sets, (0, 0, FREE, FREE), value=True)
        return crf(self.potentials, label_sets, self._widen(mask), reduction="sum")

    def decode(self, crf: PatternCRF, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return the labels and the logits of the windows' own positions, as :func:`._head.decode` gives them."""
        tags, logits = decode(crf, self.potentials, self._widen(mask))
        return tags[:, FREE:-FREE].contiguous(), logits[:, FREE:-FREE].contiguous()
