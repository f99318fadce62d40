"""The queries that a backend answers, each with its shapes and its derivative.

A backend returns a value together with its gradient, so a first derivative is one product. The second is a product
with the Hessian of log Z, and autograd through the ``torch`` backend gives the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import (
    Backend,
    Evaluation,
    Gradient,
    Sweep,
    hessian_product,
    log_marginals_product,
    spelled_out,
    summed_over_rows,
)
from .._inputs import Batch, as_tags, check_rows, match, max_nesting
from .._language import check_count
from .._runtime import has_values, may_keep_graph, recorded, recording
from .declaration import Query
from .eager import Call, EagerQuery, Gradients

_LARGEST_SINGLE = torch.finfo(torch.float32).max
"""torch refuses to write a larger Python number into a float32 tensor, where a cast gives infinity."""


def _per_row(batch: Batch, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
    """An empty ``[batch, *shape]`` tensor."""
    return batch.potentials.new_empty(batch.potentials.shape[0], *shape, dtype=dtype)


def empty_labels(batch: Batch, *shape: int) -> Tensor:
    """Empty ``[*shape, batch, time]`` labels."""
    return batch.potentials.new_empty(*shape, *batch.potentials.shape[:2], dtype=torch.int64)


def gradient_shapes(batch: Batch, columns: int) -> Gradient:
    return Gradient(_per_row(batch, batch.potentials.shape[1], columns), _per_row(batch, batch.model.num_columns))


def _evaluate(backend: Backend, batch: Batch, tags: Tensor | None, gradient: bool) -> Evaluation:
    return backend.evaluate(batch, tags if tags is None or tags.dtype == torch.int64 else tags.long(), gradient)


def evaluation_shapes(batch: Batch, tags: Tensor | None, gradient: bool) -> Sequence[Tensor]:
    if tags is not None and as_tags(batch, tags).dtype == torch.bool:
        raise TypeError("this graph was traced with integer tags, got sets of allowed labels")
    parts = gradient_shapes(batch, batch.potentials.shape[2]) if gradient else (_per_row(batch, 0), _per_row(batch, 0))
    return _per_row(batch), *parts


def _pull_back_value(call: Call, upstream: Tensor) -> Gradients:
    batch, (tags, has_gradient) = call.batch, call.arguments
    results = call.results if has_gradient else EVALUATE(batch, tags, True)  # As when an exported program is trained.
    # The gold score is linear, so the loss has the Hessian of log Z.
    return scaled_gradient(
        call,
        Evaluation(*results),
        upstream,
        lambda: MARGINALS(batch if tags is None else batch.labelled(tags), batch.is_wide()),
    )


def scaled_gradient(
    call: Call, results: Evaluation, upstream: Tensor, vary: Callable[[], Sequence[Tensor]]
) -> Gradients:
    """Scale the gradient that came with a value.

    Args:
        vary: Gives a :class:`Gradient` that has the value's Hessian as its derivative, for ``create_graph``.
    """
    batch, (value, marginals, counts, finite, shared) = call.batch, results
    assert marginals is not None
    # A plain backward pass records no graph and is not traced, so it may take short cuts.
    plain = not torch.is_grad_enabled() and has_values(upstream)
    # Marginals that nobody will read again are scaled in place. A wide copy would cost as much as the whole kernel.
    spare = plain and not shared and not may_keep_graph()
    if torch.is_grad_enabled():
        varying, varying_counts, *_ = vary()
        marginals = marginals + (varying - varying.detach())
        counts = None if counts is None else spelled_out(counts) + (varying_counts - varying_counts.detach())
    if not finite:
        # A gradient scaler looks for NaN in the gradients. A row that the caller left out must not put any there.
        upstream = upstream.masked_fill(value.isnan() & (upstream != 0), math.nan)
    upstream, by_weight = upstream.to(batch.potentials.dtype), None
    if counts is not None and call.wanted[1]:
        by_weight = summed_over_rows(counts if plain else spelled_out(counts), upstream)
    return _scaled(marginals, upstream.reshape(-1, 1, 1), spare) if call.wanted[0] else None, by_weight


def _scaled(values: Tensor, factors: Tensor | float, in_place: bool) -> Tensor:
    if not in_place:
        return values * factors
    return values if isinstance(factors, float) and factors == 1 else values.mul_(factors)


EVALUATE = Query(
    "evaluate(str backend, Tensor? tags, bool gradient) -> (Tensor, Tensor, Tensor)",
    _evaluate,
    evaluation_shapes,
    _pull_back_value,
    outputs=1,
)
"""Log Z or the loss of each row, as an :class:`Evaluation`."""


def _total_loss(backend: Backend, batch: Batch, tags: Tensor, gradient: bool, share: float) -> Sequence[Any]:
    value, marginals, counts, finite, _ = backend.evaluate(batch, tags, gradient)
    potentials, weight = batch.potentials, batch.weight
    # Finite values are on the host, where Python adds a few of them sooner than torch does.
    if finite and (number := share * sum(value.tolist())) < _LARGEST_SINGLE:
        total = potentials.new_full((), number)
    else:
        total = (value.sum() * share).to(potentials.dtype)
    if counts is None or weight is None or not weight.requires_grad:
        return total, value, marginals, None, finite
    # The counts are summed now, while what they are made of is still in the cache.
    return total, value, marginals, summed_over_rows(counts, None), finite


def _pull_back_total(call: Call, upstream: Tensor) -> Gradients:
    batch, (tags, _, share), (_, value, marginals, counts, finite), wanted = call
    if finite and not torch.is_grad_enabled() and has_values(upstream):
        factor, spare = share * upstream.item(), not may_keep_graph()
        by_position = _scaled(marginals, factor, spare) if wanted[0] else None
        return by_position, _scaled(counts, factor, spare) if wanted[1] else None
    # All rows have the same factor, so it does not matter how the sum of the counts is divided among them.
    rows = len(value)
    by_row = Evaluation(value, marginals, None if counts is None else counts.expand(rows, -1) / rows, finite)
    return _pull_back_value(Call(batch, (tags, True), by_row, wanted), (upstream * share).expand(rows))


TOTAL_LOSS = EagerQuery(_total_loss, _pull_back_total, outputs=1, keeps_outputs=False)
"""The sum of the rows' losses times a share, as a scalar in the potentials' dtype.

