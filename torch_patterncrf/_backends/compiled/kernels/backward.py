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
    from_scores,
    full,
    inline,
    inverse,
    maximum,
    multiply,
    one,
    plus,
    prefetch,
    read_columns,
    select,
    subroutine,
    times,
    to_double,
    to_score,
    zero,
)
from .records import BUNDLE, LARGEST, LENGTH, PEAK, TOTAL, Job, Work
from .step import locate, weigh, weight_at, weight_of


@inline
def _add_term(job: Job, work: Work, slots: Vectors, term: int, total: Lanes) -> Lanes:
    return plus(total, times(weight_at(job, work, term), slots[job.tables.term_slot[term]]))


@inline
def _sums(job: Job, work: Work, slots: Vectors, bundle: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    term, stop = job.tables.term_start[bundle], job.tables.term_start[bundle + 1]
    a = b = c = d = zero(job)
    while term < stop:
        a, b = _add_term(job, work, slots, term, a), _add_term(job, work, slots, term + 1, b)
        c, d = _add_term(job, work, slots, term + 2, c), _add_term(job, work, slots, term + 3, d)
        term += BUNDLE
    return a, b, c, d


@inline
def _leave(job: Job, row: Vectors, index: int, onward: Lanes) -> Lanes:
    state = job.tables.sum_state[index]
    row[state] = value = times(onward, row[job.tables.num_states + job.tables.state_label[state]])
    return value


@subroutine
def _retreat(job: Job, work: Work, later: Vectors, to_start: bool) -> Lanes:
    """From one row of the tape through the next one's factors to that row, whose sum it returns.

    With ``to_start`` there is no such row, and it returns the sum from the initial state.
    """
    tables, block, row, inner = (
        job.tables,
        job.tables.block,
        later + job.tables.row_size,
        later + 2 * job.tables.row_size,
    )
    for index in range(block.num_targets):
        work.gathered[index] = later[block.targets[index]]
    results = inner + tables.num_inner
    multiply(job, results, block.num_sources, work.gathered, block.num_targets, job.inputs.placed, block.transpose)
    bundle = index = 0
    while index < tables.num_inner:
        inner[index], inner[index + 1], inner[index + 2], inner[index + 3] = _sums(job, work, later, bundle)
        bundle, index = bundle + 1, index + BUNDLE
    if to_start:
        return _sums(job, work, later, bundle + tables.num_states // BUNDLE)[0]

    row[0] = total = zero(job)
    index = 0
    while index < tables.num_states - 1:
        prefetch(inner + (tables.num_spilled + index), BUNDLE)
        a, b, c, d = _sums(job, work, later, bundle)
        a, b = _leave(job, row, index, a), _leave(job, row, index + 1, b)
        c, d = _leave(job, row, index + 2, c), _leave(job, row, index + 3, d)
        total, bundle, index = plus(total, plus(plus(a, b), plus(c, d))), bundle + 1, index + BUNDLE
    return total


@subroutine
def run_segment(job: Job, work: Work, start: int) -> Lanes:
    """Fill the tape from the next checkpoint down to step ``start``. Returns that segment's float64 share of log Z."""
    tables, length = job.tables, work.lanes[LENGTH]
    size, num_states, num_labels = tables.row_size, tables.num_states, tables.num_labels
    stop = start + job.segment if start + job.segment < work.ends[0] else work.ends[0]
    checkpoint = work.tape + start // job.segment * size
    later = work.tape + job.num_checkpoints * size
    for index in range(size):
        later[index] = checkpoint[size + index] if stop < work.ends[0] else zero(job)
    if job.route.wide:
        # The step after this segment weighs its last arcs. Where there is none, any finite weights will do.
        locate(job, work, stop - (stop == work.ends[0]), True)
        weigh(job, work, stop - (stop == work.ends[0]), False)

    log_z = to_double(full(job, 0.0))
    for step in range(stop - 1, start - 1, -1):
        row = later + size
        # Each label's factor: its potential, and the scale that keeps the messages in range.
        closes, running, peak = locate(job, work, step, True), length > step, full(job, -math.inf)
        for label in range(num_labels):
            peak = maximum(peak, select(work.columns[label] < math.inf, work.columns[label], math.inf))
        work.lanes[LARGEST] = maximum(work.lanes[LARGEST], select(running, peak, -math.inf))
        peak, factors = select(peak > -math.inf, constant(peak), 0.0), row + num_states
        factors[num_labels] = scale = select(length > step + 1, later[size - 1], one(job))
        for label in range(num_labels):
            work.factors[label] = work.columns[label] - peak
        from_scores(work.factors, num_labels)
        for label in range(num_labels):
            factors[label] = select(running, times(work.factors[label], scale), zero(job))
        log_z += select(running, to_double(peak) - to_score(select(scale > zero(job), scale, one(job))), 0.0)

        total = _retreat(job, work, later, False)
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
    if not start:
        work.lanes[TOTAL] = _retreat(job, work, later, True)
    for index in range(size if start else 0):
        checkpoint[index] = later[index]
    return log_z


@inline
def enter_segment(job: Job, work: Work, step: int) -> int:
    """Going forwards, put the segment that starts here on the tape. Returns its steps: the first has the last row."""
    if step:
        run_segment(job, work, step)
    return job.segment if step + job.segment < work.ends[0] else work.ends[0] - step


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
    used = job.route.width if first + job.route.width < inputs.num_rows else inputs.num_rows - first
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
