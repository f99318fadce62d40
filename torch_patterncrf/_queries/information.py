"""Entropy and KL divergence, from the marginals: the score is linear in the potentials, and so is its mean.

A divergence needs the first distribution's marginals for the second's patterns. If the two layers differ, both are
therefore restated in the columns of one model, their *union*.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._backends import Backend, Gradient, Sweep
from .._inputs import Batch
from .._language import IGNORE_INDEX
from .._models import Lifting, Model, union_of
from .._runtime import at_least_zero, has_values, is_moderate
from .declaration import Query, is_traced
from .eager import Call, Gradients, with_backend
from .operators import CURVATURE, MARGINALS, from_own_sweep
from .posterior import Posterior, rank, score

_HUGE = 1e6
"""A smaller weight does no harm in a derivative, even where no labelling reads it."""


def _readable(scores: Tensor, is_read: Callable[[], Tensor]) -> Tensor:
    """The scores, with 0 for each that is not finite or that no labelling reads, as ``is_read()`` marks them.

    Times a probability of 0, such a score would give NaN, or overflow in its derivatives.
    """
    return scores if is_moderate(scores) else scores.where(is_read() & scores.isfinite(), 0)


def _readable_weights(weight: Tensor, counts: Tensor) -> Tensor:
    """The same for the weights, given the ``[batch, patterns]`` counts. The result broadcasts to their shape.

    Only huge weights are taken out row by row, since rows with equal weights can share the work of a derivative.
    """
    return _readable(weight, lambda: (counts != 0) | (weight.abs() < _HUGE))


def _mean_score(gradient: Gradient, scored: Batch, dtype: torch.dtype) -> Tensor:
    """``[batch]``: the mean of the score that ``scored`` gives a labelling, from a distribution's gradient of log Z.

    The two have the same model. Scores that are not finite count as 0.
    """
    marginals, counts = gradient
    mean = (marginals * _readable(scored.potentials, lambda: marginals != 0)).sum((1, 2), dtype=dtype)
    if scored.weight is None:
        return mean
    if not isinstance(counts, Tensor):
        return mean + counts.mean_score()
    return mean + (counts * _readable_weights(scored.weight, counts)).sum(1, dtype=dtype)


def _entropy_of(sweep: Sweep, batch: Batch) -> Sequence[Tensor]:
    log_z, gradient = sweep.log_z, sweep.marginals(batch.is_wide())
    value = (log_z - _mean_score(gradient, batch, log_z.dtype)).masked_fill(log_z == -math.inf, 0)
    return value.clamp(min=0).to(batch.potentials.dtype), gradient.potentials


def _shared_curvature(backend: Backend, batch: Batch, direction: Gradient, shares: Tensor) -> Gradient:
    return backend.shared_curvature(batch, direction, shares)


def _pull_back_entropy(call: Call, upstream: Tensor) -> Gradients:
    """The entropy is log Z less the scores times its gradient. So its own is minus the Hessian times the scores."""
    batch, (value, marginals) = call.batch, call.results
    # A gradient scaler looks for NaN in the gradients. A row that the caller left out must not put any there.
    shares = -upstream.masked_fill(value.isnan() & (upstream != 0), math.nan)
    weight = batch.potentials.new_zeros(batch.model.num_columns) if batch.weight is None else batch.weight
    direction = Gradient(_readable(batch.potentials, lambda: marginals != 0), weight.nan_to_num(0, 0, 0))
    plain = not (torch.is_grad_enabled() or is_traced(batch)) and has_values(upstream) and upstream.is_cpu
    if plain and direction.weight.abs().max() < _HUGE:
        by_position, by_weight = with_backend(_shared_curvature, batch, direction, shares)
    else:
        counts = MARGINALS(batch, False)[1].detach()
        by_row = _readable_weights(weight, counts).expand_as(counts)
        by_position, by_row = CURVATURE(batch, direction.potentials, by_row)
        by_position, by_weight = by_position * shares[:, None, None], (by_row * shares[:, None]).sum(0)
    return by_position, by_weight if call.wanted[1] else None


ENTROPY = Query(
    "entropy(str backend) -> (Tensor, Tensor)",
    from_own_sweep(_entropy_of),
    lambda batch: (
        batch.potentials.new_empty(batch.potentials.shape[0]),
        batch.potentials.new_empty(batch.potentials.shape),
    ),
    _pull_back_entropy,
    outputs=1,
)
"""Each row's entropy, and the marginals."""


def entropy(posterior: Posterior) -> Tensor:
    """``[batch]``: the entropy in nats. It is 0 for a row with no feasible labelling."""
    value: Tensor = posterior.ask(ENTROPY, _entropy_of)[0]
    return value.clone()  # The derivative keeps the original, and the caller may change this.


