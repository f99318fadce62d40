"""A drop-in for ``torchcrf.CRF`` of pytorch-crf 0.7.2."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from . import _queries
from ._circuit import structure_of
from ._inputs import Batch, as_tags, make_batch
from ._language import IGNORE_INDEX, Grammar, Labels, PatternLike, PatternSet, Regex
from ._runtime.modes import has_values
from ._stored import StartsUniform
from .layer import PatternCRF

__all__ = ["CRF"]


class CRF(nn.Module):
    """A first-order CRF with pytorch-crf's arguments, sign, results, errors and ``state_dict``.

    It also takes integer masks, masks with holes, and tags of -100, which take their position out.

    Args:
        num_tags: The number of labels.
        batch_first: Whether tensors are ``[batch, time, ...]`` rather than ``[time, batch, ...]``.
    """

    def __init__(self, num_tags: int, batch_first: bool = False) -> None:
        # Callers match on the wording of pytorch-crf's errors, so it is kept here and below.
        if num_tags <= 0:
            raise ValueError(f"invalid number of tags: {num_tags}")
        super().__init__()
        self.num_tags, self.batch_first = num_tags, batch_first
        self._structure = structure_of(PatternSet.linear_chain(num_tags))
        self.start_transitions = StartsUniform(torch.zeros(num_tags))
        self.end_transitions = StartsUniform(torch.zeros(num_tags))
        self.transitions = StartsUniform(torch.zeros(num_tags, num_tags))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw every parameter uniformly from -0.1 to 0.1."""
        for parameter in self.start_transitions, self.end_transitions, self.transitions:
            nn.init.uniform_(parameter, -0.1, 0.1)

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}"

    def forward(self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum") -> Tensor:
        """The log-likelihood of the tags: negate it for a loss.

        Args:
            reduction: ``"none"``, ``"sum"``, ``"mean"`` or ``"token_mean"``.
        """
        batch = self._batch(emissions, tags, mask)
        if reduction not in _queries.REDUCTIONS:
            raise ValueError(f"invalid reduction: {reduction}")
        return -_queries.loss(batch, as_tags(batch, self._rows_first(tags)), None, reduction)

    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:
        """The best labels of each sequence, one for each kept position."""
        rows: list[list[int]] = _queries.decode(self._batch(emissions, None, mask)).tolist()
        return rows if mask is None else [[tag for tag in row if tag != IGNORE_INDEX] for row in rows]

    def to_pattern_crf(
        self,
        patterns: Iterable[PatternLike | Regex] = (),
        *,
        labels: Labels | None = None,
        forbidden: Iterable[PatternLike | Regex] = (),
        grammar: Grammar | None = None,
    ) -> PatternCRF:
        """A :class:`PatternCRF` with a copy of these parameters and further patterns at weight 0.

        Without ``forbidden`` and ``grammar`` it is the same distribution. It is batch-first, and calling it gives the loss.

        Args:
            patterns: The patterns to add after those of the linear chain; any that it has already are skipped.
            labels: The names of the tags in order. By default those of ``patterns`` if that is a set, else indices.
        """
        if labels is None:
            labels = patterns.labels if isinstance(patterns, PatternSet) else self.num_tags
        chain = PatternSet.linear_chain(labels)
        if chain.num_labels != self.num_tags:
            raise ValueError(f"expected {self.num_tags} labels, one for each tag, got {chain.num_labels}")
        words = dict.fromkeys([*chain._terms, *chain._encode_all("patterns", patterns)])
        extended = PatternSet(chain.labels, map(chain._decode, words))
        weight = self._weight().detach()
        crf = PatternCRF(extended, forbidden=forbidden, grammar=grammar, device=weight.device, dtype=weight.dtype)
        crf.weight = nn.Parameter(nn.functional.pad(weight, (0, len(extended) - len(chain))))
        return crf.train(self.training)

    def _weight(self) -> Tensor:
        """In the order of :meth:`PatternSet.linear_chain`."""
        singles = self.transitions.new_zeros(self.num_tags)
        return torch.cat([singles, self.transitions.flatten(), self.start_transitions, self.end_transitions])

    def _rows_first(self, tensor: Tensor) -> Tensor:
        return tensor if self.batch_first else tensor.transpose(0, 1)

    def _batch(self, emissions: Tensor, tags: Tensor | None, mask: Tensor | None) -> Batch:
        if emissions.dim() != 3:
            raise ValueError(f"emissions must have dimension of 3, got {emissions.dim()}")
        if emissions.shape[2] != self.num_tags:
            raise ValueError(f"expected last dimension of emissions is {self.num_tags}, got {emissions.shape[2]}")
        for name, given in ("tags", tags), ("mask", mask):
            if given is not None and given.shape != emissions.shape[:2]:
                raise ValueError(
                    f"the first two dimensions of emissions and {name} must match, "
                    f"got {tuple(emissions.shape[:2])} and {tuple(given.shape)}"
                )
        if mask is not None:
            mask = self._rows_first(mask)
            if has_values(mask) and not mask[:, :1].all():
                raise ValueError("mask of the first timestep must all be on")
        return make_batch(self._structure, self._rows_first(emissions), self._weight(), mask, "auto")
