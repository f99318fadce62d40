"""The job that gives log Z or the loss together with its gradient, and its twin in dual numbers.

The gradient of log Z by a potential is a marginal. Its gradient by a weight is the sum of the flows through the
entries whose set holds that column; this job leaves the flows, and ``count_job.py`` adds them up by column.
"""

from __future__ import annotations

import math

from ..machine import (
    Floats,
    Int32s,
    Lanes,
    Scalars,
    Several,
    Vectors,
    as_score,
    inline,
    makes,
    reads,
    scratch,
    select,
    subroutine,
    times,
    to_probability,
    when,
    write_columns,
)
from .backward import run_backward
from .forward import (
    BROKEN,
    DONE,
    FORBIDDEN,
    INFEASIBLE,
    OUT_OF_RANGE,
    SWAMPED,
    ForwardJob,
    ForwardWork,
    all_out_of_range,
    enter_step,
    judge,
    report_status,
    start_forward,
    step_forwards,
)
from .jobs import GroupKernel, steps_left
from .step import entry_weight
from .tables import UNIT, find_run

_COUNT_EVERY = 256
"""The flows are moved into the counts after so many steps. A longer float32 sum of small flows would lose digits."""
_JUDGE_EVERY = 256
"""After so many steps, the second pass asks whether it can give up because no row is still in range."""
LARGEST_STEP = 1e6
"""Past this much log Z for each step, not even float64 keeps the digits of a loss."""


class SumWork(ForwardWork):
    """Working memory with room for the flows. A flow passes from each of these buffers to the next."""

    arc_flows: Vectors = scratch("tables.num_arcs", only_if="not route.wide")
    """Each arc's flow since it was last added to ``flows``. A wide route adds to ``flows`` directly."""
    flows: Vectors = scratch("tables.num_entries if by_pattern else tables.num_plain_entries")
    """By entry: the flow since it was last moved to ``counts`` or, for the patterns' marginals, to ``columns``."""
    counts: Vectors = scratch("tables.num_plain_entries")
    """By entry: the flow of the steps before that."""
    rounded_off: Vectors = scratch("tables.num_plain_entries")
    """By entry: what the last addition to ``counts`` lost, which the next makes up for (Kahan's summation)."""


class SumJob(ForwardJob):
    """With gold tags in its inputs, its ``value`` is the loss and its ``marginals`` are the loss's gradient.

    Kernels write only the cells of kept positions. The results of a row whose status is not ``DONE`` mean nothing.
    """

    work: Several[SumWork]
    has_marginals: int
    marginals: Floats = makes(
        "inputs.num_rows, inputs.time, tables.num_columns if by_pattern else tables.num_labels",
        only_if="has_marginals",
        gaps="-inf if as_scores and not route.scaled else 0",
    )
    as_scores: int
    """Whether a route that is not scaled writes the scores of the labels' marginals, instead of probabilities."""
    has_counts: int
    """Whether to write the four buffers below, from which a ``CountJob`` makes the gradient of the weights."""
    counts: Floats = makes("inputs.num_rows, tables.num_plain_entries", only_if="has_counts")
    """By entry: the flow through its plain arcs or its closing, summed over the row's steps."""
    source_values: Scalars = makes(
        "inputs.parts, inputs.num_rows, inputs.time, tables.num_sources",
        only_if="has_counts and tables.num_sources",
        gaps="0",
    )
    """The message of each of the block's sources. Times an arc's weight and its target's value, it is its flow."""
    target_values: Scalars = makes(
        "inputs.parts, inputs.num_rows, inputs.time, tables.num_targets",
        only_if="has_counts and tables.num_sources",
        gaps="0",
    )
    """The tape's value for each of the block's targets."""
    gold_entries: Int32s = makes("inputs.num_rows, inputs.time + 1", only_if="has_counts and inputs.has_tags")
    """The entry that the gold tags take at each step and then at the row's end, filled up with ``UNIT``."""


class CurvatureJob(SumJob):
    """The same sums in dual numbers. It writes their derivatives along a direction: a product with the Hessian."""

    direction: Floats = reads("inputs.num_rows, inputs.time, tables.num_columns if inputs.wide else tables.num_labels")
    """The derivative of each potential. That of the weights is in the inputs or, on a wide route, added to this."""
    centred: int
    """Whether the mean of the direction under the marginals is 0 at each position."""


