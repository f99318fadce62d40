"""What a backend provides. It returns plain tensors; autograd is attached above it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._inputs import Batch, match_gold, score_matches, subtract_matches
from .._models import Model
from .._runtime import has_values
from .near import NearMoves, near_moves

_SPAN_ELEMENTS = 2**24
"""Each span costs a copy of its row's potentials. At most so many potentials are copied at a time."""


class CannotCompileError(RuntimeError):
    """The compiled backend needs a kernel that Numba fails to compile."""


class Counts(Protocol):
    """Each row's derivative by the weights, in a form that is cheaper to sum than to spell out."""

    def total(self, shares: Tensor | None) -> Tensor:
        """``[patterns]``: the sum of the rows' derivatives, each times its item of the ``[batch]`` shares, if any."""

    def by_row(self) -> Tensor:
        """``[batch, patterns]``: each row's own."""

    def mean_score(self) -> Tensor:
        """``[batch]``, float64: each row's counts times the batch's finite weights. The counts must be of log Z."""

    def take_apart(self) -> tuple[Callable[..., Counts], Sequence[Tensor | None]]:
        """A function that makes these counts from some tensors, and those tensors. It holds nothing large itself."""


def spelled_out(counts: Tensor | Counts) -> Tensor:
    """The counts as a ``[batch, patterns]`` tensor, whichever form they have."""
    return counts if isinstance(counts, Tensor) else counts.by_row()


def summed_over_rows(counts: Tensor | Counts, shares: Tensor | None) -> Tensor:
    """``[patterns]``: the sum of the rows' counts, whichever form they have, each times its share if there are any."""
    if not isinstance(counts, Tensor):
        return counts.total(shares)
    return (counts if shares is None else counts * shares[:, None]).sum(0)


class Gradient(NamedTuple):
    """The derivatives of one value per row. They are 0 in a row that is infeasible or reads NaN or ``+inf``."""

    potentials: Tensor
    """``[batch, time, columns]``."""
    weight: Any
    """Each row's own derivative by the weights: a ``[batch, patterns]`` tensor. A sweep may give :class:`Counts`."""


class Evaluation(NamedTuple):
    """Log Z or the loss of each row."""

    value: Tensor
    """``[batch]``, in the potentials' dtype or a wider one; NaN in a row that reads NaN or ``+inf``."""
    marginals: Tensor | None = None
    """This and ``counts`` are the two parts of the value's :class:`Gradient`, if that was asked for."""
    counts: Tensor | Counts | None = None
    finite: bool = False
    """True if the backend knows, without asking the device, that no value is NaN."""
    shared: bool = False
    """Whether a distribution also keeps these tensors for other queries, so that nobody may change them."""


class Alignments(NamedTuple):
    """The alignments of given tokens with frames that each emit the next one or wait."""

    total: Tensor
    """``[batch]``: the log-sum of their scores, or the best score. It is ``-inf`` where there is no alignment."""
    frames: Tensor | None
    """``[batch, tokens]``: where the best one emits each token, with the padding moved to the end."""


class Sweep(Protocol):
    """One batch whose log Z has been computed, and the queries that share that work."""

    log_z: Tensor
    """``[batch]``, in the potentials' dtype or a wider one."""

    def marginals(self, per_pattern: bool) -> Gradient:
        """The gradient of log Z, with one column per pattern or per label."""

    def sample(self, num_samples: int, generator: torch.Generator | None) -> Tensor:
        """``[samples, batch, time]`` labels, for a batch whose log Z is finite."""