It is ``EVALUATE`` with the reduction and the cast in the same autograd node. A graph has no use for that.
"""


def from_own_sweep(answer: Callable[..., Sequence[Any]]) -> Callable[..., Sequence[Any]]:
    """The ``compute`` of a query that is a function of ``(sweep, batch, *arguments)``.

    A ``Posterior`` calls that function itself, with a sweep that its queries share.
    """
    return lambda backend, batch, *arguments: answer(backend.sweep(batch), batch, *arguments)


def marginals_of(sweep: Sweep, batch: Batch, per_pattern: bool) -> Sequence[Tensor]:
    marginals, counts = sweep.marginals(per_pattern)
    return marginals.detach(), spelled_out(counts).detach(), sweep.log_z.isnan()


def _marginals_shapes(batch: Batch, per_pattern: bool) -> Sequence[Tensor]:
    columns = batch.model.num_columns if per_pattern else batch.model.num_labels
    return *gradient_shapes(batch, columns), _per_row(batch, dtype=torch.bool)


def as_gradients(call: Call, by_position: Tensor, by_row: Tensor) -> Gradients:
    """The gradients of the potentials and of the weights, from a :class:`Gradient` that has the weights' by row."""
    return by_position, by_row.sum(0) if call.wanted[1] else None


def _pull_back_marginals(call: Call, *upstream: Tensor) -> Gradients:
    return as_gradients(call, *CURVATURE(call.batch, *upstream))


MARGINALS = Query(
    "marginals(str backend, bool per_pattern) -> (Tensor, Tensor, Tensor)",
    from_own_sweep(marginals_of),
    _marginals_shapes,
    _pull_back_marginals,
    outputs=2,
)
"""The :class:`Gradient` of log Z, and the rows that read NaN or ``+inf``."""


def probabilities_of(sweep: Sweep, batch: Batch, per_pattern: bool) -> Sequence[Tensor]:
    marginals = sweep.marginals(per_pattern).potentials.to(batch.potentials.dtype)
    broken = sweep.log_z.isnan()
    if broken.is_cpu and has_values(broken) and not broken.any():
        return [marginals.clone(memory_format=torch.contiguous_format)]
    return [marginals.masked_fill((broken[:, None] & batch.full_mask())[..., None], math.nan)]


def _pull_back_probabilities(call: Call, upstream: Tensor) -> Gradients:
    by_row = upstream.new_zeros(()).expand(upstream.shape[0], call.batch.model.num_columns)
    return _pull_back_marginals(call, upstream, by_row)


PROBABILITIES = Query(
    "probabilities(str backend, bool per_pattern) -> Tensor",
    from_own_sweep(probabilities_of),
    lambda batch, per_pattern: _marginals_shapes(batch, per_pattern)[:1],
    _pull_back_probabilities,
    outputs=1,
)
"""The marginals alone, in a fresh tensor. A row that reads NaN or ``+inf`` is NaN at its kept positions."""


