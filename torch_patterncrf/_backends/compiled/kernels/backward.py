"""The first pass, from a row's end to its start. It gives log Z or the best score, and leaves the *tape*.

The tape has a *line* for each step. For each state, the line holds the sum over all ways to be in that state at that
step and to go on to the row's end. In the route's semiring:

    line(t)[s]   = factor(t)[label of s] * sum over the arcs from s to u of  weight(arc) * line(t + 1)[u]
    line(t)[s]   = factor(t)[label of s] * weight(closing entry of s)        at a row's last step
    factor(t)[a] = exp(potential of label a at t - the largest of these) * scale(t)
    scale(t)     = 1 / sum of line(t + 1),  and 1 at a row's last step

The scales keep the lines in the range of a float, and log Z is what they and the peaks have taken off.

The tape holds one segment, with its steps in the order in which this pass meets them. A segment of 3 steps:

    line:   0            1        2        3        4 ...
            checkpoint | step 2 | step 1 | step 0 |
            `later`      written  spilled values ...                     while line 1 is written
                         `later`  written  spilled values ...            while line 2 is written

A step *spills* its inner sums and the block's results into the lines that are still free, from ``later + 2`` on. So a
term finds what it reads, a state or a spilled value, at a fixed offset from the start of line ``later``.

Line 0 holds the first step of the following segment. ``work.checkpoints[n]`` keeps that line for segment ``n``, so the
second pass can fill the tape again one segment at a time.
"""

from __future__ import annotations

import math
from typing import Any

from ..machine import (
    BUNDLE,
    Bundle,
    Lanes,
    Vectors,
    constant,
    exponentiate,
    full,
    gather,
    inline,
    inverse,
    maximum,
    members,
    normalised,
    one,
    plus,
    prefetch,
    repeated,
    scatter,
    select,
    store_bundle,
    subroutine,
    times,
    to_double,
    to_score,
    when,
    zero,
)
from .helper import BACKWARDS, multiply_block
from .inputs import ARC_PEAK, CLOSING_PEAK, LARGEST_WEIGHT
from .jobs import Job, Work, steps_left
from .step import bundle_weights, entry_weight, fetch_ahead, locate, total_of, weigh


@inline
def _bundle_sums(job: Job, work: Work, later: Vectors, bundle: int) -> Bundle:
    """The four sums of a bundle. ``term_start`` rises in multiples of four, so ``term + 3 < stop <= num_terms``."""
    tables, sums = job.tables, repeated(zero(job))
    term, stop = tables.term_start[bundle], tables.term_start[bundle + 1]
    while term < stop:
        fetch_ahead(job, later, term, tables.term_offset, tables.num_terms)
        weights = bundle_weights(job, work, term, tables.term_entry, job.inputs.term_weights)
        sums, term = plus(sums, times(weights, gather(later, term, tables.term_offset))), term + BUNDLE
    return sums


@subroutine
def _step_backwards(job: Job, work: Work, later_line: int, to_start: bool) -> Lanes:
    """Compute the line after ``later_line`` from it and from the new line's factors, and return the new line's sum.

    Args:
        to_start: Whether ``later_line`` is that of step 0. Then no line is written, and the result is the sum over all
            ways from the initial state.

    Bounds:
        The caller keeps ``later_line <= job.segment``, and below it unless ``to_start``. The spilled values and every
        ``term_offset`` lie within ``2 * num_states + num_spilled`` items of that line's start, and the tape is
        declared with that much room after the start of line ``segment``. ``bundle`` counts the inner bundles and then
        those of the states, which is how ``term_start`` is declared, and ``index + 3`` stays in its bundle.
        ``num_spilled`` counts the block's results in whole panels.
    """
    tables, later, spilled = job.tables, work.tape[later_line], work.tape[later_line + 2]
    for index in range(tables.num_targets):
        work.gathered[index] = later[tables.block_targets[index]]
    multiply_block(job, work, spilled + tables.num_inner, BACKWARDS)
    bundle = index = 0
    while bundle < tables.num_inner_bundles:
        store_bundle(_bundle_sums(job, work, later, bundle), spilled, index)
        bundle, index = bundle + 1, index + BUNDLE
    stop = bundle + tables.num_state_bundles
    if to_start:
        return members(_bundle_sums(job, work, later, stop))[0]

    written, factors = work.tape[later_line + 1], work.tape_factors[later_line + 1]
    written[0] = total = zero(job)
    index = 0
    while bundle < stop:
        prefetch(spilled + (tables.num_spilled + index), BUNDLE)  # The next step spills one line further.
        fetch_ahead(job, written, index, tables.sum_state, tables.num_states)
        values = normalised(times(_bundle_sums(job, work, later, bundle), gather(factors, index, tables.sum_label)))
        scatter(values, written, index, tables.sum_state)
        total, bundle, index = plus(total, total_of(values)), bundle + 1, index + BUNDLE
    return total


@inline
def _label_potential(job: Job, work: Work, label: int) -> Lanes:
    """A label's own potential at the step that was read. On a wide route ``work.columns`` has every column."""
    own: Lanes = work.columns[job.tables.label_column[label] if job.route.wide else label]
    return own


