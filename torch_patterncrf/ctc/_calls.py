"""From the labels of frames that emit or wait to tokens with their confidences."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from .._models import Model


@dataclass
class Call:
    """The tokens of one row of a ``TokenCRF``."""

    tokens: list[int]
    """Their label indices."""
    frames: list[int]
    """The frame that emits each. Masked frames count in this numbering."""
    confidences: list[float]
    """For each, a number from 0 to 1 that is higher where the token is more likely right."""


def calls(model: Model, labels: Tensor, marginals: Tensor, fits: Tensor) -> list[Call | None]:
    out = []
    for row, m, fit in zip(labels, marginals, fits.tolist()):
        frames = ((row >= 0) & (row < model.num_labels - 1)).nonzero()[:, 0]
        out.append(Call(row[frames].tolist(), frames.tolist(), m[frames, row[frames]].tolist()) if fit else None)
    return out
