"""The query for the log-probabilities of spans, and its gradient.

A span's log-probability is log Z of its row with the span's labels fixed, less log Z. So for factors ``g`` from above:

    gradient = the sum over the spans of  g * (the marginals given that span - the marginals)

Taken as it stands, that is a pass over the row for each span. But the first part is also the marginals of one mixture,
in which a labelling picks a span that it agrees with, at a weight of ``g / p(span)``. ``_models/phases.py`` builds it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._backends import Gradient, in_batches, in_steps, pass_of_each, restricted_to_spans, summed_over_rows
from .._circuit import Indices
from .._inputs import Batch, as_spans, as_tags
from .._models import AFTER, BEFORE, FIRST, INSIDE, LEAVING, NUM_PHASES, with_phases
from .._runtime import has_values
from .declaration import Query, is_traced
from .eager import Call, Gradients
from .operators import EVALUATE, MARGINALS

_SPANS_PER_PASS = 8
"""A pass over the mixture costs about as much as so many plain ones. With fewer spans, each takes its own."""
_RUNS_PER_SPAN = 5000
"""The mixture's automaton is five times the model's. So many runs add one to the spans that a pass must serve."""
_MOST_RUNS = 2_000_000
"""For a model with more runs than these, the mixture's automaton would take gigabytes."""
_LOWEST_SINGLE = -100.0
"""A span's weight is one over its probability. Below this log-probability, that is computed again in float64."""
_LOWEST_DOUBLE = -1e7
"""Below this one, not even float64 leaves the weight enough digits, so the span takes a pass of its own."""


def _pull_back(call: Call, upstream: Tensor) -> Gradients:
    gradient, (allowed, spans) = None, call.arguments
    # The mixture depends on the values of the spans and of the factors, so it cannot be traced or differentiated.
    if not (torch.is_grad_enabled() or is_traced(call.batch)) and has_values(upstream):
        gradient = _by_mixtures(call.batch, allowed, spans, call.results[0], upstream)
    by_position, by_weight = gradient or _span_by_span(call.batch, allowed, spans, upstream)
    return by_position, by_weight if call.wanted[1] else None


def _span_by_span(batch: Batch, allowed: Tensor, spans: Tensor, upstream: Tensor) -> Gradient:
    upstream = upstream.to(batch.potentials.dtype)
    by_position, by_row, _ = MARGINALS(batch, batch.is_wide())
    factors, done = upstream.new_zeros(by_row.shape[0]).index_add(0, spans[:, 0], upstream), 0
    by_position, by_weight = -factors[:, None, None] * by_position, -(factors[:, None] * by_row).sum(0)
    for fixed, rows in restricted_to_spans(batch, allowed, spans):
        marginals, counts, _ = MARGINALS(fixed, batch.is_wide())
        factors, done = upstream[done : done + rows.shape[0], None], done + rows.shape[0]
        by_position = by_position.index_add(0, rows, factors[..., None] * marginals)
        by_weight = by_weight + (factors * counts).sum(0)
    return Gradient(by_position, by_weight)