def by_autograd(reference: Callable[..., Sequence[Tensor]]) -> Callable[..., Gradients]:
    """Make the ``pull_back`` of a query whose arguments are all floating-point tensors.

    Args:
        reference: The same query in differentiable tensor operations, which autograd is run through.
    """

    def pull_back(call: Call, *upstream: Tensor) -> Gradients:
        batch, differentiable = call.batch, torch.is_grad_enabled()
        weight = batch.potentials.new_zeros(batch.model.num_columns) if batch.weight is None else batch.weight
        with recording():
            given = batch.potentials, weight, *call.arguments
            inputs = [x.view_as(x) if differentiable and x.requires_grad else recorded(x) for x in given]
            results = reference(batch.scored(*inputs[:2]), *inputs[2:])
            inner = sum((result * factor).sum() for result, factor in zip(results, upstream, strict=True))
            first, second, *rest = torch.autograd.grad(
                [inner + inputs[0][:0].sum()], inputs, create_graph=differentiable, materialize_grads=True
            )
        return first, second if call.wanted[1] else None, *rest

    return pull_back


CURVATURE = Query(
    "curvature(Tensor by_position, Tensor by_row) -> (Tensor, Tensor)",
    lambda backend, batch, *direction: backend.curvature(batch, Gradient(*direction)),
    lambda batch, *direction: gradient_shapes(batch, batch.potentials.shape[2]),
    by_autograd(lambda batch, *direction: hessian_product(batch, Gradient(*direction))),
    outputs=2,
)
"""Each row's Hessian of log Z times a direction. This is the derivative of ``MARGINALS``."""

LOG_SLOPES = Query(
    "log_slopes(str backend, Tensor logs, Tensor upstream) -> (Tensor, Tensor)",
    lambda backend, batch, logs, upstream: backend.log_slopes(batch, logs, upstream),
    lambda batch, logs, upstream: gradient_shapes(batch, batch.potentials.shape[2]),
    by_autograd(lambda batch, logs, upstream: log_marginals_product(batch, upstream)),
    outputs=2,
)
"""The derivative of ``LOG_MARGINALS``."""


def _pull_back_logs(call: Call, upstream: Tensor) -> Gradients:
    return as_gradients(call, *LOG_SLOPES(call.batch, call.results[0].detach(), upstream))


LOG_MARGINALS = Query(
    "log_marginals(str backend) -> Tensor",
    lambda backend, batch: [backend.log_marginals(batch)],
    lambda batch: _marginals_shapes(batch, False)[:1],
    _pull_back_logs,
    outputs=1,
)


DECODE = Query(
    "decode(str backend) -> Tensor", lambda backend, batch: [backend.decode(batch)], lambda batch: [empty_labels(batch)]
)

RANK = Query(
    "rank(str backend, SymInt k) -> (Tensor, Tensor)",
    lambda backend, batch, k: backend.rank(batch, check_count("k", k, 1)),
    lambda batch, k: (
        empty_labels(batch, k),
        batch.potentials.new_empty(k, batch.potentials.shape[0], dtype=torch.bool),
    ),
    by_row=False,
)


def samples_of(sweep: Sweep, batch: Batch, num_samples: int, seed: Tensor | torch.Generator | None) -> Sequence[Tensor]:
    """``[samples, batch, time]`` labels. The operator is given a seed, and an eager call may pass a generator."""
    check_rows(sweep.log_z, "sample")
    generator = torch.Generator(batch.potentials.device).manual_seed(int(seed)) if isinstance(seed, Tensor) else seed
    return [sweep.sample(num_samples, generator)]


SAMPLE = Query(
    "sample(str backend, SymInt num_samples, Tensor seed) -> Tensor",
    from_own_sweep(samples_of),
    lambda batch, num_samples, seed: [empty_labels(batch, num_samples)],
    by_row=False,
)


def _match_shapes(batch: Batch, tags: Tensor, kept: Tensor) -> Sequence[Tensor]:
    shape = tags.shape[0], tags.shape[1] + 1
    return tags.new_empty(shape), tags.new_empty(*shape, max_nesting(batch.circuit)), tags.new_empty(shape)


MATCH = Query(
    "match(Tensor tags, Tensor kept) -> (Tensor, Tensor, Tensor)",
    lambda backend, batch, tags, kept: match(batch.circuit, tags, kept),
    _match_shapes,
)
"""The columns that given labels score, as ``Matches``. It needs no backend, only an operator for traced graphs."""
