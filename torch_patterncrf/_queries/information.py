"""Entropy and KL divergence, from the marginals: the score is linear in the potentials, and so is its mean.

A divergence needs the first distribution's marginals for the second's patterns. If the two layers differ, both are
therefore restated in the columns of one structure, their *union*.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import Backend, Gradient
from .._circuit import Structure, structure_of
from .._inputs import Batch
from .._language import IGNORE_INDEX, PatternSet, source_columns
from .._runtime.logspace import at_least_zero, is_moderate
from .._runtime.modes import has_values
from .declaration import Call, Gradients, Query, is_traced, with_backend
from .operators import CURVATURE, MARGINALS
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

    The two have the same structure. Scores that are not finite count as 0.
    """
    marginals, counts = gradient
    mean = (marginals * _readable(scored.potentials, lambda: marginals != 0)).sum((1, 2), dtype=dtype)
    if scored.weight is None:
        return mean
    if not isinstance(counts, Tensor):
        return mean + counts.mean_score()
    return mean + (counts * _readable_weights(scored.weight, counts)).sum(1, dtype=dtype)


def _entropy(backend: Backend, batch: Batch) -> Sequence[Tensor]:
    sweep = backend.sweep(batch)
    log_z, gradient = sweep.log_z, sweep.marginals(batch.is_wide())
    value = (log_z - _mean_score(gradient, batch, log_z.dtype)).masked_fill(log_z == -math.inf, 0)
    return value.clamp(min=0).to(batch.potentials.dtype), gradient.potentials


def _pull_back_entropy(call: Call, upstream: Tensor) -> Gradients:
    """The entropy is log Z less the scores times its gradient. So its own is minus the Hessian times the scores."""
    batch, (value, marginals) = call.batch, call.results
    # A gradient scaler looks for NaN in the gradients. A row that the caller left out must not put any there.
    shares = -upstream.masked_fill(value.isnan() & (upstream != 0), math.nan)
    weight = batch.potentials.new_zeros(batch.structure.num_patterns) if batch.weight is None else batch.weight
    direction = Gradient(_readable(batch.potentials, lambda: marginals != 0), weight.nan_to_num(0, 0, 0))
    plain = not (torch.is_grad_enabled() or is_traced(batch)) and has_values(upstream) and upstream.is_cpu
    if plain and direction.weight.abs().max() < _HUGE:
        by_position, by_weight = with_backend(batch, lambda backend: backend.shared_curvature(batch, direction, shares))
    else:
        counts = MARGINALS(batch, False)[1].detach()
        by_row = _readable_weights(weight, counts).expand_as(counts)
        by_position, by_row = CURVATURE(batch, direction.potentials, by_row)
        by_position, by_weight = by_position * shares[:, None, None], (by_row * shares[:, None]).sum(0)
    return by_position, by_weight if call.wanted[1] else None