@inline
def _result_part(job: SumJob) -> int:
    """The part of the marginals and counts that the job writes: of dual numbers, the derivative."""
    return 1 if job.route.dual else 0


@inline
def _add_closing_flows(job: SumJob, work: SumWork, step: int) -> None:
    """For the lanes whose row ends at this step, add the probability of ending in each state to its closing entry."""
    messages, left = work.messages[(step + 1) & 1], steps_left(work, step)
    for state in range(1, job.tables.num_states):
        entry = job.tables.closing_entry[state]
        flow = to_probability(times(messages[state], entry_weight(job, work, entry)))
        work.flows[entry] += select(left > 1.0, 0.0, select(left > 0.0, flow, 0.0))


@subroutine
def _collect_patterns(job: SumJob, work: SumWork) -> None:
    """Empty ``work.flows`` into the patterns' marginals in ``work.columns``.

    A pattern ends wherever a set that holds its column scores, and those sets are a subtree. Children come after their
    parents, so going backwards each set has its whole subtree's flow when it passes that on.

    Bounds:
        It runs only with ``by_pattern``, and then ``flows`` has all entries and ``columns`` the roots' extra column.
    """
    tables, flows, slack = job.tables, work.flows, work.slack[0]
    for column in range(tables.num_columns + 1):
        work.columns[column] = 0.0
    for index in range(tables.num_sets - 1, -1, -1):
        entry = tables.set_entry[index]
        flow = flows[entry]
        flows[entry] = 0.0
        flows[tables.set_parent_entry[index]] += flow
        work.columns[tables.set_column[index]] += select(flow > slack, flow, 0.0)


@inline
def _count_flows(job: SumJob, work: SumWork, step: int) -> None:
    """Empty ``work.flows`` into ``work.counts``. The first time sets the counts, and the second ``rounded_off``."""
    least = work.slack[0] * (step % _COUNT_EVERY + 1)
    for entry in range(job.tables.num_plain_entries):
        count = select(work.flows[entry] > least, work.flows[entry], 0.0)
        work.flows[entry] = 0.0
        if step < _COUNT_EVERY:
            work.counts[entry] = count
            continue
        if step >= 2 * _COUNT_EVERY:
            count += work.rounded_off[entry]
        before = work.counts[entry]
        work.counts[entry] = before + count
        work.rounded_off[entry] = count - (work.counts[entry] - before)


@subroutine
def _report_step(job: SumJob, work: SumWork, step: int, line: int, correction: Lanes) -> None:
    """Write the marginals of the step that has just run with this correction, and pass its flows on.

    Bounds:
        Each buffer of the job is written only under the condition of its ``only_if``, at the cells of ``work.cells``.
        ``work.columns`` is as long as the last axis of ``marginals`` or longer, since both follow ``by_pattern``, and
        ``work.gathered`` is as long as that of ``source_values`` and of ``target_values``.
    """
    tables, slack = job.tables, work.slack[0]
    for label in range(tables.num_labels):
        marginal = times(work.columns[label], work.correction[0])
        if job.as_scores and not job.route.scaled:
            work.columns[label] = as_score(marginal)
        else:
            marginal = to_probability(marginal)
            work.columns[label] = select(marginal > slack, marginal, 0.0)
    counting = job.has_counts and ((step + 1) % _COUNT_EVERY == 0 or step + 1 == work.lengths[0])
    if not job.route.wide and (counting or job.by_pattern):
        for arc in range(tables.num_arcs):
            work.flows[tables.arc_entry[arc]] += work.arc_flows[arc]
            work.arc_flows[arc] = 0.0
    if job.by_pattern:
        _collect_patterns(job, work)
    if job.has_marginals:
        write_columns(job, work.columns, job.marginals.by_cell, work.cells, _result_part(job))

    if job.has_counts and tables.num_sources:
        for part in range(job.inputs.parts):  # The sources are as ``advance`` has left them.
            write_columns(job, work.gathered, job.source_values[part].by_cell, work.cells, part)
        for index in range(tables.num_targets):
            work.gathered[index] = work.tape[line][tables.block_targets[index]] * correction
        for part in range(job.inputs.parts):
            write_columns(job, work.gathered, job.target_values[part].by_cell, work.cells, part)
    if counting:
        _count_flows(job, work, step)


