"""The validated inputs of a query, and the batches that derive from them."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._circuit import Circuit, Structure
from .._language import IGNORE_INDEX
from .._runtime.logspace import common_offset, is_moderate


class Batch(NamedTuple):
    """Made by ``make_batch``. Pickled distributions hold one, so a new field goes last and has a default."""

    structure: Structure
    potentials: Tensor
    """``[batch, time, labels]`` or ``[batch, time, patterns]``, float32 or float64."""
    weight: Tensor | None
    """``[patterns]``, or ``[batch, patterns]`` to differentiate row by row; of the potentials' dtype."""
    mask: Tensor | None
    """``[batch, time]``, bool."""
    backend: str = "auto"
    home: torch.device | None = None
    """The caller's device, if the tensors were copied from there to the host."""

    @property
    def circuit(self) -> Circuit:
        return self.structure.circuit

    def sent_home(self, result: Tensor) -> Tensor:
        """A result on the caller's device."""
        return result if self.home is None else result.to(self.home)

    def is_wide(self) -> bool:
        """Whether patterns longer than one label have potentials of their own."""
        return self.potentials.shape[2] != self.structure.num_labels

    def full_mask(self) -> Tensor:
        """The mask, all true if there is none."""
        if self.mask is not None:
            return self.mask
        return torch.ones(self.potentials.shape[:2], dtype=torch.bool, device=self.potentials.device)

    def scored(self, potentials: Tensor, weight: Tensor | None) -> Batch:
        """The same rows with other scores."""
        return Batch(self.structure, potentials, weight, self.mask, self.backend, self.home)

    def labelled(self, tags: Tensor) -> Batch:
        """The batch without the positions whose tag is -100."""
        mask = self.full_mask() & (tags != IGNORE_INDEX)
        return Batch(self.structure, self.potentials, self.weight, mask, self.backend, self.home)

    def restricted(self, allowed: Tensor) -> Batch:
        """The batch with a potential of ``-inf`` for every label outside the ``[batch, time, labels]`` sets."""
        banned = torch.nn.functional.pad(~allowed, (0, self.potentials.shape[2] - allowed.shape[2]))
        return self.scored(self.potentials.masked_fill(banned, -math.inf), self.weight)

    def centred(self) -> tuple[Batch, Tensor]:
        """The same distribution without the labels' common offset at each position, and that ``[batch, time]`` offset.

        A large offset would swallow the difference between log Z and a score.
        """
        labels = self.potentials[..., : self.structure.num_labels]
        if self.backend in ("auto", "numba") and is_moderate(labels):  # Those keep log Z in float64.
            return self.scored(self.potentials.clone(), self.weight), labels.new_zeros(labels.shape[:2])
        offset = common_offset(labels)
        is_label = torch.arange(self.potentials.shape[2], device=offset.device) < self.structure.num_labels
        potentials = self.potentials - offset.where(is_label, 0)
        return self.scored(potentials, self.weight), offset[..., 0].where(self.full_mask(), 0)

    def rows(self, rows: Tensor | slice) -> Batch:
        """The batch of the given row indices."""
        weight = self.weight if self.weight is None or self.weight.dim() == 1 else self.weight[rows]
        mask = None if self.mask is None else self.mask[rows]
        return Batch(self.structure, self.potentials[rows], weight, mask, self.backend, self.home)

    def widened(self) -> Batch:
        """The same distribution, with a column of potentials for every pattern."""
        missing = self.structure.num_patterns - self.potentials.shape[2]
        return self.scored(torch.nn.functional.pad(self.potentials, (0, missing)), self.weight) if missing else self
