"""The queries as the layer and its distribution ask them, alone or sharing one sweep."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._backends import Backend, Evaluation, Gradient, Sweep, choose
from .._inputs import Batch, Matches, score_matches
from .._runtime.modes import is_exporting
from .declaration import is_traced, needs_gradient
from .operators import DECODE, EVALUATE, LOG_MARGINALS, MARGINALS, MATCH, PROBABILITIES, RANK, SAMPLE, SPANS

METHODS = ("viterbi", "posterior")


def evaluate(
    batch: Batch, tags: Tensor | None = None, backend: Backend | None = None, share: float | None = None
) -> Tensor:
    """``[batch]`` log Z or, given tags, the loss, in the widest dtype that the backend has.

    With ``share``, which is for eager mode, it may instead be the scalar sum of those times the share.
    """
    gradient = needs_gradient(batch)
    # Only torch.compile traces again when grad mode changes. Other graphs get a gradient if it is asked for.
    if gradient and (is_exporting() or torch.jit.is_tracing()):
        gradient = False
    value: Tensor = EVALUATE(batch, tags, gradient, *[share] * (share is not None), backend=backend)[0]
    return value


def marginals(batch: Batch, per_pattern: bool, backend: Backend | None = None) -> Tensor:
    """``[batch, time, labels]`` or ``[batch, time, patterns]``."""
    probabilities: Tensor = PROBABILITIES(batch, per_pattern, backend=backend)[0]
    return probabilities


def log_marginals(batch: Batch) -> Tensor:
    """``[batch, time, labels]``."""
    logs: Tensor = LOG_MARGINALS(batch)[0]
    return logs


def span_log_probs(batch: Batch, allowed: Tensor, spans: Tensor) -> Tensor:
    """See :meth:`Backend.spans`."""
    logs: Tensor = SPANS(batch, allowed, spans)[0]
    return logs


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


def rank(batch: Batch, k: int) -> tuple[Tensor, Tensor]:
    """See :meth:`Backend.rank`."""
    tags, exists = RANK(batch, k)
    return tags, exists


def score(batch: Batch, tags: Tensor, kept: Tensor, dtype: torch.dtype) -> Tensor:
    """``[rows]`` scores of ``[rows, time]`` labels at the positions ``kept``. The rows wrap around the batch."""
    return score_matches(batch, Matches(*MATCH(batch, tags, kept)), dtype)


class _Remembering:
    """Stands for the backend of one batch, and for its sweep: it runs that once, and keeps what it gave."""

    def __init__(self) -> None:
        self._sweep: Sweep | None = None
        self._marginals: dict[bool, Gradient] = {}

    def sweep(self, batch: Batch) -> _Remembering:
        if self._sweep is None:
            # What is kept may serve a later query that records a graph, which inference tensors cannot.
            with torch.inference_mode(False), torch.no_grad():
                self._sweep = sweep = choose(batch).sweep(batch)
            self.log_z, self.sample = sweep.log_z, sweep.sample
        return self

    def marginals(self, per_pattern: bool) -> Gradient:
        assert self._sweep is not None
        if per_pattern not in self._marginals:
            with torch.inference_mode(False), torch.no_grad():
                self._marginals[per_pattern] = self._sweep.marginals(per_pattern)
        return self._marginals[per_pattern]

    def evaluate(self, batch: Batch, tags: None, gradient: bool) -> Evaluation:
        value = self.sweep(batch).log_z.clone()
        return Evaluation(value, *self.marginals(batch.is_wide()), shared=True) if gradient else Evaluation(value)


class Posterior:
    """The queries that share one sweep. It keeps values only: each answer gets its own autograd node."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._backend: Any = _Remembering()

    def log_z(self) -> Tensor:
        """See :func:`evaluate`."""
        return evaluate(self.batch, None, self._backend)

    def marginals(self, per_pattern: bool) -> Tensor:
        """See :func:`marginals`."""
        return marginals(self.batch, per_pattern, self._backend)

    def gradient(self, per_pattern: bool) -> Gradient:
        """That of log Z. The caller must not change it."""
        return Gradient(*MARGINALS(self.batch, per_pattern, backend=self._backend)[:2])

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """``[samples, batch, time]``."""
        seed: Tensor | torch.Generator | None = generator
        device = self.batch.potentials.device if generator is None else generator.device
        if is_traced(self.batch) or device.type != self.batch.potentials.device.type:
            seed = torch.randint(2**62, (), generator=generator, device=device)
        tags: Tensor = SAMPLE(self.batch, num_samples, seed, backend=self._backend)[0]
        return tags
