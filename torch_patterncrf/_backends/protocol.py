"""What a backend provides. It returns plain tensors; autograd is attached above it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._inputs import Batch, match_gold, score_matches, subtract_matches
from .._runtime.modes import has_values

_SPAN_ELEMENTS = 2**24
"""Each span costs a copy of its row's potentials; this many are made at a time."""


class Counts(Protocol):
    """Each row's derivative by the weights, in a form that is cheaper to sum than to spell out."""

    def total(self, factors: Tensor | None) -> Tensor:
        """``[patterns]``: their sum over the rows, each times its factor if there are any."""

    def by_row(self) -> Tensor:
        """``[batch, patterns]``."""


def spelled_out(counts: Tensor | Counts) -> Tensor:
    """``[batch, patterns]``."""
    return counts if isinstance(counts, Tensor) else counts.by_row()


class Gradient(NamedTuple):
    """The derivatives of one value per row. They are 0 in a row that is infeasible or reads NaN or ``+inf``."""

    potentials: Tensor
    """``[batch, time, columns]``."""
    weight: Any
    """Each row's own derivative by the weights: a ``[batch, patterns]`` tensor, or from a sweep :class:`Counts`."""


class Evaluation(NamedTuple):
    """Log Z or the loss of each row."""

    value: Tensor
    """``[batch]``, in the potentials' dtype or a wider one; NaN in a row that reads NaN or ``+inf``."""
    marginals: Tensor | None = None
    """With ``counts``, the value's :class:`Gradient`, if that was asked for."""
    counts: Tensor | Counts | None = None
    finite: bool = False
    """True if the backend knows, without asking the device, that no value is NaN."""
    shared: bool = False
    """Whether others hold the same tensors."""


class Sweep(Protocol):
    """The forward messages of one batch, and the queries that share them."""

    log_z: Tensor
    """``[batch]``, in the potentials' dtype or a wider one."""

    def marginals(self, per_pattern: bool) -> Gradient:
        """The gradient of log Z, with one column per pattern or per label."""

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """``[samples, batch, time]`` labels, for a batch whose log Z is finite."""


def restricted_to_spans(batch: Batch, allowed: Tensor, spans: Tensor) -> Iterator[tuple[Batch, Tensor]]:
    """Some spans at a time: a row for each that only allows the sets within it, and the rows that they came from."""
    _, time, columns = batch.potentials.shape
    positions = torch.arange(time, device=spans.device)
    for part in spans.split(max(1, _SPAN_ELEMENTS // max(1, time * columns))) if has_values(spans) else [spans]:
        rows, start, stop = part.unbind(1)
        outside = (positions < start[:, None]) | (stop[:, None] <= positions)
        yield batch.rows(rows).restricted(allowed[rows] | outside[..., None]), rows


class Backend(Protocol):
    """One way to run the recurrence."""

    def sweep(self, batch: Batch) -> Sweep:
        """Run the forward pass and keep its messages."""

    def decode(self, batch: Batch) -> Tensor:
        """``[batch, time]`` best labels; ``ValueError`` for a row that has none."""

    def rank(self, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
        """``[k, batch, time]`` best labels, in any order after the best; ``[k, batch]`` whether each exists."""

    def curvature(self, batch: Batch, direction: Gradient) -> Gradient:
        """Each row's Hessian of log Z times a direction, which may have a column for every pattern in any case."""

    def log_marginals(self, batch: Batch) -> Tensor:
        """``[batch, time, labels]``, exact where a marginal underflows; NaN at the kept positions of a broken row."""

    def log_slopes(self, batch: Batch, logs: Tensor, upstream: Tensor) -> Gradient:
        """The gradient of the sum of the finite ``logs``, which :meth:`log_marginals` gave, times ``upstream``."""

    def spans(self, batch: Batch, allowed: Tensor, spans: Tensor) -> Tensor:
        """``[spans]`` log-probabilities that all labels of a span are in the sets. Here each costs a pass."""
        log_z = self.sweep(batch).log_z
        parts = [self.sweep(fixed).log_z - log_z[rows] for fixed, rows in restricted_to_spans(batch, allowed, spans)]
        return torch.cat(parts).clamp(max=0).masked_fill(log_z[spans[:, 0]] == -math.inf, -math.inf)

    def evaluate(self, batch: Batch, tags: Tensor | None, gradient: bool) -> Evaluation:
        """Log Z or, given ``[batch, time]`` tags, the loss. A backend may replace this with a fused pass."""
        if tags is None:
            sweep = self.sweep(batch)
            return Evaluation(sweep.log_z, *sweep.marginals(batch.is_wide())) if gradient else Evaluation(sweep.log_z)
        matches, (batch, _) = match_gold(batch, tags), batch.centred()
        sweep = self.sweep(batch.labelled(tags))
        loss = (sweep.log_z - score_matches(batch, matches, sweep.log_z.dtype)).clamp(min=0)
        loss = loss.masked_fill(sweep.log_z == -math.inf, math.inf)
        if not gradient:
            return Evaluation(loss)
        marginals, counts = sweep.marginals(batch.is_wide())
        subtract_matches(matches, sweep.log_z.isfinite(), marginals, counts := spelled_out(counts))
        return Evaluation(loss, marginals, counts)
