"""One step for a group of rows, with one row in each lane: what it reads, and the circuit."""

from __future__ import annotations

import math

from ..machine import (
    PANEL,
    Lanes,
    Vectors,
    constant,
    from_score,
    full,
    inline,
    maximum,
    multiply,
    one,
    plus,
    read_columns,
    select,
    subroutine,
    times,
    to_probability,
    when,
    zero,
)
from .records import LARGEST, LENGTH, NEVER, PEAK, UNIT, Block, Job, Work


@inline
def weight_of(job: Job, work: Work, entry: int) -> Lanes:
    """Phi, without the label's own potential."""
    return work.weights[entry] if job.route.varying else full(job, job.inputs.shared[entry])


@inline
def in_panels(block: Block, source: int, target: int) -> int:
    """Where an arc is in the block's matrix."""
    within = target & (PANEL - 1)
    return (target - within) * block.num_sources + source * PANEL + within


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
        read_columns(job, work.columns, inputs.potentials, work.cells, inputs.num_columns, 0)
        if job.route.dual:
            read_columns(job, work.columns, inputs.direction, work.cells, inputs.num_columns, 1)
    return closes


@when(lambda route: route.varying)
def weigh(job: Job, work: Work, step: int, closers: bool) -> None:
    """Set ``weights`` of the arcs or of the closers from ``columns``, less ``PEAK``. Step -1 stands for all."""
    tables, shared, weights, tree = job.tables, job.inputs.shared, work.weights, job.tables.tree
    remaining = work.lanes[LENGTH] - step
    reads = select(remaining > 1.0, 0.0, remaining) > 0.0 if closers and step >= 0 else remaining > 0.0

    weights[UNIT] = 0.0
    largest = peak = full(job, -math.inf)
    for index in range(tables.num_step_sets * closers, tables.num_entries - 2 if closers else tables.num_step_sets):
        entry, parent, column = tree[3 * index], tree[3 * index + 1], tree[3 * index + 2]
        score = weights[parent]
        if tables.num_labels <= column < tables.num_columns:
            if step < 0 or tables.first_step[column] <= step <= tables.last_step[column]:
                own = work.columns[column]
                largest = maximum(largest, select(own < math.inf, own, math.inf))
                score += own
            else:
                score = full(job, -math.inf)
        weights[entry] = score
        peak = maximum(score + shared[entry], peak)
    work.lanes[LARGEST] = maximum(work.lanes[LARGEST], select(reads, largest, -math.inf))

    work.lanes[PEAK] = peak = select(reads, select(peak > -math.inf, constant(peak), 0.0), 0.0)
    start, stop = (2, tables.first_arc_entry) if closers else (tables.first_arc_entry, tables.num_flows)
    for entry in range(start, stop):
        weights[entry] = select(reads, from_score(weights[entry] + shared[entry] - peak), zero(job))
    weights[UNIT], weights[NEVER] = one(job), zero(job)


@inline
def advance(
    job: Job, work: Work, values: Vectors, following: Vectors, row: Vectors, correction: Lanes, floor: Lanes
) -> Lanes:
    """From the states in ``values`` through ``factors`` to those in ``following``, whose sum it returns.

    Against the tape's row, it adds up the arcs' flows, and leaves each label's marginal in ``columns``.
    """
    tables, block, flows, marginals = job.tables, job.tables.block, work.flows, work.columns
    sums = values + tables.num_states
    for gate in range(tables.num_gates):
        sums[gate] = plus(values[tables.gates[2 * gate]], values[tables.gates[2 * gate + 1]])
    for index in range(block.num_sources):
        work.gathered[index] = values[block.sources[index]]
    multiply(
        job,
        sums + tables.num_gates,
        block.num_targets,
        work.gathered,
        block.num_sources,
        job.inputs.shared,
        tables.matrix,
    )
    for label in range(tables.num_labels):
        marginals[label] = zero(job)

    following[0] = total = zero(job)
    for state in range(1, tables.num_states):
        message, onward = zero(job), times(row[state], correction)
        for arc in range(tables.arc_start[state], tables.arc_start[state + 1]):
            entry = tables.arc_entry[arc]
            term = times(weight_of(job, work, entry), values[tables.arc_source[arc]])
            if job.route.counts:
                flows[entry] += to_probability(times(term, onward))
            message = plus(message, term)
        label = tables.state_label[state]
        marginals[label] = plus(marginals[label], times(message, onward))
        message = times(message, work.factors[label])
        following[state] = message + floor if job.route.scaled else message
        total += message
    return total
