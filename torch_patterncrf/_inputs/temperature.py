"""Dividing all the scores of a batch by a temperature."""

from __future__ import annotations

import math

from torch import Tensor

from .._runtime import has_values
from .batch import Batch


def tempered(batch: Batch, temperature: float | Tensor) -> Batch:
    """The batch with its potentials and weights divided by a positive number, or by a tensor that holds one."""
    # The default is the integer 1, since torch.compile(dynamic=True) would take a float for an input and compile twice.
    if not isinstance(temperature, Tensor) and temperature == 1:
        return batch
    if isinstance(temperature, Tensor):
        if temperature.numel() != 1:
            raise ValueError(f"temperature must be one number, got a tensor of shape {tuple(temperature.shape)}")
        temperature = temperature.reshape(()).to(batch.potentials)
    if (not isinstance(temperature, Tensor) or has_values(temperature)) and not 0 < temperature < math.inf:
        shown = temperature.item() if isinstance(temperature, Tensor) else temperature
        raise ValueError(f"temperature must be positive and finite, got {shown}")

    def divided(scores: Tensor) -> Tensor:
        # A score of -inf, or a NaN that is never read, would otherwise make the temperature's gradient NaN.
        finite = scores.isfinite()
        return (scores.where(finite, 0) / temperature).where(finite, scores)

    return batch.scored(divided(batch.potentials), None if batch.weight is None else divided(batch.weight))
