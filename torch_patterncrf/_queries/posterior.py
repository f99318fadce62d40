"""The queries as plain functions of a batch, and :class:`Posterior`, which lets several of them share one sweep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import Backend, Evaluation, Gradient, Sweep, choose
from .._inputs import Batch, Matches, score_matches
from .._runtime.modes import is_exporting
from .declaration import Query, is_traced, needs_gradient
from .operators import DECODE, EVALUATE, LOG_MARGINALS, MARGINALS, MATCH, PROBABILITIES, RANK, SAMPLE
from .span_gradient import SPANS

METHODS = ("viterbi", "posterior")


def evaluate(
    batch: Batch, tags: Tensor | None = None, backend: Backend | None = None, share: float | None = None
) -> Tensor:
    """Return each row's log Z or, given tags, its loss, as ``[batch]`` in the potentials' dtype or a more precise one.

    Args:
        tags: ``[batch, time]`` gold labels.
        backend: Runs the query in eager mode, instead of the backend that the batch names.
        share: For eager mode only. It lets the query save two autograd nodes by returning a scalar, the sum over the
            rows times ``share``. The query may decline, so the caller must look at the result's shape.
    """
    gradient = needs_gradient(batch)
    # torch.compile traces again when grad mode changes, but an exported or traced graph serves both modes. Such a
    # graph computes the value alone, and its backward pass computes the gradient if one is ever asked for.
    if gradient and (is_exporting() or torch.jit.is_tracing()):
        gradient = False
    # The registered operator has no argument for a share.
    arguments = (tags, gradient) if share is None else (tags, gradient, share)
    value: Tensor = EVALUATE(batch, *arguments, backend=backend)[0]
    return value


def marginals(batch: Batch, per_pattern: bool, backend: Backend | None = None) -> Tensor:
    """Return the ``[batch, time, labels]`` marginals or, with ``per_pattern``, the ``[batch, time, patterns]`` ones."""
    probabilities: Tensor = PROBABILITIES(batch, per_pattern, backend=backend)[0]
    return probabilities


def log_marginals(batch: Batch) -> Tensor:
    """Return the ``[batch, time, labels]`` logarithms of the marginals, exact even where a marginal underflows."""
    logs: Tensor = LOG_MARGINALS(batch)[0]
    return logs


def span_log_probs(batch: Batch, allowed: Tensor, spans: Tensor) -> Tensor:
    """Return, as ``[spans]``, the log-probability that every label within a span is an allowed one.

    Args:
        allowed: Bool ``[batch, time, labels]`` sets of labels.
        spans: ``[spans, 3]``: row, start and stop.
    """
    logs: Tensor = SPANS(batch, allowed, spans)[0]
    return logs


def decode(batch: Batch, method: str = "viterbi") -> Tensor:
    """Return the best ``[batch, time]`` labels, with -100 where masked.

    Args:
        method: ``"viterbi"`` finds the most probable labelling. ``"posterior"`` finds the feasible labelling whose
            labels have the largest sum of marginals, by running Viterbi's algorithm with the marginals as scores.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, got {method!r}")
    if method == "posterior":
        batch = batch.scored(batch.potentials.detach(), None if batch.weight is None else batch.weight.detach())
        longer = batch.potentials.shape[2] - batch.structure.num_labels
        gains = torch.nn.functional.pad(marginals(batch, False), (0, longer))
        weight = None if batch.weight is None else _keeping_bans(torch.zeros_like(batch.weight), batch.weight)
        batch = batch.scored(_keeping_bans(gains, batch.potentials), weight)
    tags: Tensor = DECODE(batch)[0]
    return tags


def _keeping_bans(gains: Tensor, scores: Tensor) -> Tensor:
    """Return the gains with ``-inf`` wherever the scores, of the same shape, have it."""
    # Added, not filled in: a row that reads NaN has NaN gains, and must keep them so that decoding refuses it.
    return gains + torch.zeros_like(gains).masked_fill(scores == -math.inf, -math.inf)


