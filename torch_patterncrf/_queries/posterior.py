"""The queries as plain functions of a batch, and :class:`Posterior`, which lets several of them share one sweep."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._backends import Backend, Evaluation, Gradient, NearMoves, Sweep
from .._inputs import Batch, Matches, score_matches
from .._runtime import is_exporting
from .declaration import Query, is_traced
from .eager import needs_gradient, with_backend
from .longest import DECODE_LONGEST
from .operators import (
    DECODE,
    EVALUATE,
    LOG_MARGINALS,
    MARGINALS,
    MATCH,
    PROBABILITIES,
    RANK,
    SAMPLE,
    marginals_of,
    probabilities_of,
    samples_of,
)
from .span_gradient import SPANS

METHODS = ("viterbi", "posterior", "pattern_posterior")


def evaluate(batch: Batch, tags: Tensor | None = None) -> Tensor:
    """Return each row's log Z or, given ``[batch, time]`` gold tags, its loss.

    The result is ``[batch]``, in the potentials' dtype or a more precise one.
    """
    value: Tensor = EVALUATE(batch, tags, with_gradient(batch))[0]
    return value


def with_gradient(batch: Batch) -> bool:
    """Whether ``EVALUATE`` should compute the gradient together with the value.

    ``torch.compile`` traces again when grad mode changes, but an exported or traced graph serves both modes. Such a
    graph computes the value alone, and its backward pass computes the gradient if one is ever asked for.
    """
    return needs_gradient(batch) and not (is_exporting() or torch.jit.is_tracing())


def marginals(batch: Batch, per_pattern: bool) -> Tensor:
    """Return the ``[batch, time, labels]`` marginals or, with ``per_pattern``, the ``[batch, time, patterns]`` ones."""
    probabilities: Tensor = PROBABILITIES(batch, per_pattern)[0]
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
            ``"pattern_posterior"`` does the same for the longest word at each position.
    """
    check_method(method)
    if method == "posterior":
        batch = batch.scored(batch.potentials.detach(), None if batch.weight is None else batch.weight.detach())
        batch = by_marginals(batch, marginals(batch, False))
    tags: Tensor = (DECODE_LONGEST if method == "pattern_posterior" else DECODE)(batch)[0]
    return tags


def check_method(method: str) -> None:
    """Refuse a name that is not in ``METHODS``."""
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, got {method!r}")


def by_marginals(batch: Batch, label_marginals: Tensor) -> Batch:
    """Return the batch in which a possible labelling scores the sum of its labels' marginals."""
    gains = batch.spread(label_marginals, batch.potentials.shape[2])
    weight = None if batch.weight is None else _keeping_bans(torch.zeros_like(batch.weight), batch.weight)
    return batch.scored(_keeping_bans(gains, batch.potentials), weight)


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


def near_moves(batch: Batch, k: int) -> NearMoves:
    """See ``Backend.near_moves``. The call cannot be traced."""
    moves: NearMoves = with_backend(lambda backend, row: backend.near_moves(row, k), batch)
    return moves


def score(batch: Batch, tags: Tensor, kept: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the ``[rows]`` scores of ``[rows, time]`` labels, read at the positions where ``kept`` is true.

    Row ``r`` of the labels is scored by row ``r % batch`` of the potentials, so one call can score several samples.
    """
    return score_matches(batch, Matches(*MATCH(batch, tags, kept)), dtype)


class _SharedSweep:
    """A sweep that keeps its marginals. Every query gets the same tensors, and so must not change them."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep, self.log_z = sweep, sweep.log_z
        self._marginals: dict[bool, Gradient] = {}

    def marginals(self, per_pattern: bool) -> Gradient:
        if per_pattern not in self._marginals:
            with _for_keeping():
                self._marginals[per_pattern] = self._sweep.marginals(per_pattern)
        return self._marginals[per_pattern]

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        return self._sweep.sample(num_samples, generator)


@contextmanager
def _for_keeping() -> Iterator[None]:
    """What is kept may serve a later query that records a graph, which tensors from inference mode cannot."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def _log_z_of(sweep: Sweep, batch: Batch, tags: None, gradient: bool) -> Evaluation:
    """What ``EVALUATE`` gives without tags, from a sweep that is shared."""
    value = sweep.log_z.clone()
    return Evaluation(value, *sweep.marginals(batch.is_wide()), shared=True) if gradient else Evaluation(value)


class Posterior:
    """The queries of one batch that can share a sweep, which runs when the first of them needs it.

    It caches values and never an autograd graph. Each answer gets its own node, so each can have its own backward pass.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._sweeps: dict[Backend, _SharedSweep] = {}  # There is a second one only if a backend has given up.

    def ask(self, query: Query, answer: Callable[..., Sequence[Any]], *arguments: Any) -> Sequence[Any]:
        """Return a query's results. In eager mode, ``answer(sweep, batch, *arguments)`` computes them."""
        if is_traced(self.batch):
            return query(self.batch, *arguments)
        with torch.no_grad():
            results = with_backend(lambda backend, *given: answer(self._sweep(backend), *given), self.batch, *arguments)
        return query.attach(self.batch, arguments, results) if needs_gradient(self.batch) else results

    def _sweep(self, backend: Backend) -> Sweep:
        if backend not in self._sweeps:
            with _for_keeping():
                self._sweeps[backend] = _SharedSweep(backend.sweep(self.batch))
        return self._sweeps[backend]

    def log_z(self) -> Tensor:
        """Return the ``[batch]`` log Z, in the potentials' dtype or a more precise one."""
        value: Tensor = self.ask(EVALUATE, _log_z_of, None, with_gradient(self.batch))[0]
        return value

    def marginals(self, per_pattern: bool) -> Tensor:
        """Return the ``[batch, time, patterns or labels]`` marginals, in a tensor that the caller may change."""
        probabilities: Tensor = self.ask(PROBABILITIES, probabilities_of, per_pattern)[0]
        return probabilities

    def gradient(self, per_pattern: bool) -> Gradient:
        """Return the gradient of log Z: ``[batch, time, patterns or labels]`` and ``[batch, patterns]``.

        It is differentiable. Its tensors share their memory with the cache, so the caller must not change them.
        """
        return Gradient(*self.ask(MARGINALS, marginals_of, per_pattern)[:2])

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """Draw ``[samples, batch, time]`` labels, with -100 where masked."""
        seed: Tensor | torch.Generator | None = generator
        device = self.batch.potentials.device if generator is None else generator.device
        # A generator can neither enter a graph nor draw on another kind of device, so it then only gives a seed.
        if is_traced(self.batch) or device.type != self.batch.potentials.device.type:
            seed = torch.randint(2**62, (), generator=generator, device=device)
        tags: Tensor = self.ask(SAMPLE, samples_of, num_samples, seed)[0]
        return tags
