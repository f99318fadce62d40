"""The first pass, from a row's end to its start: the transpose of the circuit, and the tape that it leaves.

The tape's row for a step holds, for each state, the sum over all ways to enter it at that step and go on to the end,
but for the weight of the arc that enters. Sums, Viterbi, samples and rankings all start from this one pass.
"""

from __future__ import annotations

import math

from ..machine import (
    Lanes,
    Vectors,
    constant,
    from_score,
    full,
    inline,
    inverse,
    maximum,
    multiply,
    one,
    plus,
    read_columns,
    select,
    subroutine,
    times,
    to_double,
    to_score,
    zero,
)
from .records import LARGEST, LENGTH, PEAK, TOTAL, Job, Work
from .step import locate, weigh, weight_of


@inline
def _sum(job: Job, work: Work, slots: Vectors, index: int) -> Lanes:
    tables, total = job.tables, zero(job)
    for term in range(tables.sum_start[index], tables.sum_start[index + 1]):
        total = plus(total, times(weight_of(job, work, tables.term_entry[term]), slots[tables.term_slot[term]]))
    return total


@subroutine
def run_segment(job: Job, work: Work, start: int) -> Lanes:
    """Fill the tape from the next checkpoint down to step ``start``. Returns that segment's float64 share of log Z."""
    tables, block, length = job.tables, job.tables.block, work.lanes[LENGTH]
    size, num_states, num_labels = tables.row_size, tables.num_states, tables.num_labels
    stop = min(start + job.segment, work.ends[0])
    checkpoint = work.tape + start // job.segment * size
    later = work.tape + (work.ends[0] // job.segment + 2) * size
    for index in range(size):
        later[index] = checkpoint[size + index] if stop < work.ends[0] else zero(job)
    if job.route.wide:
        # The step after this segment weighs its last arcs. Where there is none, any finite weights will do.
        locate(job, work, min(stop, work.ends[0] - 1), True)
        weigh(job, work, min(stop, work.ends[0] - 1), False)

    log_z = to_double(full(job, 0.0))
    for step in range(stop - 1, start - 1 if start else -2, -1):
        row, inner = later + size, later + 2 * size
        for index in range(block.num_targets):
            work.gathered[index] = later[block.targets[index]]
        results, transpose = inner + tables.num_inner, tables.matrix + block.transpose
        multiply(job, results, block.num_sources, work.gathered, block.num_targets, job.inputs.shared, transpose)
        for index in range(tables.num_inner):
            inner[index] = _sum(job, work, later, index)
        if step < 0:
            work.lanes[TOTAL] = _sum(job, work, later, tables.num_inner + num_states - 1)
            break

        # Each label's factor: its potential, and the scale that keeps the messages in range.
        closes, running, peak = locate(job, work, step, True), length > step, full(job, -math.inf)
        for label in range(num_labels):
            peak = maximum(peak, select(work.columns[label] < math.inf, work.columns[label], math.inf))
        work.lanes[LARGEST] = maximum(work.lanes[LARGEST], select(running, peak, -math.inf))
        peak, factors = select(peak > -math.inf, constant(peak), 0.0), row + num_states
        factors[num_labels] = scale = select(length > step + 1, later[size - 1], one(job))
        for label in range(num_labels):
            factors[label] = select(running, times(from_score(work.columns[label] - peak), scale), zero(job))
        log_z += select(running, to_double(peak) - to_score(select(scale > zero(job), scale, one(job))), 0.0)

        row[0] = total = zero(job)
        for index in range(num_states - 1):
            state = tables.sum_state[index]
            onward = _sum(job, work, later, tables.num_inner + index)
            row[state] = value = times(onward, factors[tables.state_label[state]])
            total = plus(total, value)
        if closes:
            if job.route.wide:
                weigh(job, work, step, True)
                log_z += work.lanes[PEAK]
            for state in range(1, num_states):
                value = times(weight_of(job, work, tables.state_closer[state]), factors[tables.state_label[state]])
                row[state] = select(length > step + 1, row[state], value)
                total = plus(total, select(length > step + 1, zero(job), value))
        if job.route.wide:
            weigh(job, work, step, False)
            log_z += work.lanes[PEAK]
        # A dual scale keeps the derivatives small along a row, unless they are centred already.
        row[size - 1], later = inverse(constant(total) if job.inputs.centred else total), row
    for index in range(size if start else 0):
        checkpoint[index] = later[index]
    return log_z


@inline
def tape_row(job: Job, work: Work, step: int) -> Vectors:
    """Going forwards, the row of a step. Recomputes a segment on entering it."""
    start = step - step % job.segment
    if step == start and step:
        run_segment(job, work, start)
    rows_before = work.ends[0] // job.segment + 2 + min(start + job.segment, work.ends[0]) - step
    return work.tape + rows_before * job.tables.row_size


@subroutine
def _reads_broken_weight(job: Job, length: int) -> bool:
    """Whether a pattern that fits somewhere in a row of this length has a weight of NaN or ``+inf``."""
    tables = job.tables
    for column in range(tables.num_columns):
        fits = tables.first_step[column] < length and (
            not tables.closes[column] or length <= tables.last_step[column] + 1
        )
        if fits and not job.inputs.weight[column] < math.inf:
            return True
    return False


@subroutine
def run_backward(job: Job, work: Work, group: int) -> int:
    """Take up a group, and set the value of each row: NaN if it reads NaN or ``+inf``. Returns how many it has."""
    inputs, first = job.inputs, group * job.route.width
    used = min(job.route.width, inputs.num_rows - first)
    if used <= 0:
        return 0
    for lane in range(job.route.width):
        work.rows[lane] = row = inputs.order[first + lane if lane < used else first]
        work.lanes[LENGTH, lane] = work.ends[lane] = inputs.lengths[row] if lane < used else 0
    work.lanes[LARGEST], work.lanes[TOTAL] = -math.inf, zero(job)
    if job.route.dual and not job.route.wide:
        for column in range(job.tables.num_columns):
            work.columns[column] = 0.0
        read_columns(job, work.columns, inputs.direction_by_row, work.rows, job.tables.num_columns, 1)
        weigh(job, work, -1, False)
        weigh(job, work, -1, True)

    log_z = to_double(full(job, 0.0))
    for start in range((work.ends[0] - 1) // job.segment * job.segment, -1, -job.segment):
        log_z += run_segment(job, work, start)
    log_z += to_score(work.lanes[TOTAL])
    peaks = job.tables.num_entries
    for lane in range(used):
        length = work.ends[lane]
        value = log_z[lane] + inputs.totals[peaks] + length * inputs.totals[peaks + 1] if length else 0.0
        if work.lanes[LARGEST, lane] == math.inf or (
            inputs.totals[peaks + 2] == math.inf and _reads_broken_weight(job, length)
        ):
            value = math.nan
        elif not value < math.inf:  # An overflow, which is no fault of the input.
            value = -math.inf if job.route.scaled else math.nan
        job.value[work.rows[lane]] = value
    return used
