"""What a step reads: the potentials of a group of rows, with one row in each lane."""

from __future__ import annotations

import math

from ..machine import Lanes, from_score, full, inline, maximum, one, read_columns, select, subroutine, when, zero
from .records import LARGEST, LENGTH, NEVER, PEAK, UNIT, Job, Work


@inline
def weight_of(job: Job, work: Work, entry: int) -> Lanes:
    """Phi, without the label's own potential."""
    return work.weights[entry] if job.route.wide else full(job, job.inputs.shared[entry])


@subroutine
def locate(job: Job, work: Work, step: int, read: bool) -> bool:
    """Point ``cells`` at a step, with lanes that have ended at lane 0's, and perhaps read it into ``columns``.

    Returns whether any row ends there.
    """
    inputs, closes = job.inputs, False
    for lane in range(job.route.width):
        start = work.rows[lane if step < work.ends[lane] else 0] * inputs.time
        work.cells[lane] = start + inputs.positions[start + step]
        closes |= work.ends[lane] == step + 1
    if read:
        read_columns(job, work.columns, inputs.potentials, work.cells, inputs.num_columns)
    return closes


@when(lambda route: route.wide)
def weigh(job: Job, work: Work, step: int, closers: bool) -> None:
    """Set ``weights`` of the arcs or of the closers from ``columns``, less ``PEAK``."""
    tables, shared, weights, tree = job.tables, job.inputs.shared, work.weights, job.tables.tree
    remaining = work.lanes[LENGTH] - step
    reads = select(remaining > 1.0, 0.0, remaining) > 0.0 if closers else remaining > 0.0

    weights[UNIT] = 0.0
    largest = peak = full(job, -math.inf)
    for index in range(tables.num_step_sets * closers, tables.num_entries - 2 if closers else tables.num_step_sets):
        entry, parent, column = tree[3 * index], tree[3 * index + 1], tree[3 * index + 2]
        score = weights[parent]
        if tables.num_labels <= column < tables.num_columns:
            if tables.first_step[column] <= step <= tables.last_step[column]:
                own = work.columns[column]
                largest = maximum(largest, select(own < math.inf, own, math.inf))
                score += own
            else:
                score = full(job, -math.inf)
        weights[entry] = score
        peak = maximum(score + shared[entry], peak)
    work.lanes[LARGEST] = maximum(work.lanes[LARGEST], select(reads, largest, -math.inf))

    work.lanes[PEAK] = peak = select(reads, select(peak > -math.inf, peak, 0.0), 0.0)
    for entry in range(
        2 if closers else tables.first_arc_entry, tables.first_arc_entry if closers else tables.num_flows
    ):
        weights[entry] = select(reads, from_score(weights[entry] + shared[entry] - peak), zero(job))
    weights[UNIT], weights[NEVER] = one(job), zero(job)