def restricted_to_spans(batch: Batch, allowed: Tensor, spans: Tensor) -> Iterator[tuple[Batch, Tensor]]:
    """Batches with one row for each span, in which only the ``allowed`` labels are possible within that span.

    Each batch comes with the indices of the original rows that its rows are copies of.
    """
    _, time, columns = batch.potentials.shape
    positions = torch.arange(time, device=spans.device)
    for part in spans.split(max(1, _SPAN_ELEMENTS // max(1, time * columns))) if has_values(spans) else [spans]:
        rows, start, stop = part.unbind(1)
        outside = (positions < start[:, None]) | (stop[:, None] <= positions)
        yield batch.rows(rows).restricted(allowed[rows] | outside[..., None]), rows


class Backend(Protocol):
    """One way to run the recurrence."""

    def sweep(self, batch: Batch) -> Sweep:
        """Compute log Z, and keep what the marginals and the samples need."""

    def decode(self, batch: Batch) -> Tensor:
        """The ``[batch, time]`` labels of each row's best labelling. It raises ``ValueError`` if a row has none."""

    def rank(self, batch: Batch, k: int) -> tuple[Tensor, Tensor]:
        """Each row's ``k`` best labellings, with the best first and the others in any order.

        Returns:
            Their ``[k, batch, time]`` labels, and ``[k, batch]`` flags for whether the row has that many labellings.
        """

    def near_moves(self, batch: Batch, k: int) -> NearMoves:
        """The ``k`` moves of least regret at each step, as ``near.py`` explains.

        The batch is one feasible row with weights and without a mask, of narrow float64 potentials on the CPU.
        """
        return near_moves(batch, k)

    def curvature(self, batch: Batch, direction: Gradient) -> Gradient:
        """Each row's Hessian of log Z times a direction.

        The direction may have a column for each label or for each pattern, whichever the potentials have.
        """

    def shared_curvature(self, batch: Batch, direction: Gradient, shares: Tensor) -> Gradient:
        """The Hessian of the sum of each row's log Z times its item of ``shares``, times a direction.

        In the direction and in the result, the part for the weights is one ``[patterns]`` tensor for all rows.
        """
        by_row = direction.weight.expand(len(shares), -1)
        by_position, by_row = self.curvature(batch, Gradient(direction.potentials, by_row))
        return Gradient(by_position * shares[:, None, None], summed_over_rows(by_row, shares))

    def log_marginals(self, batch: Batch) -> Tensor:
        """The ``[batch, time, labels]`` logarithms of the marginals, which are exact even where a marginal underflows.

        They are NaN at the kept positions of a row that reads NaN or ``+inf``.
        """

    def log_slopes(self, batch: Batch, logs: Tensor, upstream: Tensor) -> Gradient:
        """The gradient of the sum of the finite ``logs``, which :meth:`log_marginals` gave, times ``upstream``."""

    def word_gains(self, model: Model, marginals: Tensor) -> Tensor:
        """New ``[batch, time, patterns]`` potentials, from the patterns' marginals.

        The probability that a word is the longest to end at a position is its marginal less those of its children in
        the tree of ``word_parents``. A word's *gain* is that probability less its parent's, and other patterns gain 0.
        So the gains that a labelling reads at a position add up to the probability of its own longest word there.
        """

    def alignments(self, batch: Batch, tokens: Tensor, best: bool, gradient: Gradient | None) -> Alignments:
        """Sum over the alignments of ``[batch, tokens]`` checked targets, or find the ``best``.

        The batch's model must be a ``token_model``. The results mean nothing in a row that reads NaN or ``+inf``.

        Args:
            gradient: Two contiguous tensors, from which the gradient of each finite total is subtracted.
        """

    def token_loss(self, batch: Batch, tokens: Tensor, gradient: bool) -> Evaluation:
        """The loss of ``[batch, tokens]`` checked targets: log Z less the log-sum over their alignments."""
        batch, _ = batch.centred()
        return self.less_alignments(batch, tokens, self.evaluate(batch, None, gradient))

    def less_alignments(self, batch: Batch, tokens: Tensor, log_z: Evaluation) -> Evaluation:
        """Turn what :meth:`evaluate` gave without tags into the loss of some tokens. It changes that in place."""
        value, marginals, counts, finite, _ = log_z
        parts = None
        if marginals is not None and counts is not None:
            parts = Gradient(marginals.contiguous(), spelled_out(counts).contiguous())
        total = self.alignments(batch, tokens, False, parts).total
        loss = (value - total).clamp(min=0).masked_fill(~value.isnan() & ~total.isfinite(), math.inf)
        if parts is None:
            return Evaluation(loss, finite=finite)
        failed = ~loss.to(batch.potentials.dtype).isfinite()  # As the caller will see it.
        if not (failed.is_cpu and has_values(failed)) or failed.any():
            parts.potentials.masked_fill_(failed[:, None, None], 0)
            parts.weight.masked_fill_(failed[:, None], 0)
        return Evaluation(loss, *parts, finite)

    def spans(self, batch: Batch, allowed: Tensor, spans: Tensor) -> Tensor:
        """For each of the ``[spans, 3]`` spans, the log-probability that all its labels are ``allowed``.

        This general way takes a pass over the row for each span. A backend may have a better one.
        """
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
