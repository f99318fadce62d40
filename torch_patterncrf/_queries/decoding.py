"""The two ways to choose one labelling."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._inputs import Batch
from .operators import DECODE
from .posterior import marginals

METHODS = ("viterbi", "posterior")


def decode(batch: Batch, method: str = "viterbi") -> Tensor:
    """``[batch, time]`` labels: the most probable, or of the possible ones those with the most marginal probability."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, got {method!r}")
    if method == "posterior":
        batch = batch.scored(batch.potentials.detach(), None if batch.weight is None else batch.weight.detach())
        gains = torch.nn.functional.pad(
            marginals(batch, False), (0, batch.potentials.shape[2] - batch.structure.num_labels)
        )
        weight = None if batch.weight is None else _keeping_bans(torch.zeros_like(batch.weight), batch.weight)
        batch = batch.scored(_keeping_bans(gains, batch.potentials), weight)
    tags: Tensor = DECODE(batch)[0]
    return tags


def _keeping_bans(gains: Tensor, scores: Tensor) -> Tensor:
    # A sum, so that the NaN of a row that reads one stays.
    return gains + torch.zeros_like(gains).masked_fill(scores == -math.inf, -math.inf)