def _by_mixtures(batch: Batch, allowed: Tensor, spans: Tensor, logs: Tensor, upstream: Tensor) -> Gradient | None:
    """The gradient in a pass for each set of spans that do not overlap, or ``None`` where that would not pay."""
    num_runs, dtype = len(batch.model.automaton.run_key), batch.potentials.dtype
    spans_per_pass = _SPANS_PER_PASS + num_runs // _RUNS_PER_SPAN
    if len(spans) <= spans_per_pass or num_runs > _MOST_RUNS or batch.potentials.is_mps:
        return None
    row, start, stop = in_steps(batch, spans)
    factors, log_probs = (values.cpu().double().numpy() for values in (upstream, logs))
    factors = factors * (start < stop)  # An empty span is certain.
    # The two parts nearly cancel, and each is as large as all the factors together. So they need float64.
    batch = batch.in_double()
    if dtype != torch.float64 and (log_probs[factors != 0] < _LOWEST_SINGLE).any():  # Even -inf may be an overflow.
        log_probs = SPANS(batch, allowed, spans)[0].cpu().numpy()
    possible = (factors != 0) & np.isfinite(log_probs)  # Given any other span, the marginals are 0.
    too_faint = possible & (log_probs < _LOWEST_DOUBLE)
    factors, possible = factors * ~too_faint, possible & ~too_faint
    # Weights cannot be negative, so the spans of each sign have passes of their own.
    passes = pass_of_each((2 * row + (factors < 0))[possible], start[possible], stop[possible])
    if len(spans) <= spans_per_pass * (passes.max(initial=0) + 1) or not np.isfinite(factors).all():
        return None

    by_position, by_weight = _scaled_gradient(batch, -np.bincount(row, factors, len(batch.potentials)))
    if too_faint.any():
        rest = _span_by_span(batch, allowed, spans[too_faint], upstream[too_faint])
        by_position, by_weight = by_position + rest.potentials, by_weight + rest.weight
    phased, copied = batch.model.table(with_phases)
    plain_column = torch.as_tensor(copied, device=by_position.device)
    columns = plain_column if batch.is_wide() else plain_column[: phased.num_labels]
    row, start, stop, factors, log_probs = (values[possible] for values in (row, start, stop, factors, log_probs))
    for chosen, own, rows in in_batches(passes, row, by_position.shape[1] * len(columns)):
        totals, index = np.bincount(own, factors[chosen]), torch.as_tensor(rows, device=by_position.device)
        copies, scores = batch.rows(index), np.log(factors[chosen] / totals[own]) - log_probs[chosen]
        potentials = copies.potentials[..., columns]
        by_phase = potentials[..., : phased.num_labels].unflatten(2, (NUM_PHASES, -1))
        by_phase += _phase_scores(copies, own, start[chosen], stop[chosen], scores)[..., None]
        by_phase[:, :, FIRST:LEAVING].masked_fill_(~allowed[index, :, None], -math.inf)
        weight = None if batch.weight is None else batch.weight[plain_column]
        marginals, counts = _scaled_gradient(copies.restated(phased, potentials, weight), totals)
        by_position.index_add_(0, index, torch.zeros_like(copies.potentials).index_add_(2, columns, marginals))
        by_weight.index_add_(0, plain_column, counts)
    return Gradient(by_position.to(dtype), by_weight.to(dtype))


def _scaled_gradient(batch: Batch, factors: np.ndarray) -> Gradient:
    """The gradient of the sum of each row's log Z times its factor, with one ``[patterns]`` part for the weights."""
    _, marginals, counts, *_ = EVALUATE(batch, None, True)
    shares = batch.potentials.new_tensor(factors)
    return Gradient(marginals * shares[:, None, None], summed_over_rows(counts, shares))


def _phase_scores(batch: Batch, row: Indices, start: Indices, stop: Indices, scores: np.ndarray) -> Tensor:
    """``[batch, time, phases]``: what each phase adds to its labels, so that picking a span adds the span's score.

    The spans are given in steps. Those of one row do not overlap, unless they start together.
    """
    mask = batch.full_mask().cpu().numpy()
    by_step = np.full((len(mask), mask.shape[1] + 1, NUM_PHASES), -np.inf)
    by_step[..., [BEFORE, AFTER]] = by_step[row, start, FIRST] = 0
    opened = np.zeros(by_step.shape[:2], np.int64)
    np.add.at(opened, (row, start + 1), 1)
    np.add.at(opened, (row, stop), -1)
    by_step[opened.cumsum(1) > 0, INSIDE] = 0
    np.logaddexp.at(by_step[..., LEAVING], (row, stop), scores)
    # A span that ends with its row is never left, so its last step takes its score.
    rows, lengths = np.arange(len(mask), dtype=np.int64), mask.sum(1, dtype=np.int64)
    by_step[rows, lengths - 1, FIRST:LEAVING] += by_step[rows, lengths, LEAVING, None]
    return batch.potentials.new_tensor(by_step[rows[:, None], mask.cumsum(1, dtype=np.int64) - 1])


def _shapes(batch: Batch, allowed: Tensor, spans: Tensor) -> Sequence[Tensor]:
    as_tags(batch, allowed)
    return [batch.potentials.new_empty(as_spans(batch, spans).shape[0])]


SPANS = Query(
    "spans(str backend, Tensor allowed, Tensor spans) -> Tensor",
    lambda backend, batch, allowed, spans: [backend.spans(batch, allowed, spans)],
    _shapes,
    _pull_back,
    outputs=1,
    by_row=False,
)
