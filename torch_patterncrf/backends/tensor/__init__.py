"""The ``torch`` backend: the circuit in log-space tensor operations, on any device and in the input's precision."""

from __future__ import annotations

import torch
from torch import Tensor

from ...batch import Batch, check_rows
from ..protocol import Backend, Sweep
from .dense import best_sweep
from .ranking import best_labellings


class TensorBackend(Backend):
    """No step of its loops over time reads a value back from the device."""

    def sweep(self, batch: Batch) -> Sweep:
        return best_sweep(batch)

    @torch.no_grad()
    def decode(self, batch: Batch) -> Tensor:
        tags, scores = best_labellings(batch, 1)
        check_rows(scores[0], "decode")
        return tags[0]

    @torch.no_grad()
    def rank(self, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
        tags, scores = best_labellings(batch, k)
        check_rows(scores[0].clamp(min=0), "rank")
        return tags, scores.isfinite()
