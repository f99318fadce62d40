"""The validated inputs of a query, and the batches that derive from them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._circuit import Circuit
from .._language import IGNORE_INDEX
from .._models import Model
from .._runtime import common_offset, is_moderate


class Arguments(NamedTuple):
    """The tensors of one call, before any check."""

    potentials: Tensor
    weight: Tensor | None
    mask: Tensor | None
    others: tuple[Any, ...] = ()
    """The call's further arguments, such as its tags."""
    home: torch.device | None = None
    """The caller's device, if the tensors were copied from there to the host."""


class Batch(NamedTuple):
    """A model with the checked scores and mask of one call. ``make_batch`` makes it.

    Shapes call the model's columns ``patterns``, since for a layer each column scores one.

    Pickled distributions hold a batch, so a new field must go last and have a default.
    """

    model: Model
    potentials: Tensor
    """``[batch, time, labels]`` or, if wide, ``[batch, time, patterns]``; float32 or float64."""
    weight: Tensor | None
    """``[patterns]`` scores that count at every position, in the potentials' dtype.

    They are ``[batch, patterns]`` where each row needs a derivative of its own.
    """
    mask: Tensor | None
    """``[batch, time]``, bool: true at the positions that are kept. ``None`` keeps them all."""
    backend: str = "auto"
    """The name of the backend that the caller asked for."""
    home: torch.device | None = None
    """The caller's device, if the tensors were copied from there to the host."""

    @property
    def circuit(self) -> Circuit:
        return self.model.circuit

    def sent_home(self, result: Tensor) -> Tensor:
        """Return a result on the caller's device, which is a copy if the batch was moved to the host."""
        return result if self.home is None else result.to(self.home)

    def is_wide(self) -> bool:
        """Whether the potentials have a column for every pattern, and not only for the single labels."""
        return self.potentials.shape[2] != self.model.num_labels

    def of_labels(self, values: Tensor) -> Tensor:
        """Return the single labels' part of ``[..., labels or patterns]`` values. It may be a view."""
        columns, count = self.model.label_columns, self.model.num_labels
        return values[..., :count] if columns is None or values.shape[-1] == count else values[..., list(columns)]

    def spread(self, values: Tensor, width: int) -> Tensor:
        """Put ``[..., labels]`` values into the labels' columns of ``[..., width]`` zeros. Wide values stay."""
        if self.model.label_columns is None or values.shape[-1] == width:
            return torch.nn.functional.pad(values, (0, width - values.shape[-1]))
        columns = torch.tensor(self.model.label_columns, device=values.device)
        return values.new_zeros(*values.shape[:-1], width).index_copy(-1, columns, values)

    def full_mask(self) -> Tensor:
        """Return the ``[batch, time]`` mask, or one that is true everywhere if the batch has none."""
        if self.mask is not None:
            return self.mask
        return torch.ones(self.potentials.shape[:2], dtype=torch.bool, device=self.potentials.device)

    def scored(self, potentials: Tensor, weight: Tensor | None) -> Batch:
        """Return the same rows and mask with other potentials and weights."""
        return Batch(self.model, potentials, weight, self.mask, self.backend, self.home)

    def restated(self, model: Model, potentials: Tensor, weight: Tensor | None) -> Batch:
        """Return the same rows and mask under a derived model. That need not be a list of words, as the ring needs."""
        return Batch(
            model, potentials, weight, self.mask, "torch" if self.backend == "ring" else self.backend, self.home
        )

    def in_double(self) -> Batch:
        """Return the batch with float64 potentials and weights."""
        return self.scored(self.potentials.double(), None if self.weight is None else self.weight.double())

    def labelled(self, tags: Tensor) -> Batch:
        """Return the batch with every position masked whose tag, in the ``[batch, time]`` tags, is -100."""
        mask = self.full_mask() & (tags != IGNORE_INDEX)
        return Batch(self.model, self.potentials, self.weight, mask, self.backend, self.home)

    def restricted(self, allowed: Tensor) -> Batch:
        """Return the batch with a potential of ``-inf`` for each label outside the ``[batch, time, labels]`` sets."""
        banned = self.spread(~allowed, self.potentials.shape[2])
        return self.scored(self.potentials.masked_fill(banned, -math.inf), self.weight)

    def centred(self) -> tuple[Batch, Tensor]:
        """Take from the label potentials at each position the offset that they have in common.

        The distribution stays the same. A large offset would swallow the difference between log Z and a score.

        Returns:
            The batch, whose potentials are always a new tensor, and the ``[batch, time]`` offsets, 0 where masked.
        """
        labels = self.of_labels(self.potentials)
        # The compiled kernels keep log Z in float64, where a moderate offset does no harm.
        if self.backend in ("auto", "numba") and is_moderate(labels):
            return self.scored(self.potentials.clone(), self.weight), labels.new_zeros(labels.shape[:2])
        offset = common_offset(labels)
        is_label = self.spread(offset.new_ones(self.model.num_labels), self.potentials.shape[2]) > 0
        potentials = self.potentials - offset.where(is_label, 0)
        return self.scored(potentials, self.weight), offset[..., 0].where(self.full_mask(), 0)

    def rows(self, rows: Tensor | slice) -> Batch:
        """Return the batch of the rows with the given indices, which may repeat."""
        weight = self.weight if self.weight is None or self.weight.dim() == 1 else self.weight[rows]
        mask = None if self.mask is None else self.mask[rows]
        return Batch(self.model, self.potentials[rows], weight, mask, self.backend, self.home)

    def widened(self) -> Batch:
        """Return the same distribution with wide potentials, in which the added columns are 0."""
        if self.potentials.shape[2] == self.model.num_columns:
            return self
        return self.scored(self.spread(self.potentials, self.model.num_columns), self.weight)
