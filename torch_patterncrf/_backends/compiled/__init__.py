"""The ``numba`` backend: the circuit in compiled SIMD kernels, with one sequence per lane.

Sums start in scaled probabilities. A row that the range guard rejects moves on to float64, and from there to
logarithms, which hold anything. This package is the only importer of Numba.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..._circuit import Indices
from ..._inputs import Batch, check_rows
from ..._language import IGNORE_INDEX
from ..protocol import Evaluation, Gradient
from ..tensor import TensorBackend
from .kernels import Paths, walk_kernel
from .launch import Launch
from .refined import curvature, log_marginals, log_slopes
from .spans import span_log_probs
from .sums import Summed, first_tier, run_sums

_MOST_RANKED = 10_000
"""The kernel keeps its candidates sorted by insertion, which is quadratic in k."""


def _walk(launch: Launch, count: int, seeds: Tensor | None = None) -> tuple[Tensor, Indices]:
    """``[count, batch, time]`` labels, and how many of them each row has."""
    rows = launch.inputs.num_rows
    labels = torch.empty((count, rows, launch.inputs.time), dtype=torch.int64, device="cpu")
    if count > 1 or not launch.all_kept:
        labels.fill_(IGNORE_INDEX)
    found = np.empty(rows * (1 + 2 * count), np.int64)
    regrets, size = found.ctypes.data + 8 * rows, rows * count
    paths = Paths(
        count=count,
        labels=labels,
        found=found,
        seeds=seeds,
        regrets=regrets,
        states=regrets + 8 * size,
        places=regrets + 12 * size,
    )
    launch.run(walk_kernel, paths=paths)
    return labels, found[:rows]


def _sample(summed: Summed, num_samples: int, seeds: Tensor) -> Tensor:
    """Each row in the tier that had the range for it."""
    route = summed.launch.route
    labels = _walk(
        Launch(summed.launch.batch, None, route.semiring, route.double, walk=max(1, num_samples)),
        num_samples,
        seeds.clone(),
    )[0]
    if summed.again is not None:
        rows, later = summed.again
        labels[:, rows] = _sample(later, num_samples, seeds[rows])
    return labels


class CompiledSweep:
    """The range guard needs both passes, so the marginals come with log Z."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._summed = batch, run_sums(batch, None, batch.potentials.shape[2], first_tier(batch))
        self.log_z = self._summed.value

    def marginals(self, per_pattern: bool) -> Gradient:
        batch, summed = self._batch, self._summed
        if per_pattern and not batch.is_wide():
            summed = run_sums(batch, None, batch.structure.num_patterns, first_tier(batch))
        return Gradient(
            summed.marginals if per_pattern else summed.marginals[..., : batch.structure.num_labels], summed.counts
        )

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        seeds = self.log_z.new_empty(len(self.log_z), dtype=torch.int64).random_(generator=generator)
        return _sample(self._summed, num_samples, seeds)


class CompiledBackend(TensorBackend):
    """Fuses the transposes, the exponentials, the gold score and the gradient into one call per thread."""

    curvature = staticmethod(curvature)
    log_marginals = staticmethod(log_marginals)
    log_slopes = staticmethod(log_slopes)
    spans = staticmethod(span_log_probs)

    def sweep(self, batch: Batch) -> CompiledSweep:
        return CompiledSweep(batch)

    def evaluate(self, batch: Batch, tags: Tensor | None, gradient: bool) -> Evaluation:
        summed = run_sums(batch, tags, batch.potentials.shape[2] if gradient else 0, first_tier(batch))
        if summed.refused:
            # The general route names what is forbidden, and takes a swamping offset off the potentials first.
            return super().evaluate(batch, tags, gradient)
        if not gradient:
            return Evaluation(summed.value, finite=summed.launch.succeeded)
        return Evaluation(summed.value, summed.marginals, summed.counts, summed.launch.succeeded)

    def decode(self, batch: Batch) -> Tensor:
        launch = Launch(batch, None, "max", batch.potentials.dtype == torch.float64, walk=1)
        labels, _ = _walk(launch, 1)
        if not launch.succeeded:
            check_rows(launch.value, "decode")
        return labels[0]

    def rank(self, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
        if k > _MOST_RANKED:
            return super().rank(batch, k)
        launch = Launch(batch, None, "max", batch.potentials.dtype == torch.float64, walk=k)
        labels, found = _walk(launch, k)
        if not launch.succeeded:
            check_rows(launch.value.clamp(min=0), "rank")
            labels[:, torch.from_numpy(found == 0)] = IGNORE_INDEX
        return labels, torch.from_numpy(np.arange(k)[:, None] < found).clone()
