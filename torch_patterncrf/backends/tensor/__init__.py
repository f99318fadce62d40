"""The ``torch`` backend: the circuit in log-space tensor operations, on any device and in the input's precision."""

from __future__ import annotations

from torch import Tensor

from ...batch import Batch, check_rows
from ..protocol import Backend, Sweep
from .ranking import best_labellings
from .sweep import TensorSweep


class TensorBackend(Backend):
    """No step of its loops over time reads a value back from the device."""

    def sweep(self, batch: Batch) -> Sweep:
        return TensorSweep(batch)

    def decode(self, batch: Batch) -> Tensor:
        tags, scores = best_labellings(batch, 1)
        check_rows(scores[0], "decode")
        return tags[0]
