"""The second pass, from a row's start to its end: the circuit against the tape gives the marginals and the range guard.

Scaled probabilities can underflow a state that later matters. An operation loses less than ``tiny`` that way, so what
the first pass lost of Z is bounded by ``tiny`` times this pass's messages, which are scaled to be the derivatives of
log Z by the tape's. They could underflow too, and hide that; so each gets a *floor* that makes up for whatever it may
have lost, which keeps it an upper bound. A row's *slack* adds up both the mass that was lost and the mass that the
floors invented, as a share of Z. A row with too much slack is run again with more range, and a marginal within the
slack is set to 0, so that the impossible stays exactly 0.
"""

from __future__ import annotations

from ..machine import (
    Lanes,
    Vectors,
    constant,
    full,
    inverse,
    one,
    plus,
    select,
    subroutine,
    times,
    to_probability,
    when,
    write_columns,
    zero,
)
from .backward import enter_segment
from .records import LENGTH, TOTAL, Job, Work
from .spans import follow_spans, report_spans
from .step import advance, locate, weigh, weight_of

_COLLECT_EVERY = 256
"""Steps. A longer float32 sum of flows would lose digits."""


@subroutine
def _collect(job: Job, work: Work, least: Lanes) -> None:
    """Empty ``flows`` into ``columns``: a column scores whenever an entry that holds it does."""
    tables, flows, tree = job.tables, work.flows, job.tables.tree
    for column in range(tables.num_columns + 1):
        work.columns[column] = 0.0
    for index in range(tables.num_entries - 3, -1, -1):
        entry, parent, column = tree[3 * index], tree[3 * index + 1], tree[3 * index + 2]
        flow = flows[entry]
        flows[entry] = 0.0
        flows[parent] += flow
        work.columns[column] += select(flow > least, flow, 0.0)


@when(lambda route: not route.spans)
def _report(job: Job, work: Work, step: int, row: Vectors, before: Lanes, after: Lanes, slack: Lanes) -> None:
    """Write what a step has found. It ran with the correction ``before``, and gave the one ``after``."""
    tables, sums, block = job.tables, job.sums, job.tables.block
    for label in range(tables.num_labels):
        marginal = times(work.columns[label], after)
        if job.route.scaled or not sums.logarithms:
            marginal = to_probability(marginal)
            marginal = select(marginal > slack, marginal, 0.0)
        work.columns[label] = marginal
    counting = sums.listed and ((step + 1) % _COLLECT_EVERY == 0 or step + 1 == work.ends[0])
    if not job.route.wide and (counting or sums.num_columns > tables.num_labels):
        for arc in range(tables.num_arcs):
            work.flows[tables.place_entry[tables.first_arc + arc]] += work.arc_flows[arc]
            work.arc_flows[arc] = 0.0
    if sums.num_columns > tables.num_labels:
        _collect(job, work, slack)
    write_columns(job, work.columns, sums.by_cell, work.cells, sums.num_columns)

    if sums.listed and block.num_sources:
        write_columns(job, work.gathered, sums.left, work.cells, block.num_sources)
        for index in range(block.num_targets):
            work.gathered[index] = row[block.targets[index]] * before
        write_columns(job, work.gathered, sums.right, work.cells, block.num_targets)
    if counting:
        least = slack * (step % _COLLECT_EVERY + 1)
        for entry in range(tables.num_flows):
            count = select(work.flows[entry] > least, work.flows[entry], 0.0)
            work.counts[entry] = count + work.counts[entry] if step >= _COLLECT_EVERY else count
            work.flows[entry] = 0.0


@subroutine
def run_forward(job: Job, work: Work) -> Lanes:
    """Write the group's marginals and flows, and return a bound on each row's error from underflow."""
    tables, sums, length, flows = job.tables, job.sums, work.lanes[LENGTH], work.flows
    num_states, num_labels = tables.num_states, tables.num_labels
    for entry in range(tables.num_entries if sums.num_columns > num_labels else tables.num_flows):
        flows[entry] = 0.0
    for arc in range(0 if job.route.wide else tables.num_arcs):
        work.arc_flows[arc] = 0.0
    values, following = work.values, work.values + tables.num_slots
    for state in range(num_states):
        values[state] = zero(job)
    values[0] = total = inverse(work.lanes[TOTAL])

    tiny = 2.3e-308 if job.route.double else 1.2e-38
    per_message = tiny * (num_states + 32) * (num_labels + 32)
    slack, correction = total * per_message if job.route.scaled else full(job, 0.0), one(job)
    left = 0
    for step in range(work.ends[0]):
        left = left - 1 if left > 1 else enter_segment(job, work, step)
        row = work.tape + (job.num_checkpoints + left) * tables.row_size
        closes = locate(job, work, step, job.route.wide)
        if job.route.wide:
            weigh(job, work, step, False)
            if closes:
                weigh(job, work, step, True)
        follow_spans(job, work, step, values, row, correction)
        for label in range(num_labels):
            work.factors[label] = times(row[num_states + label], correction)
        floor = constant((total + tables.most_arcs) * (16 * tiny) * row[num_states + num_labels] + tiny)
        total = advance(job, work, values, following, row, correction, floor) + floor * num_states
        values, following = following, values
        if job.route.scaled:
            slack += select(length > step, (total + (tables.most_arcs + num_states)) * per_message, 0.0)
        for state in range(1, num_states if closes and job.route.counts else 1):
            entry = tables.state_closer[state]
            flow = to_probability(times(values[state], weight_of(job, work, entry)))
            flows[entry] += select(length > step + 1, 0.0, select(length > step, flow, 0.0))

        # The marginals add up to one, but for the rounding that would build up along the row.
        mass = zero(job)
        for label in range(num_labels):
            mass = plus(mass, work.columns[label])
        _report(job, work, step, row, correction, inverse(mass), slack)
        correction = inverse(mass)
        report_spans(job, work, step, correction)
    if sums.listed:
        write_columns(job, work.counts if work.ends[0] else flows, sums.flows, work.rows, tables.num_flows)
    return slack