ENTROPY = Query(
    "entropy(str backend) -> (Tensor, Tensor)",
    _entropy,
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
    return posterior.run(ENTROPY)[0].clone()  # The derivative keeps the original, and the caller may change this.


def kl_divergence(first: Posterior, second: Posterior) -> Tensor:
    """``[batch]``: KL(first || second). It is infinite where ``second`` rules out a labelling that ``first`` allows."""
    if first.batch.potentials.device != second.batch.potentials.device:  # Only one has gone to the host.
        second = Posterior(_moved(second.batch, first.batch))
    _check_comparable(first.batch, second.batch)
    other = second.batch
    if first.batch.structure is not other.structure:
        first, other = _over_shared_columns(first, other)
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
    return like._replace(structure=batch.structure, potentials=batch.potentials.to(device), weight=weight, mask=mask)


def _check_comparable(first: Batch, second: Batch) -> None:
    """Refuse two batches that differ in their labels, their ``[batch, time]`` or their masks."""
    labels = first.structure.patterns.labels, second.structure.patterns.labels
    shapes = first.potentials.shape[:2], second.potentials.shape[:2]
    if labels[0] != labels[1]:
        raise ValueError(f"KL divergence expects the same labels in the same order, got {labels[0]} and {labels[1]}")
    if shapes[0] != shapes[1]:
        raise ValueError(f"KL divergence expects one [batch, time], got {tuple(shapes[0])} and {tuple(shapes[1])}")
    if has_values(first.potentials) and (differs := first.full_mask() != second.full_mask()).any():
        raise ValueError(
            f"KL divergence expects the same mask, got two that differ in row {int(differs.nonzero()[0, 0])}"
        )


class _Lifting(NamedTuple):
    """Where the scores of one structure go among the columns of a union.

    The fields are lists because a tracer takes those for constants, and would take arrays for inputs.
    """

    columns: list[int]
    """``[patterns]``: the union's column for each of the structure's own."""
    banned: list[int]
    """The union's columns that get a weight of ``-inf``: what the structure rules out and the union does not."""


class _Comparison(NamedTuple):
    """What the divergence between two structures needs at every call."""

    union: Structure | None
    """``None`` if one of the two is the union itself: to hold that one here would keep it alive."""
    first: _Lifting | None
    """``None`` if the first structure is the union."""
    second: _Lifting | None
    """``None`` if the second structure is the union."""
    partner: weakref.ref[Structure]
    """The second structure. The callback of this reference removes the comparison."""


def _comparisons(first: Structure) -> dict[str, _Comparison]:
    """A structure's comparisons, by the partner's ``spec``. Each lasts until either of the two is freed.

    It is no ``WeakKeyDictionary`` because the guards of ``torch.compile`` cannot follow one.
    """
    return {}


def _compare(first: Structure, second: Structure) -> _Comparison:
    """Build the union of two structures, and arrange for the first to forget it when the second is freed."""
    owner, key = weakref.ref(first), second.spec

    def forget(_: object) -> None:
        if (structure := owner()) is not None:
            structure.table(_comparisons).pop(key, None)

    union = _union(first, second)
    held = None if union is first or union is second else union
    return _Comparison(held, _lifting(first, union), _lifting(second, union), weakref.ref(second, forget))


def _over_shared_columns(first: Posterior, second: Batch) -> tuple[Posterior, Batch]:
    """Both sides of a divergence, restated in the columns of one structure."""
    own, other = first.batch.structure, second.structure
    comparisons = own.table(_comparisons)
    if other.spec not in comparisons:
        comparisons[other.spec] = _compare(own, other)
    comparison = comparisons[other.spec]
    union, own_lifting, other_lifting = comparison.union, comparison.first, comparison.second
    if union is None:
        union = own if own_lifting is None else other
    if own_lifting is not None:
        first = Posterior(_lifted(first.batch, union, own_lifting))
    if other_lifting is not None:
        second = _lifted(second, union, other_lifting)
    return first, second


def _union(first: Structure, second: Structure) -> Structure:
    """A structure in whose columns the distributions of both can be written.

    It has the rules of the first, and a column for each pattern that either scores or that the second forbids. It
    watches the grammars that only the second has. A chain too long to list cannot grow, so it is its own union.
    """
    if first.over_text or second.over_text:
        raise ValueError(
            "KL divergence with the layer of a TextCRF expects the same vocabulary and rules on both sides"
        )
    for chain, other in (first, second), (second, first):
        if chain.patterns._is_long_chain:
            needed = *other.patterns._terms, *other.bans
            if other.grammars or any(chain.patterns._column(term) is None for term in needed):
                chain.patterns._refuse_long_chain("a KL divergence with a layer that has other patterns or a grammar")
            return chain
    terms = dict.fromkeys([*first.patterns._terms, *second.patterns._terms, *second.bans])
    watched = tuple(rule for rule in second.grammars if rule not in first.grammars)
    patterns = PatternSet(first.patterns.labels, map(first.patterns._decode, terms))
    return structure_of(patterns, map(patterns._decode, first.forbidden), first.grammars, watched)


def _lifting(structure: Structure, union: Structure) -> _Lifting | None:
    """How to restate a structure's scores in a union's columns; ``None`` if it is that union."""
    if structure is union:
        return None
    unenforced = set(structure.bans) - set(union.forbidden)
    banned = [union.patterns.index(union.patterns._decode(term)) for term in unenforced]
    if set(structure.grammars) - set(union.grammars):
        assert union.watch_column is not None
        banned.append(union.watch_column)
    return _Lifting(source_columns(union.patterns, structure.patterns).tolist(), banned)


def _lifted(batch: Batch, union: Structure, lifting: _Lifting) -> Batch:
    """The same distribution as the batch's, written in the union's columns."""
    potentials = batch.potentials
    columns, banned = (torch.tensor(part, dtype=torch.int64, device=potentials.device) for part in lifting)
    weight = potentials.new_zeros(union.num_patterns)
    if batch.weight is not None:
        weight = weight.index_copy(0, columns, batch.weight)
    weight = weight.index_fill(0, banned, -math.inf)
    if batch.is_wide():
        potentials = potentials.new_zeros(*potentials.shape[:2], union.num_patterns).index_copy(2, columns, potentials)
    backend = batch.backend
    if backend == "ring" and (union.has_rules or union.patterns._is_long_chain):
        backend = "torch"
    return batch._replace(structure=union, potentials=potentials, weight=weight, backend=backend)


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
        nothing = first.potentials.new_zeros(first.structure.num_patterns)
        counted = nothing if other is None else (other == -math.inf).to(nothing.dtype)
        return counted if own is None else counted.masked_fill(own == -math.inf, -math.inf)

    tallied = first.scored(tally(first.potentials, second.potentials), tally(first.weight, second.weight))
    tags = rank(tallied, 1)[0][0]
    return score(tallied, tags, tags != IGNORE_INDEX, tallied.potentials.dtype) > 0.5
