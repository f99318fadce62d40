"""The probabilities of spans, from a second set of forward messages that only the allowed labels carry on.

It restarts from the true messages where a span starts, and meets the tape at every step. So one pass serves any spans
of a row that do not overlap, and all that start at the same step.
"""

from __future__ import annotations

from ..machine import Lanes, Vectors, full, plus, read_columns, select, times, to_score, when, zero
from .records import SPAN, Job, Work
from .step import advance


@when(lambda route: route.spans)
def follow_spans(job: Job, work: Work, step: int, values: Vectors, row: Vectors, correction: Lanes) -> None:
    """One step, from the true messages before it. Leaves in ``SPAN`` the probability of the span so far."""
    tables, inputs = job.tables, job.inputs
    narrowed = work.values + (2 + step % 2) * tables.num_slots
    following = work.values + (3 - step % 2) * tables.num_slots
    for lane in range(job.route.width):
        work.lanes[SPAN, lane] = step == 0 or inputs.restarts[work.rows[lane] * (inputs.time + 1) + step]
    for state in range(tables.num_states):
        narrowed[state] = select(work.lanes[SPAN] > 0.0, values[state], narrowed[state])

    allowed = work.values + 4 * tables.num_slots
    read_columns(job, allowed, inputs.direction, work.cells, tables.num_labels, 0)
    for label in range(tables.num_labels):
        work.factors[label] = select(allowed[label] > 0.0, times(row[tables.num_states + label], correction), zero(job))
    advance(job, work, narrowed, following, row, correction, full(job, 0.0))
    mass = zero(job)
    for label in range(tables.num_labels):
        mass = plus(mass, select(allowed[label] > 0.0, work.columns[label], zero(job)))
    work.lanes[SPAN] = mass


@when(lambda route: route.spans)
def report_spans(job: Job, work: Work, step: int, correction: Lanes) -> None:
    """Write the logarithm of ``SPAN`` after the step, in ``[rows * (time + 1)]``."""
    scores = to_score(times(work.lanes[SPAN], correction))
    for lane in range(job.route.width):
        if step < work.ends[lane]:
            job.sums.spans[work.rows[lane] * (job.inputs.time + 1) + step + 1] = scores[lane]