@inline
def _set_factors(job: Job, work: Work, step: int, line: int) -> Lanes:
    """Fill a line's factors from the potentials in ``work.columns``, and return in float64 what that adds to log Z."""
    num_labels, left, peak = job.tables.num_labels, steps_left(work, step), full(job, -math.inf)
    running = left > 0.0
    for label in range(num_labels):
        own = _label_potential(job, work, label)
        peak = maximum(peak, select(own < math.inf, own, math.inf))
    work.largest[0] = maximum(work.largest[0], select(running, peak, -math.inf))
    peak, factors = select(peak > -math.inf, constant(peak), 0.0), work.tape_factors[line]
    work.tape_scales[line] = scale = select(left > 1.0, work.scale[0], one(job))
    for label in range(num_labels):
        work.factors[label] = _label_potential(job, work, label) - peak
    exponentiate(job, work.factors, num_labels)
    for label in range(num_labels):
        factors[label] = select(running, times(work.factors[label], scale), zero(job))
    return select(running, to_double(peak) - to_score(select(scale > zero(job), scale, one(job))), 0.0)


@when(lambda route: route.dual, inlined=True)
def _keep_centred(job: Any, work: Work) -> None:
    """The scale's derivative keeps the tape's derivatives small. A centred direction does that by itself."""
    if job.centred:
        work.scale[0] = constant(work.scale[0])


@subroutine
def _fill_tape(job: Job, work: Work, start: int) -> Lanes:
    """Fill the tape with the segment that begins at step ``start``, and return in float64 what it adds to log Z.

    Bounds:
        The caller gives a multiple of ``job.segment`` below ``work.lengths[0]``. The steps from ``start`` to ``stop``
        are at most ``job.segment``, and each takes one line from 1 on. A checkpoint is read only if a later segment
        exists, and written only if an earlier one does. So its index, which comes from the segment's ``number``, is
        below the count of segments less one. ``Job`` requires that many for ``time`` steps, and no row has more.
    """
    tables, number = job.tables, start // job.segment
    is_last = start + job.segment >= work.lengths[0]
    stop = work.lengths[0] if is_last else start + job.segment
    for state in range(tables.num_states):
        work.tape[0][state] = zero(job) if is_last else work.checkpoints[number][state]
    work.scale[0] = zero(job) if is_last else work.checkpoint_scales[number]
    if job.route.wide:
        # The arcs out of a step have the weights of the next one. Where there is none, any finite weights will do.
        following = stop - 1 if is_last else stop
        locate(job, work, following, True)
        weigh(job, work, following, False)

    log_z = to_double(full(job, 0.0))
    for step in range(stop - 1, start - 1, -1):
        line = stop - step
        closes = locate(job, work, step, True)
        log_z += _set_factors(job, work, step, line)
        total = _step_backwards(job, work, line - 1, False)
        if closes:
            # The lanes whose row ends here take the closing weights instead of the arcs.
            if job.route.wide:
                weigh(job, work, step, True)
                log_z += work.peak[0]
            written, factors, goes_on = work.tape[line], work.tape_factors[line], steps_left(work, step) > 1.0
            for state in range(1, tables.num_states):
                value = times(entry_weight(job, work, tables.closing_entry[state]), factors[tables.state_label[state]])
                written[state] = select(goes_on, written[state], value)
                total = plus(total, select(goes_on, zero(job), value))
        if job.route.wide:
            weigh(job, work, step, False)
            log_z += work.peak[0]
        work.scale[0] = inverse(total)
        _keep_centred(job, work)

    if number == 0:
        work.total[0] = _step_backwards(job, work, stop, True)
    else:
        for state in range(tables.num_states):
            work.checkpoints[number - 1][state] = work.tape[stop - start][state]
        work.checkpoint_scales[number - 1] = work.scale[0]
    return log_z


@inline
def next_line(job: Job, work: Work, step: int, line: int) -> int:
    """For the second pass: the tape's line for a step, given that of the step before, or 0 at step 0.

    The first pass leaves the first segment on the tape. Where a later one begins, this fills the tape with it.

    Bounds:
        The caller goes through the steps below ``work.lengths[0]`` in order. A segment's first step has the line
        whose number is the segment's length, and its last has line 1. So the result is from 1 to ``job.segment``.
    """
    if line > 1:
        return line - 1
    if step:
        _fill_tape(job, work, step)
    return job.segment if step + job.segment < work.lengths[0] else work.lengths[0] - step


@subroutine
def _reads_broken_weight(job: Job, length: int) -> bool:
    """Whether a pattern that fits somewhere in a row of this length has a weight of NaN or ``+inf``."""
    tables = job.tables
    for column in range(tables.num_columns):
        fits = tables.first_step[column] < length
        if tables.closes[column] and length - 1 > tables.last_step[column]:
            fits = False
        if fits and not job.inputs.weight[column] < math.inf:
            return True
    return False


@subroutine
def run_backward(job: Job, work: Work, used: int) -> None:
    """Run the first pass over a group, from its last segment to its first, and set ``job.value`` for its rows."""
    work.largest[0], work.total[0] = -math.inf, zero(job)
    log_z = to_double(full(job, 0.0))
    # If all rows are empty, this range starts at -segment and is empty too.
    for start in range((work.lengths[0] - 1) // job.segment * job.segment, -1, -job.segment):
        log_z += _fill_tape(job, work, start)
    log_z += to_score(work.total[0])

    peaks = job.inputs.peaks
    for lane in range(used):
        length = work.lengths[lane]
        value = log_z[lane] + peaks[CLOSING_PEAK] + length * peaks[ARC_PEAK] if length else 0.0
        broken_weight = peaks[LARGEST_WEIGHT] == math.inf and _reads_broken_weight(job, length)
        if broken_weight or work.largest[0, lane] == math.inf:
            value = math.nan
        elif not value < math.inf:
            # An overflow is no fault of the input. As -inf, it sends a row in probabilities on to the next tier.
            value = -math.inf if job.route.scaled else math.nan
        job.value[work.rows[lane]] = value
