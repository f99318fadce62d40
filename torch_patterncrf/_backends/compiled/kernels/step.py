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
    prefetch,
    read_columns,
    select,
    subroutine,
    times,
    to_probability,
    when,
    zero,
)
from .records import BUNDLE, LARGEST, LENGTH, NEVER, PEAK, UNIT, Job, Work


@inline
def weight_of(job: Job, work: Work, entry: int) -> Lanes:
    """Phi, without the label's own potential."""
    return work.weights[entry] if job.route.varying else full(job, job.inputs.shared[entry])


@inline
def weight_at(job: Job, work: Work, place: int) -> Lanes:
    """Likewise, by place."""
    return work.weights[job.tables.place_entry[place]] if job.route.varying else full(job, job.inputs.placed[place])


@inline
def in_panels(num_inputs: int, given: int, result: int) -> int:
    """Where a matrix has the weight of an input in a result."""
    within = result & (PANEL - 1)
    return (result - within) * num_inputs + given * PANEL + within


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
def _follow(job: Job, work: Work, values: Vectors, arc: int, onward: Lanes, message: Lanes) -> Lanes:
    """The message with one more arc's term, whose flow it adds up."""
    place = job.tables.first_arc + arc
    term = times(weight_at(job, work, place), values[job.tables.arc_source[arc]])
    if job.route.counts:
        flow = to_probability(times(term, onward))
        if job.route.wide:
            work.flows[job.tables.place_entry[place]] += flow
        else:
            work.arc_flows[arc] += flow
    return plus(message, term)


@inline
def _arrive(job: Job, work: Work, following: Vectors, state: int, message: Lanes, onward: Lanes, floor: Lanes) -> Lanes:
    label = job.tables.state_label[state]
    work.columns[label] = plus(work.columns[label], times(message, onward))
    message = times(message, work.factors[label])
    following[state] = message + floor if job.route.scaled else message
    return message


@subroutine
def advance(
    job: Job, work: Work, values: Vectors, following: Vectors, row: Vectors, correction: Lanes, floor: Lanes
) -> Lanes:
    """From the states in ``values`` through ``factors`` to those in ``following``, whose sum it returns.

    Against the tape's row, it adds up the arcs' flows, and leaves each label's marginal in ``columns``.
    """
    tables, block, sums = job.tables, job.tables.block, values + job.tables.num_states
    for gate in range(tables.num_gates):
        sums[gate] = plus(values[tables.gates[2 * gate]], values[tables.gates[2 * gate + 1]])
    for index in range(block.num_sources):
        work.gathered[index] = values[block.sources[index]]
    results = sums + tables.num_gates
    multiply(job, results, block.num_targets, work.gathered, block.num_sources, job.inputs.placed, block.matrix)
    for label in range(tables.num_labels):
        work.columns[label] = zero(job)

    following[0] = total = zero(job)
    arc, bundle, state = 0, 1, 1
    while state < tables.num_states:
        prefetch(row + (state - tables.row_size), BUNDLE)
        a = b = c = d = zero(job)
        to_a, to_b = times(row[state], correction), times(row[state + 1], correction)
        to_c, to_d = times(row[state + 2], correction), times(row[state + 3], correction)
        stop = tables.arc_start[bundle]
        while arc < stop:
            a, b = _follow(job, work, values, arc, to_a, a), _follow(job, work, values, arc + 1, to_b, b)
            c, d = _follow(job, work, values, arc + 2, to_c, c), _follow(job, work, values, arc + 3, to_d, d)
            arc += BUNDLE
        a, b = (
            _arrive(job, work, following, state, a, to_a, floor),
            _arrive(job, work, following, state + 1, b, to_b, floor),
        )
        c, d = (
            _arrive(job, work, following, state + 2, c, to_c, floor),
            _arrive(job, work, following, state + 3, d, to_d, floor),
        )
        total, bundle, state = total + ((a + b) + (c + d)), bundle + 1, state + BUNDLE
    return total
