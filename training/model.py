"""An encoder joined to the pattern CRF, in plain PyTorch."""

from typing import Literal

import torch
from torch import Tensor, nn

from torch_patterncrf import PatternCRF

from .batches import Inputs, encode
from .options import Decoding
from .plain import Items, Patterns, Rules, expand, pattern_set

OFF = -100


class SequenceLabeller(nn.Module):
    """An encoder, followed by a linear projection and a :class:`~torch_patterncrf.PatternCRF`.

    Args:
        encoder: Maps a batch's inputs, a tensor or a dict of keywords, to ``[batch, time, width]``.
        width: Size of the encoder's last dimension.
        patterns: The patterns to score. Like the rules, they may be given as plain data, as a config does.
        potentials: With ``"shared"`` the encoder scores single labels and each longer pattern has one weight. With
            ``"position"`` the encoder also scores every pattern at every position.
        forbidden: Patterns that never occur.
        grammar: What every sequence must match as a whole, as for the layer.
        open_ends: Whether each row is a crop of something longer, as for the layer.
        decoding: The layer's method of decoding.
    """

    def __init__(
        self,
        encoder: nn.Module,
        width: int,
        patterns: Patterns,
        *,
        potentials: Literal["shared", "position"] = "shared",
        forbidden: Items = (),
        grammar: Rules = None,
        open_ends: bool = False,
        decoding: Decoding = "viterbi",
    ) -> None:
        super().__init__()
        if potentials not in ("shared", "position"):
            raise ValueError(f"potentials must be 'shared' or 'position', got {potentials!r}")
        self.encoder = encoder
        self.patterns = patterns = pattern_set(patterns)
        self.potentials = potentials
        self.decoding = decoding
        self.labels = [str(label) for label in patterns.labels]
        forbidden, grammar = expand(forbidden, patterns.labels), expand(grammar, patterns.labels)
        self.crf = PatternCRF(patterns, forbidden=forbidden, grammar=grammar, open_ends=open_ends)
        # The projection needs no bias, because the layer has a weight for each single label.
        self.projection = nn.Linear(width, patterns.num_labels, bias=False)
        self.pattern_projection = None
        if potentials == "position" and len(patterns) > patterns.num_labels:
            self.pattern_projection = nn.Parameter(torch.zeros(len(patterns) - patterns.num_labels, width))

    @property
    def _is_softmax(self) -> bool:
        """Whether the layer has only single labels and no rules, so that each position is independent."""
        return len(self.patterns) == self.patterns.num_labels and not self.crf.forbidden and not self.crf.grammar

    def forward(self, inputs: Inputs) -> Tensor:
        """The potentials, ``[batch, time, labels]`` or ``[batch, time, patterns]``."""
        hidden = encode(self.encoder, inputs, self.projection.in_features)
        scores = self.projection(hidden)
        if self.pattern_projection is None:
            return scores
        return torch.cat([scores, nn.functional.linear(hidden, self.pattern_projection)], dim=-1)

    def loss(self, inputs: Inputs, tags: Tensor, mask: Tensor | None = None) -> Tensor:
        """Negative log-likelihood, summed over the batch. ``tags`` is ``[batch, time]``, -100 for padding.

        Given a ``mask``, a tag of -100 at a position that it keeps stands for any label. ``tags`` may also be bool
        sets of labels, ``[batch, time, labels]``.
        """
        potentials = self(inputs)
        if tags.dim() == 3:
            return self.crf(potentials, tags, mask, reduction="sum")
        if self._is_softmax and tags.shape == potentials.shape[:2]:  # The layer has the message for other shapes.
            tags = tags if mask is None else tags.masked_fill(mask == 0, OFF)
            logits = (potentials + self.crf.weight).flatten(0, 1)
            return nn.functional.cross_entropy(logits, tags.flatten(), ignore_index=OFF, reduction="sum")
        if mask is None:
            return self.crf(potentials, tags, reduction="sum")
        return self.crf(potentials, self.allowed(tags), mask, reduction="sum")

    def allowed(self, tags: Tensor) -> Tensor:
        """The bool label sets ``[batch, time, labels]`` for ``tags``, in which a tag of -100 allows every label."""
        return (tags[..., None] == torch.arange(len(self.labels), device=tags.device)) | (tags[..., None] == OFF)

    def decode(self, inputs: Inputs, mask: Tensor | None = None) -> Tensor:
        """The best labels, ``[batch, time]``; -100 where masked."""
        return self.crf.decode(self(inputs), mask, method=self.decoding)

    def names(self, tags: Tensor) -> list[list[str]]:
        """The label names of each row, without its padding."""
        return [[self.labels[tag] for tag in row if tag != OFF] for row in tags.tolist()]
