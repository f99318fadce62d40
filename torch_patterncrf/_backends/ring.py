"""The ``ring`` backend: the paper's Algorithm 1 for log Z, autograd for marginals, and Algorithm 2 for samples.

Algorithm 1 subtracts, and the ``torch`` backend computes again the rows that this spoils by cancellation. That backend
also decodes, because a ring has no maximum.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._inputs import Batch
from .._runtime import has_values, recorded, recording, report
from ..algorithms import RingMessages, forward_messages, plain_batch, sample_from_messages
from .protocol import Gradient
from .tensor import TensorBackend, TensorSweep, best_sweep


class RingSweep:
    """The messages of Algorithm 1 for one batch, with an autograd graph of their own that gives the marginals.

    The graph starts from copies of the scores, so it is not connected to the caller's graph.

    Attributes:
        log_z: ``[batch]``; NaN in a row that reads NaN or ``+inf``.
    """

    def __init__(self, batch: Batch) -> None:
        with recording():
            weight = batch.potentials.new_zeros(()) if batch.weight is None else batch.weight
            rows = weight.expand(len(batch.potentials), batch.model.num_columns)
            self._inputs = recorded(batch.widened().potentials), recorded(rows)
            mask = None if batch.mask is None else batch.mask.clone()
            self._plain = plain_batch(Batch(batch.model, *self._inputs, mask))
            self._messages: RingMessages = forward_messages(self._plain, batch.potentials.dtype)
        spoiled, broken = self._messages.spoiled, self._plain.broken
        self._trusted = ~(spoiled | broken)
        self.log_z = self._messages.log_z.detach().masked_fill(broken, math.nan)
        # The indices of the spoiled rows, and the torch backend's sweep over them.
        self._again: tuple[Tensor, TensorSweep] | None = None
        if has_values(spoiled) and len(rows := (spoiled & ~broken).nonzero()[:, 0]):
            report("ring", rows.tolist())
            potentials, weight = (tensor.detach().to(self.log_z.dtype) for tensor in self._inputs)
            self._again = rows, best_sweep(Batch(batch.model, potentials, weight, mask).rows(rows))
            self.log_z[rows] = self._again[1].log_z

    def marginals(self, per_pattern: bool) -> Gradient:
        """Return the gradient of log Z: ``[batch, time, patterns or labels]`` and ``[batch, patterns]``."""
        with recording():
            # The sum over the scores adds nothing; it ties an empty batch to its inputs.
            total = self._messages.log_z.sum() + self._plain.scores[:0].sum()
            marginals, counts = torch.autograd.grad(total, self._inputs, retain_graph=True)
        if not per_pattern:
            marginals = marginals[..., : self._plain.model.num_labels]
        # The gradient of a difference may round to just outside the range of a probability.
        marginals = marginals.clamp(0, 1).where(self._trusted[:, None, None], 0).contiguous()
        counts = counts.clamp(min=0).where(self._trusted[:, None], 0)
        if self._again is not None:
            rows, sweep = self._again
            marginals[rows], counts[rows] = (part.to(counts.dtype) for part in sweep.marginals(per_pattern))
        return Gradient(marginals, counts)

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """Draw ``[samples, batch, time]`` labels, with -100 where masked."""
        samples = sample_from_messages(self._plain, self._messages, num_samples, generator)
        if self._again is not None:
            rows, sweep = self._again
            samples[:, rows] = sweep.sample(num_samples, generator)
        return samples


class RingBackend(TensorBackend):
    """The ``torch`` backend with Algorithm 1 as its sweep.

    So log Z, marginals and samples come from the ring. Best labellings, log-marginals and second derivatives do not.
    """

    def sweep(self, batch: Batch) -> RingSweep:
        return RingSweep(batch)
