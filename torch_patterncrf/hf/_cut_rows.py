"""The loss and the labels of rows that are windows of longer sentences.

Such a row may open or close inside a span, which the layer's rules forbid at the ends of a row. So the layer gets
*free positions* in place of the words that were cut off. They have no potentials and may take any label, so the loss
sums over all the ways in which the sentence could go on, and no word needs a label other than its own.

A rule such as a long run may need more free positions than there are. Under such rules, a side on which more words
were cut off is *open*, as under ``open_ends``. The other side may be a true end of the sentence, and then stays closed.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import PatternCRF
from .._models import beyond_free_positions
from .._runtime import warn_user
from .._stored import model_of
from ._head import decode

FREE = 16
"""The most free positions on each side. A tagging scheme needs one, and a rule on the length of a run needs more."""


Sides = tuple[bool, bool]
"""Whether a row is open at its start, and at its end."""
_opened: weakref.WeakKeyDictionary[PatternCRF, dict[Sides, PatternCRF | None]] = weakref.WeakKeyDictionary()


def _with_open_sides(crf: PatternCRF, sides: Sides) -> PatternCRF | None:
    """A layer without weights that has the rules of ``crf`` with open sides, if that is needed and can be built."""
    layers = _opened.setdefault(crf, {})
    if sides not in layers:
        try:
            grammar = beyond_free_positions(model_of(crf), FREE, *sides)
            layers[sides] = None if grammar is None else PatternCRF(crf.patterns, grammar=grammar, learn_weights=False)
        except ValueError as error:
            if "too large" not in str(error):
                raise
            if not all(sides):
                warn_user(
                    f"the rules are too large to open the {'start' if sides[0] else 'end'} of a window, so labels that "
                    f"depend on more than {FREE} words beyond that cut may be refused"
                )
            # One open side is better than none.
            alone = (_with_open_sides(crf, one) for one in ((False, True), (True, False)) if all(sides))
            layers[sides] = next((layer for layer in alone if layer is not None), None)
    return layers[sides]


class CutRows(NamedTuple):
    """A batch of windows, with ``FREE`` more positions on each side."""

    potentials: Tensor
    """``[batch, FREE + pieces + FREE, labels]``."""
    before: Tensor
    """``[batch, FREE]``: the mask of the positions before the window, with one for each word that was cut off."""
    after: Tensor
    """``[batch, FREE]``: the same for the positions after it."""
    has_more: Tensor
    """``[batch, 2]``: whether more than ``FREE`` words were cut off before the window, and after it."""

    @classmethod
    def around(cls, potentials: Tensor, words_before: Tensor | None, words_after: Tensor | None) -> CutRows:
        """Widen ``[batch, pieces, labels]`` potentials, given the ``[batch]`` numbers of words that were cut off."""
        steps, none = torch.arange(FREE, device=potentials.device), potentials.new_zeros(len(potentials))
        counts = torch.stack([(none if n is None else n).to(steps) for n in (words_before, words_after)], 1)
        return cls(pad(potentials, (0, 0, FREE, FREE)), steps < counts[:, :1], steps < counts[:, 1:], counts > FREE)

    def _layers(self, crf: PatternCRF, mask: Tensor) -> Iterator[tuple[PatternCRF, Tensor]]:
        """Each layer that is needed, with a widened mask that keeps only its own rows."""
        mask = torch.cat([self.before, mask.bool(), self.after], 1)
        if (crf.forbidden or crf.grammar) and not crf.open_ends and not torch.compiler.is_compiling():
            for sides in sorted({(before, after) for before, after in self.has_more.tolist() if before or after}):
                if (layer := _with_open_sides(crf, sides)) is not None:
                    rows = (self.has_more == self.has_more.new_tensor(sides)).all(1, keepdim=True)
                    # Past nn.Module, since under sharding the weights are a plain tensor for the time of a call.
                    vars(layer)["weight"] = crf.weight
                    yield layer, mask & rows
                    mask = mask & ~rows
        yield crf, mask

    def loss(self, crf: PatternCRF, labels: Tensor, mask: Tensor) -> Tensor:
        """Return the summed negative log-likelihood of ``[batch, pieces]`` labels, where ``mask`` is true."""
        label_sets = labels[..., None] == torch.arange(crf.patterns.num_labels, device=labels.device)
        label_sets = pad(label_sets, (0, 0, FREE, FREE), value=True)
        losses = [layer(self.potentials, label_sets, own, reduction="sum") for layer, own in self._layers(crf, mask)]
        return torch.stack(losses).sum()

    def decode(self, crf: PatternCRF, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return the labels and the logits of the windows' own positions, as :func:`._head.decode` gives them."""
        (tags, logits), *others = [decode(layer, self.potentials, own) for layer, own in self._layers(crf, mask)]
        for more_tags, more_logits in others:  # The rows of another layer have tags of -100 and logits of 0.
            tags, logits = tags.maximum(more_tags), logits + more_logits
        return tags[:, FREE:-FREE].contiguous(), logits[:, FREE:-FREE].contiguous()
