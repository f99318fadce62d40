"""The ``numba`` backend: the circuit in compiled SIMD kernels, with one row in each lane.

This package is the only importer of Numba. docs/internals.md explains its words and its memory.

- ``sums`` and ``refined`` turn the queries into jobs, and pass on the rows that need more range. ``flows``
  makes the gradient of the weights from what a job has left.
- ``routes`` chooses the compiled variant, ``tabulate`` lays the circuit out for it, and ``launch`` runs the job in
  memory from ``workspace``.
- ``direct`` runs the two jobs that need none of that, and ``streams`` the one that goes on from call to call.
- ``precompiled`` compiles routes before any call needs them.
- ``kernels/`` is the compiled code, and ``machine/`` the language that it is written in.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._inputs import Batch, check_rows
from ..._language import IGNORE_INDEX
from ..near import NearMoves
from ..protocol import Evaluation, Gradient
from ..tensor import TensorBackend
from .direct import alignments, word_gains
from .kernels import LARGEST_STEP, decode_kernel, near_kernel, rank_kernel, sample_kernel
from .launch import Order, run_job
from .precompiled import compile_ahead
from .refined import curvature, log_marginals, log_slopes, shared_curvature, span_log_probs
from .routes import DECODE, NEAR_ROUTE, RANK, SAMPLE
from .streams import CompiledTrellis, decode_small
from .sums import Summed, run_sums

_MOST_RANKED = 10_000
"""The rank job keeps its candidates sorted by insertion, which is quadratic in k. Past this, tensors do the work."""
_DECODING = Order(DECODE, decode_kernel)


def _sample(summed: Summed, num_samples: int, seeds: Tensor) -> Tensor:
    """``[samples, batch, time]`` labels. Each row is sampled in the tier whose sums had the range for it."""
    order = Order(SAMPLE, sample_kernel, (("num_samples", num_samples),))
    labels: Tensor = run_job(order, summed.batch, summed.tier, seeds=seeds.clone()).results["labels"]
    if summed.redone is not None:
        rows, later = summed.redone
        labels[:, rows] = _sample(later, num_samples, seeds[rows])
    return labels


class CompiledSweep:
    """The sums of one batch. The range guard needs both passes, so the marginals come together with log Z."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._summed = batch, run_sums(batch, None, with_gradient=True, by_pattern=batch.is_wide())
        self.log_z = self._summed.value

    def marginals(self, per_pattern: bool) -> Gradient:
        batch, summed = self._batch, self._summed
        if not per_pattern:
            return Gradient(batch.of_labels(summed.marginals), summed.counts)
        if not batch.is_wide():
            summed = run_sums(batch, None, with_gradient=True, by_pattern=True)
        return Gradient(summed.marginals, summed.counts)

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        seeds = self.log_z.new_empty(len(self.log_z), dtype=torch.int64).random_(generator=generator)
        return _sample(self._summed, num_samples, seeds)


class CompiledBackend(TensorBackend):
    """It inherits the tensor backend, which serves the few calls that the kernels hand back."""

    curvature = staticmethod(curvature)
    log_marginals = staticmethod(log_marginals)
    log_slopes = staticmethod(log_slopes)
    spans = staticmethod(span_log_probs)
    alignments = staticmethod(alignments)
    word_gains = staticmethod(word_gains)

    def shared_curvature(self, batch: Batch, direction: Gradient, shares: Tensor) -> Gradient:
        product = None if batch.is_wide() else shared_curvature(batch, direction, shares)
        return product or super().shared_curvature(batch, direction, shares)

    def sweep(self, batch: Batch) -> CompiledSweep:
        return CompiledSweep(batch)

    def evaluate(self, batch: Batch, tags: Tensor | None, gradient: bool) -> Evaluation:
        summed = run_sums(batch, tags, gradient, batch.is_wide())
        if summed.refused:
            # The general method names what is forbidden, and takes a swamping offset off the potentials first.
            return super().evaluate(batch, tags, gradient)
        if not gradient:
            return Evaluation(summed.value, finite=summed.succeeded)
        return Evaluation(summed.value, summed.marginals, summed.counts, summed.succeeded)

    def token_loss(self, batch: Batch, tokens: Tensor, gradient: bool) -> Evaluation:
        log_z = self.evaluate(batch, None, gradient)
        # Both sums are in float64, so only a huge offset must be taken off first, at the cost of a copy.
        if any(LARGEST_STEP * batch.potentials.shape[1] < abs(value) < math.inf for value in log_z.value.tolist()):
            return super().token_loss(batch, tokens, gradient)
        return self.less_alignments(batch, tokens, log_z)

    def decode(self, batch: Batch) -> Tensor:
        if (found := decode_small(batch)) is not None:
            return found
        results, succeeded, _ = run_job(_DECODING, batch)
        if not succeeded:
            check_rows(results["value"], "decode")
        labels: Tensor = results["labels"]
        return labels

    def near_moves(self, batch: Batch, k: int) -> NearMoves:
        results = run_job(Order(DECODE, near_kernel, (("k", k),), route=NEAR_ROUTE), batch).results
        counts, sources, targets, losses = (results[name].numpy() for name in NearMoves._fields[:-1])
        return NearMoves(counts, sources, targets, losses, results["safe_below"].item())

    def rank(self, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
        if k > _MOST_RANKED:
            return super().rank(batch, k)
        if k == 1:  # This saves compiling the rank job.
            results, succeeded, _ = run_job(_DECODING, batch)
            labels, found = results["labels"][None], results["value"].isfinite().long()
        else:
            results, succeeded, _ = run_job(Order(RANK, rank_kernel, (("k", k),)), batch)
            labels, found = results["labels"], results["found"]
        if not succeeded:
            check_rows(results["value"].clamp(min=0), "decode")
        exists = torch.arange(k, device="cpu")[:, None] < found
        return labels if exists.all() else labels.masked_fill_(~exists[..., None], IGNORE_INDEX), exists