def kl_divergence(first: Posterior, second: Posterior) -> Tensor:
    """``[batch]``: KL(first || second). It is infinite where ``second`` rules out a labelling that ``first`` allows."""
    if first.batch.potentials.device != second.batch.potentials.device:  # Only one has gone to the host.
        second = Posterior(_moved(second.batch, first.batch))
    _check_comparable(first.batch, second.batch)
    other = second.batch
    if first.batch.model is not other.model:
        union = union_of(first.batch.model, other.model)
        if union.first is not None:
            first = Posterior(_lifted(first.batch, union.model, union.first))
        if union.second is not None:
            other = _lifted(other, union.model, union.second)
    log_z, other_log_z = first.log_z(), second.log_z()
    own = _mean_score(first.gradient(first.batch.is_wide()), first.batch, log_z.dtype) - log_z
    result = own - (_mean_score(first.gradient(other.is_wide()), other, log_z.dtype) - other_log_z)
    result = result.masked_fill(_escapes(first.batch, other) & ~result.isnan(), math.inf)
    dtype = torch.promote_types(first.batch.potentials.dtype, other.potentials.dtype)
    return at_least_zero(result.where(log_z != -math.inf, 0)).to(dtype)


def _moved(batch: Batch, like: Batch) -> Batch:
    """A batch with its tensors on the device of ``like``, and with the backend and the home of ``like``."""
    device = like.potentials.device
    weight = None if batch.weight is None else batch.weight.to(device)
    mask = None if batch.mask is None else batch.mask.to(device)
    return like._replace(model=batch.model, potentials=batch.potentials.to(device), weight=weight, mask=mask)


def _check_comparable(first: Batch, second: Batch) -> None:
    """Refuse two batches that differ in their labels, their ``[batch, time]`` or their masks."""
    labels = first.model.encoded.alphabet.labels, second.model.encoded.alphabet.labels
    shapes = first.potentials.shape[:2], second.potentials.shape[:2]
    if labels[0] != labels[1]:
        raise ValueError(f"KL divergence expects the same labels in the same order, got {labels[0]} and {labels[1]}")
    if shapes[0] != shapes[1]:
        raise ValueError(f"KL divergence expects one [batch, time], got {tuple(shapes[0])} and {tuple(shapes[1])}")
    if has_values(first.potentials) and (differs := first.full_mask() != second.full_mask()).any():
        raise ValueError(
            f"KL divergence expects the same mask, got two that differ in row {int(differs.nonzero()[0, 0])}"
        )


def _lifted(batch: Batch, union: Model, lifting: Lifting) -> Batch:
    """The same distribution as the batch's, written in the union's columns."""
    potentials = batch.potentials
    columns, banned = (torch.tensor(part, dtype=torch.int64, device=potentials.device) for part in lifting)
    weight = potentials.new_zeros(union.num_columns)
    if batch.weight is not None:
        weight = weight.index_copy(0, columns, batch.weight)
    weight = weight.index_fill(0, banned, -math.inf)
    if batch.is_wide():
        potentials = potentials.new_zeros(*potentials.shape[:2], union.num_columns).index_copy(2, columns, potentials)
    return batch.restated(union, potentials, weight)


def _escapes(first: Batch, second: Batch) -> Tensor:
    """``[batch]``: whether some labelling that ``first`` allows reads a score of ``-inf`` in ``second``.

    Marginals could underflow and hide such a labelling. So this scores 1 for each ``-inf`` of ``second``, and decodes
    the labelling that reads the most of them.
    """
    scores = [second.potentials] if second.weight is None else [second.potentials, second.weight]
    if has_values(second.potentials) and not any((part == -math.inf).any() for part in scores):
        return second.potentials.new_zeros(len(second.potentials), dtype=torch.bool)
    if first.is_wide() != second.is_wide():
        first, second = first.widened(), second.widened()

    def tally(own: Tensor | None, other: Tensor | None) -> Tensor:
        """Scores of ``-inf`` where ``own`` has that, 1 where only ``other`` has it, and 0 elsewhere."""
        nothing = first.potentials.new_zeros(first.model.num_columns)
        counted = nothing if other is None else (other == -math.inf).to(nothing.dtype)
        return counted if own is None else counted.masked_fill(own == -math.inf, -math.inf)

    tallied = first.scored(tally(first.potentials, second.potentials), tally(first.weight, second.weight))
    tags = rank(tallied, 1)[0][0]
    return score(tallied, tags, tags != IGNORE_INDEX, tallied.potentials.dtype) > 0.5
