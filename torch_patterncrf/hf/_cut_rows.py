"""The loss and the labels of rows that are windows of longer sentences.

Such a row may open or close inside a span, which the layer's rules forbid at the ends of a row. So the layer gets
*free positions* in place of the words that were cut off. They have no potentials and may take any label, so the loss
sums over all the ways in which the sentence could go on, and no word needs a label other than its own.

A rule may need more free positions than there are. The rows that it then refuses go to the same layer with open ends.
That cannot serve for all windows, because the first and the last of a sentence each have one true end.
"""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import PatternCRF
from ._head import decode

FREE = 16
"""The most free positions on each side. A tagging scheme needs one, and a rule on the length of a run needs more."""


_opened: weakref.WeakKeyDictionary[PatternCRF, PatternCRF] = weakref.WeakKeyDictionary()


def _with_open_ends(crf: PatternCRF) -> PatternCRF:
    """A layer with open ends that shares the given one's weights."""
    if crf not in _opened:
        rules: dict[str, Any] = {"forbidden": crf.forbidden, "grammar": crf.grammar}
        _opened[crf] = PatternCRF(crf.patterns, **rules, open_ends=True, learn_weights=False)
    # Past nn.Module, since under sharding the weights are a plain tensor for the time of a call.
    vars(_opened[crf])["weight"] = crf.weight
    return _opened[crf]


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
        try:
            return crf(self.potentials, label_sets, self._widen(mask), reduction="sum")
        except ValueError:
            if not (refused := self._refused(crf, label_sets, mask)).any():
                raise
        closed_mask, open_mask = self._widen(mask) & ~refused, self._widen(mask) & refused
        loss = crf(self.potentials, label_sets, closed_mask, reduction="sum")
        return loss + _with_open_ends(crf)(self.potentials, label_sets, open_mask, reduction="sum")

    def _refused(self, crf: PatternCRF, label_sets: Tensor, mask: Tensor) -> Tensor:
        """``[batch, 1]``: whether the rules allow none of a row's labellings, and it has run out of free positions."""
        scores = crf.distribution(torch.zeros_like(self.potentials), self._widen(mask)).score(label_sets)
        return scores.isneginf()[:, None] & (self.before[:, -1:] | self.after[:, -1:])

    def decode(self, crf: PatternCRF, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return the labels and the logits of the windows' own positions, as :func:`._head.decode` gives them."""
        try:
            tags, logits = decode(crf, self.potentials, self._widen(mask))
        except ValueError:
            if not (refused := self._refused(crf, torch.ones_like(self.potentials, dtype=torch.bool), mask)).any():
                raise
            closed = decode(crf, self.potentials, self._widen(mask) & ~refused)
            opened = decode(_with_open_ends(crf), self.potentials, self._widen(mask) & refused)
            tags, logits = opened[0].where(refused, closed[0]), opened[1] + closed[1]
        return tags[:, FREE:-FREE].contiguous(), logits[:, FREE:-FREE].contiguous()
