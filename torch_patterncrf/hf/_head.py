"""The classifier's head, which turns the encoder's hidden states into potentials, and the output that it leads to."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from transformers.utils import ModelOutput

from .. import PatternCRF
from ._words import OFF

_LEAD = 1e-3
"""The least by which the decoded label's logit exceeds the others. It is well above float32's rounding of any logit."""


@dataclass
class Output(ModelOutput):
    """What the classifier returns. A training step decodes nothing, so it has neither ``logits`` nor ``tags``.

    Attributes:
        loss: The negative log-likelihood per word.
        logits: ``[batch, pieces, labels]``, without gradient: the log-marginals, with every other label lowered to just
            below the decoded one if it is not there already. So ``argmax`` gives ``tags``. They are 0 where no word
            starts.
        tags: ``[batch, pieces]``: the most probable labelling; -100 where no word starts.
        potentials: ``[batch, pieces, labels]``: the layer's input.
    """

    loss: Tensor | None = None
    logits: Tensor | None = None
    tags: Tensor | None = None
    potentials: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None
    attentions: tuple[Tensor, ...] | None = None


class Head(nn.Module):
    """The projection and the layer, as one module so that PEFT trains and saves both as the ``classifier``.

    The projection is not an ``nn.Linear``, which LoRA and quantisation would take for a part of the encoder.
    """

    def __init__(self, width: int, crf: PatternCRF, dtype: torch.dtype) -> None:
        super().__init__()
        # Half precision would round away the small steps of weights that grow to several units.
        dtype = torch.promote_types(dtype, torch.float32)
        self.weight = nn.Parameter(torch.empty(crf.patterns.num_labels, width, dtype=dtype))
        self.bias = nn.Parameter(torch.empty(crf.patterns.num_labels, dtype=dtype))
        # Not "crf": users list that in PEFT's modules_to_save, and PEFT cannot save one such module inside another.
        self.chain = crf.to(dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=0.02)
        nn.init.zeros_(self.bias)

    def forward(self, hidden: Tensor) -> Tensor:
        """Project ``[batch, pieces, width]`` hidden states to ``[batch, pieces, labels]`` potentials."""
        return nn.functional.linear(hidden.to(self.weight), self.weight, self.bias)


@torch.no_grad()
def decode(crf: PatternCRF, potentials: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the best ``[batch, pieces]`` labels, and ``[batch, pieces, labels]`` logits whose ``argmax`` they are.

    The logits are the log-marginals, capped just below that of the best label. Where the mask is false, the label is
    -100 and the logits are 0.
    """
    tags, marginals = crf.decode(potentials, mask), crf.marginals(potentials, mask)
    logits = marginals.clamp(torch.finfo(marginals.dtype).tiny, 1.0).log()
    chosen = tags.clamp(min=0)[..., None]
    own = logits.gather(2, chosen)
    return tags, logits.minimum(own - _LEAD).scatter(2, chosen, own).where(tags[..., None] != OFF, 0)
