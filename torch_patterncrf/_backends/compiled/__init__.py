"""The ``numba`` backend: the circuit in compiled SIMD kernels, with one row in each lane.

This package is the only importer of Numba. docs/internals.md explains its words and its memory.

- ``sums`` and ``refined`` turn the queries into jobs, and pass on the rows that need more range.
- ``routes`` chooses the compiled variant, ``tabulate`` lays the circuit out for it, and ``launch`` runs the job in
  memory from ``workspace``.
- ``kernels/`` is the compiled code, and ``machine/`` the language that it is written in.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._inputs import Batch, check_rows
from ..._language import IGNORE_INDEX
from ..protocol import Evaluation, Gradient
from ..tensor import TensorBackend
from .kernels import decode_kernel, rank_kernel, sample_kernel
from .launch import Launch
from .refined import curvature, log_marginals, log_slopes, shared_curvature, span_log_probs
from .routes import DECODE, RANK, SAMPLE
from .sums import Summed, run_sums
from .workspace import new_tensor

_MOST_RANKED = 10_000
"""The rank job keeps its candidates sorted by insertion, which is quadratic in k. Past this, tensors do the work."""


def _new_labels(launch: Launch, *count: int) -> Tensor:
    """``[*count, batch, time]`` labels for a walk to fill, with -100 at the positions that it will not write."""
    labels = new_tensor((*count, launch.inputs.num_rows, launch.inputs.time), torch.int64)
    return labels if launch.all_kept else labels.fill_(IGNORE_INDEX)


def _sample(summed: Summed, num_samples: int, seeds: Tensor) -> Tensor:
    """``[samples, batch, time]`` labels. Each row is sampled in the tier whose sums had the range for it."""
    launch = Launch(SAMPLE, summed.launch.batch, summed.launch.tier)
    labels = _new_labels(launch, num_samples)
    launch.run(sample_kernel, num_samples=num_samples, labels=labels, seeds=seeds.clone())
    if summed.redone is not None:
        rows, later = summed.redone
        labels[:, rows] = _sample(later, num_samples, seeds[rows])
    return labels


def _best_labelling(batch: Batch) -> tuple[Launch, Tensor]:
    """A finished decode job and its ``[batch, time]`` labels, which mean nothing in the rows that have failed."""
    launch = Launch(DECODE, batch)
    labels = _new_labels(launch)
    launch.run(decode_kernel, labels=labels)
    return launch, labels


class CompiledSweep:
    """The sums of one batch. The range guard needs both passes, so the marginals come together with log Z."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._summed = batch, run_sums(batch, None, with_gradient=True, by_pattern=batch.is_wide())
        self.log_z = self._summed.value

    def marginals(self, per_pattern: bool) -> Gradient:
        batch, summed = self._batch, self._summed
        if not per_pattern:
            return Gradient(summed.marginals[..., : batch.model.num_labels], summed.counts)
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
            return Evaluation(summed.value, finite=summed.launch.succeeded)
        return Evaluation(summed.value, summed.marginals, summed.counts, summed.launch.succeeded)

    def decode(self, batch: Batch) -> Tensor:
        launch, labels = _best_labelling(batch)
        if not launch.succeeded:
            check_rows(launch.value, "decode")
        return labels

    def rank(self, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
        if k > _MOST_RANKED:
            return super().rank(batch, k)
        if k == 1:  # This saves compiling the rank job.
            launch, best = _best_labelling(batch)
            labels, found = best[None], launch.value.isfinite().long()
        else:
            launch = Launch(RANK, batch)
            labels, found = _new_labels(launch, k), new_tensor((launch.inputs.num_rows,), torch.int64)
            launch.run(rank_kernel, k=k, labels=labels, found=found)
        if not launch.succeeded:
            check_rows(launch.value.clamp(min=0), "decode")
        exists = torch.arange(k, device="cpu")[:, None] < found
        return labels if exists.all() else labels.masked_fill_(~exists[..., None], IGNORE_INDEX), exists
