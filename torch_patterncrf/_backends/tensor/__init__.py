"""The ``torch`` backend: the circuit in log-space tensor operations, on any device and in the input's precision.

``layers`` rearranges the circuit into a *network* of a few large layers, and ``scores`` weighs its arcs. Four passes
run over those: ``sweep`` for log Z, marginals and samples; ``dense`` for the same on small automata; ``ranking`` for
the best labellings; and ``differentiable`` for log-marginals and higher derivatives. ``lattice`` and ``gains`` need no
network.
"""

from __future__ import annotations

from torch import Tensor

from ..._inputs import Batch, check_rows
from ..protocol import Backend, Gradient, Sweep
from .dense import best_sweep
from .differentiable import hessian_product, log_marginals, log_marginals_product, token_hessian_product
from .gains import word_gains
from .lattice import alignments
from .layers import Layer, SetTree, network
from .ranking import best_labellings
from .sweep import TensorSweep


class TensorBackend(Backend):
    """Answers every query in tensor operations. Its loops over time never wait for a value from the device."""

    alignments = staticmethod(alignments)
    word_gains = staticmethod(word_gains)

    def sweep(self, batch: Batch) -> Sweep:
        return best_sweep(batch)

    def curvature(self, batch: Batch, direction: Gradient) -> Gradient:
        return hessian_product(batch, direction)

    def log_marginals(self, batch: Batch) -> Tensor:
        return log_marginals(batch)

    def log_slopes(self, batch: Batch, logs: Tensor, upstream: Tensor) -> Gradient:
        return log_marginals_product(batch, upstream)

    def decode(self, batch: Batch) -> Tensor:
        tags, scores = best_labellings(batch, 1)
        check_rows(scores[0], "decode")
        return tags[0]

    def rank(self, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
        tags, scores = best_labellings(batch, k)
        # The clamp lets a row with no feasible labelling pass: none of its k labellings exists. NaN still raises.
        check_rows(scores[0].clamp(min=0), "decode")
        return tags, scores.isfinite()