def rank(batch: Batch, k: int) -> tuple[Tensor, Tensor]:
    """Return the ``k`` best labellings of each row as ``[k, batch, time]``, and as ``[k, batch]`` whether each exists.

    The best comes first, and the others may come in any order.
    """
    tags, exists = RANK(batch, k)
    return tags, exists


def score(batch: Batch, tags: Tensor, kept: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the ``[rows]`` scores of ``[rows, time]`` labels, read at the positions where ``kept`` is true.

    Row ``r`` of the labels is scored by row ``r % batch`` of the potentials, so one call can score several samples.
    """
    return score_matches(batch, Matches(*MATCH(batch, tags, kept)), dtype)


class _Remembering:
    """A cache for one batch, which a query takes for its backend and then for that backend's sweep.

    It runs the real backend's sweep on first use, and keeps the sweep and the marginals for later queries.
    """

    def __init__(self) -> None:
        self._sweep: Sweep | None = None
        self._marginals: dict[bool, Gradient] = {}

    def sweep(self, batch: Batch) -> _Remembering:
        """Run the sweep if it has not run yet, and return this object to stand for it."""
        if self._sweep is None:
            # What is kept may serve a later query that records a graph, which inference tensors cannot.
            with torch.inference_mode(False), torch.no_grad():
                self._sweep = sweep = choose(batch).sweep(batch)
            self.log_z, self.sample = sweep.log_z, sweep.sample
        return self

    def marginals(self, per_pattern: bool) -> Gradient:
        """Return the gradient of log Z. Every call gets the same tensors, so the caller must not change them."""
        assert self._sweep is not None
        if per_pattern not in self._marginals:
            with torch.inference_mode(False), torch.no_grad():
                self._marginals[per_pattern] = self._sweep.marginals(per_pattern)
        return self._marginals[per_pattern]

    def evaluate(self, batch: Batch, tags: None, gradient: bool) -> Evaluation:
        """Return log Z and, if it is asked for, the cached gradient, which is marked as shared."""
        value = self.sweep(batch).log_z.clone()
        return Evaluation(value, *self.marginals(batch.is_wide()), shared=True) if gradient else Evaluation(value)


class Posterior:
    """The queries of one batch that can share a sweep, which runs when the first of them needs it.

    It caches values and never an autograd graph. Each answer gets its own node, so each can have its own backward pass.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._backend: Any = _Remembering()

    def run(self, query: Query) -> Sequence[Tensor]:
        """Return the results of a query that has no arguments, and needs nothing of its backend but the sweep."""
        return query(self.batch, backend=self._backend)

    def log_z(self) -> Tensor:
        """Return the ``[batch]`` log Z, in the potentials' dtype or a more precise one."""
        return evaluate(self.batch, None, self._backend)

    def marginals(self, per_pattern: bool) -> Tensor:
        """Return the ``[batch, time, patterns or labels]`` marginals, in a tensor that the caller may change."""
        return marginals(self.batch, per_pattern, self._backend)

    def gradient(self, per_pattern: bool) -> Gradient:
        """Return the gradient of log Z: ``[batch, time, patterns or labels]`` and ``[batch, patterns]``.

        It is differentiable. Its tensors share their memory with the cache, so the caller must not change them.
        """
        return Gradient(*MARGINALS(self.batch, per_pattern, backend=self._backend)[:2])

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """Draw ``[samples, batch, time]`` labels, with -100 where masked."""
        seed: Tensor | torch.Generator | None = generator
        device = self.batch.potentials.device if generator is None else generator.device
        # A generator can neither enter a graph nor draw on another kind of device, so it then only gives a seed.
        if is_traced(self.batch) or device.type != self.batch.potentials.device.type:
            seed = torch.randint(2**62, (), generator=generator, device=device)
        tags: Tensor = SAMPLE(self.batch, num_samples, seed, backend=self._backend)[0]
        return tags
