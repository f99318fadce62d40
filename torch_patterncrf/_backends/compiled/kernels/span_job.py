"""The job that gives the probabilities of spans, from a second set of messages that only allowed labels carry on.

    narrowed(t - 1) = message(t - 1)   if a span starts at step t, and otherwise what the step before has left
    narrowed(t)[u]  = as message(t)[u], from narrowed(t - 1), but 0 if the label of u is not allowed at t
    span(t)         = the sum of the allowed labels' marginals, computed from narrowed(t - 1)

``span(t)`` is the probability that all labels from the last start up to step ``t`` are allowed. So one pass serves
any spans of a row that do not overlap, and all that start at the same step.
"""

from __future__ import annotations

from functools import partial

from ..machine import (
    Doubles,
    Flags,
    Floats,
    Lanes,
    Several,
    Vectors,
    full,
    makes,
    plus,
    read_columns,
    reads,
    scratch,
    select,
    subroutine,
    times,
    to_score,
    zero,
)
from .backward import run_backward
from .forward import ForwardJob, ForwardWork, advance, enter_step, judge, report_status, start_forward, step_forwards
from .jobs import GroupKernel


class SpanWork(ForwardWork):
    """Working memory with room for the second set of messages."""

    narrowed: Vectors = scratch("2, tables.num_slots")
    """In two halves, as ``messages``."""
    allowed: Vectors = scratch("tables.num_labels")
    starts: Vectors = scratch("1")
    """1 in the lanes in which a span starts at this step, and 0 in the others."""


class SpanJob(ForwardJob):
    """Its buffers with ``time + 1`` items for each row are indexed by a number of steps, and not by position."""

    work: Several[SpanWork]
    allowed: Floats = reads("inputs.num_rows, inputs.time, tables.num_labels")
    """1 for each label that is allowed at a position, and 0 for the others."""
    starts: Flags = reads("inputs.num_rows, inputs.time + 1")
    """Whether a span starts after so many steps. One always starts after 0."""
    log_probs: Doubles = makes("inputs.num_rows, inputs.time + 1", gaps="0")
    """The logarithm of ``span`` after so many steps, up to the row's length. It is 0 after none."""


@subroutine
def _step_narrowed(job: SpanJob, work: SpanWork, step: int, line: int) -> Lanes:
    """Advance the narrowed messages by the step that was entered, and return ``span`` without the new correction."""
    tables, before, allowed = job.tables, work.narrowed[step & 1], work.allowed
    for lane in range(job.route.width):
        work.starts[0, lane] = step == 0 or job.starts[work.rows[lane]][step]
    for state in range(tables.num_states):
        before[state] = select(work.starts[0] > 0.0, work.messages[step & 1][state], before[state])

    read_columns(job, allowed, job.allowed.by_cell, work.cells, 0)
    for label in range(tables.num_labels):
        factor = times(work.tape_factors[line][label], work.correction[0])
        work.factors[label] = select(allowed[label] > 0.0, factor, zero(job))
    advance(job, work, before, work.narrowed[(step + 1) & 1], line, full(job, 0.0))
    span = zero(job)
    for label in range(tables.num_labels):
        span = plus(span, select(allowed[label] > 0.0, work.columns[label], zero(job)))
    return span


@partial(GroupKernel, SpanJob)
def span_kernel(job: SpanJob, work: SpanWork, used: int) -> None:
    """Run both passes over a group, with the narrowed messages beside the true ones.

    Bounds:
        ``step < work.lengths[0] <= time``, so ``step + 1`` is inside the buffers with ``time + 1`` items for each row.
    """
    run_backward(job, work, used)
    start_forward(job, work)
    for lane in range(used):
        job.log_probs[work.rows[lane]][0] = 0.0
    line = 0
    for step in range(work.lengths[0]):
        line, _ = enter_step(job, work, step, line)
        span = _step_narrowed(job, work, step, line)
        step_forwards(job, work, step, line)
        log_probs = to_score(times(span, work.correction[0]))
        for lane in range(used):
            if step < work.lengths[lane]:
                job.log_probs[work.rows[lane]][step + 1] = log_probs[lane]
    for lane in range(used):
        report_status(job, work, lane, judge(job, work, lane))
