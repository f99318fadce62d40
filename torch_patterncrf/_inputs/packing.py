"""Moves the kept positions of each row together, and clears the scores that are not read, in tensor operations.

The chain skips a masked position, so the kept positions on its two sides are neighbours.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._models import Model
from .._runtime import on_device
from .batch import Batch


class Packing(NamedTuple):
    """The way to move the kept positions of each row to its front. A kept position's index there is its *step*."""

    lengths: Tensor
    """``[batch]``: the number of steps in each row."""
    kept: Tensor
    """``[batch, time]``: whether the row has that step."""
    position: Tensor | None
    """``[batch, time]``: the position of each step, followed by the masked ones; ``None`` without a mask."""

    def pack(self, values: Tensor, fill: float) -> Tensor:
        """Reorder ``[batch, time, ...]`` values from positions to steps, with ``fill`` past each row's length."""
        if self.position is None:
            return values
        # A fill, not a product with the mask: padding may hold NaN.
        return values.gather(1, _like(self.position, values)).masked_fill(_like(~self.kept, values), fill)

    def unpack(self, values: Tensor, fill: float) -> Tensor:
        """Reorder ``[batch, time, ...]`` values from steps back to positions, with ``fill`` at the masked ones."""
        if self.position is None:
            return values
        filled = values.masked_fill(_like(~self.kept, values), fill)
        return torch.empty_like(filled).scatter(1, _like(self.position, values), filled)


def _like(index: Tensor, values: Tensor) -> Tensor:
    """Expand a ``[batch, time]`` tensor to the shape of ``[batch, time, ...]`` values."""
    return index.reshape(*index.shape, *[1] * (values.dim() - 2)).expand_as(values)


def packing_of(mask: Tensor, *, all_kept: bool = False) -> Packing:
    """Return the packing of a bool ``[batch, time]`` mask. ``all_kept`` promises that the mask is true everywhere."""
    lengths = mask.sum(1)
    kept = torch.arange(mask.shape[1], device=mask.device) < lengths[:, None]
    if all_kept:
        return Packing(lengths, kept, None)
    # A stable sort puts the kept positions first, and leaves them in their order.
    return Packing(lengths, kept, (~mask).to(torch.uint8).argsort(dim=1, stable=True))


def fits(fit: Any, packing: Packing) -> Tensor:
    """Return whether each pattern can end at each step of each row, as ``[batch, time, patterns]``.

    Args:
        fit: The patterns' ``Fit``, with its arrays as tensors.
    """
    first, last, closes = fit
    steps = torch.arange(packing.kept.shape[1], device=first.device)[:, None]
    final = steps == packing.lengths[:, None, None] - 1
    return (first <= steps) & (steps <= last) & packing.kept[..., None] & (final | ~closes)


class Packed(NamedTuple):
    """A batch ordered by step, in which every score is finite or ``-inf``."""

    packing: Packing
    potentials: Tensor
    """``[batch, time, columns]``: 0 past the end of a row, and where a pattern cannot end."""
    weight: Tensor
    """``[batch, patterns]``: 0 for a pattern that can end nowhere in the row."""
    broken: Tensor
    """``[batch]``: whether the row is *broken*, which is to say that it reads NaN or ``+inf``. Those scores are 0 here.
    """


def _fit(model: Model) -> Any:
    return model.fit


def pack(batch: Batch) -> Packed:
    """Order a batch by step and clear what is not read. It is differentiable, and a cleared score gets gradient 0."""
    packing = packing_of(batch.full_mask(), all_kept=batch.mask is None)
    first, last, closes = fit = on_device(batch.model, _fit, batch.potentials)
    potentials = packing.pack(batch.potentials, 0)
    if batch.is_wide():
        potentials = potentials.where(fits(fit, packing), 0)

    final = packing.lengths[:, None] - 1
    weight = potentials.new_zeros(()) if batch.weight is None else batch.weight
    weight = weight.where((first <= final) & ((final <= last) | ~closes), 0)

    sound_potentials, sound_weight = potentials < math.inf, weight < math.inf
    broken = ~(sound_potentials.flatten(1).all(1) & sound_weight.all(1))
    return Packed(packing, potentials.where(sound_potentials, 0), weight.where(sound_weight, 0), broken)