@subroutine
def _follow_gold(job: SumJob, row: int) -> float:
    """Follow a row's gold tags through the automaton, and return their score, or NaN if it refuses them.

    It also takes 1 off the marginal of every column that they score, which turns the gradient of log Z into that of
    the loss, and lists their entries.

    Bounds:
        ``prepare_kernel`` has put only labels into ``step_tags``. ``node`` is ``start_node`` or a run's target.
        ``run_target`` is -1 only where ``run_set`` is, and then the function has returned. The loop over a set's
        columns stops at the root, so each column is a real one. That loop runs on a wide route only, where the
        potentials have all columns, and it checks that the marginals have them too.
    """
    inputs, tables = job.inputs, job.tables
    length, node, score = inputs.lengths[row], tables.start_node, 0.0
    num_scored = length + 1 if length else 0
    for step in range(num_scored, inputs.time + 1 if job.has_counts else 0):
        job.gold_entries[row][step] = UNIT
    for step in range(num_scored):
        # What scores at the row's end reads the potentials of its last step.
        read = step if step < length else length - 1
        position, label = inputs.positions[row][read], inputs.step_tags[row][read]
        if step < length:
            run = find_run(tables, node, label)
            scored, node = tables.run_set[run], tables.run_target[run]
        else:
            scored = tables.closing_set[node]
        if scored < 0:
            return math.nan

        score += inputs.entry_scores[tables.set_entry[scored]]
        if job.has_counts:
            job.gold_entries[row][step] = tables.set_entry[scored]
        if job.route.wide:
            while tables.set_parent[scored] >= 0:
                column, scored = tables.set_column[scored], tables.set_parent[scored]
                score += inputs.potentials[row][position][column]
                if job.has_marginals and job.by_pattern:
                    job.marginals[row][position][column] -= 1
        elif step < length:
            score += inputs.potentials[row][position][label]
            if job.has_marginals:
                job.marginals[row][position][label] -= 1
    return score


@when(lambda route: route.has_flows and not route.dual)
def _turn_into_loss(job: SumJob, work: SumWork, lane: int) -> None:
    """If there are gold tags, replace log Z of a lane's row by its loss, or change its status to say why not."""
    row = work.rows[lane]
    value, status = job.value[row], job.status[row]
    if not job.inputs.has_tags or status == OUT_OF_RANGE:
        return
    score = _follow_gold(job, row)
    if math.isnan(score):
        report_status(job, work, lane, FORBIDDEN)
    elif status == DONE and abs(value) > LARGEST_STEP * work.lengths[lane]:
        report_status(job, work, lane, SWAMPED)
    elif status == INFEASIBLE:
        job.value[row] = math.inf
    elif status != BROKEN:
        job.value[row] = value - score if value > score else 0.0


def _sum_group(job: SumJob, work: SumWork, used: int) -> None:
    """Run both passes over a group, and write its marginals and counts.

    Bounds:
        The two loops that clear the flows have the sizes of their declarations. ``counts`` is written at
        ``work.rows``, from a buffer with at least ``num_plain_entries`` items.
    """
    tables = job.tables
    run_backward(job, work, used)
    for entry in range(tables.num_entries if job.by_pattern else tables.num_plain_entries):
        work.flows[entry] = 0.0
    for arc in range(0 if job.route.wide else tables.num_arcs):
        work.arc_flows[arc] = 0.0
    start_forward(job, work)
    line = 0
    for step in range(work.lengths[0]):
        if step % _JUDGE_EVERY == 0 and all_out_of_range(job, work, used):
            for lane in range(used):
                report_status(job, work, lane, OUT_OF_RANGE)
            return
        line, closes = enter_step(job, work, step, line)
        correction = work.correction[0]
        step_forwards(job, work, step, line)
        if closes and job.route.has_flows:
            _add_closing_flows(job, work, step)
        _report_step(job, work, step, line, correction)
    if job.has_counts:
        # A group of empty rows has taken no step, so nothing is in ``work.counts``. Its flows are all 0.
        write_columns(job, work.counts if work.lengths[0] else work.flows, job.counts, work.rows, _result_part(job))
    for lane in range(used):
        report_status(job, work, lane, judge(job, work, lane))
        _turn_into_loss(job, work, lane)


sum_kernel, curvature_kernel = GroupKernel(SumJob, _sum_group), GroupKernel(CurvatureJob, _sum_group)
