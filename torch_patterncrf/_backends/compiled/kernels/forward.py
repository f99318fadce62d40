"""The second pass of the jobs that sum, from a row's start to its end. It runs the circuit against the tape.

A state's *message* is the sum over all ways from the row's start into that state. With ``line(t)`` and ``factor(t)``
from the tape (see ``backward.py``), in the route's semiring:

    incoming(t)[u]  = sum over the arcs into u of  weight(arc) * message(t - 1)[source of the arc]
    message(t)[u]   = incoming(t)[u] * factor(t)[label of u]
    marginal(t)[a]  = sum over the states u with label a of  incoming(t)[u] * line(t)[u]
    flow(t)[arc]    = weight(arc) * message(t - 1)[source of the arc] * line(t)[target of the arc]

The first message is one over ``work.total``, which makes the marginals add up to one. Rounding would make them drift
along a row, so each step is multiplied by a *correction*: one over the sum of the marginals of the step before.

**The range guard.** Scaled probabilities can underflow a state that later matters. An operation loses less than
``tiny`` that way, so what the first pass lost of Z is bounded by ``tiny`` times this pass's messages, which are the
derivatives of log Z by the tape. They could underflow too, and hide that loss. So each gets a *floor* that makes up for
whatever it may have lost, which keeps it an upper bound. A row's *slack* adds up both the mass that was lost and the
mass that the floors invented, as a share of Z. A row with too much slack is run again in the next tier, and a marginal
within the slack is set to 0, so that what is impossible stays exactly 0.
"""

from __future__ import annotations

import math
from typing import Any

from ..machine import (
    Doubles,
    Int64s,
    Lanes,
    Vectors,
    claim,
    constant,
    full,
    inline,
    inverse,
    multiply,
    normalised,
    one,
    owns,
    plus,
    prefetch,
    scratch,
    select,
    subroutine,
    times,
    to_probability,
    when,
    zero,
)
from .backward import next_line
from .inputs import LARGEST_WEIGHT, ROWS_FAILED
from .jobs import Job, Work
from .step import arc_weight, locate, weigh
from .tables import BUNDLE

# The status of a row.
DONE = 0
OUT_OF_RANGE = 1
"""This tier cannot vouch for the row's results, so the next one must run it."""
INFEASIBLE = 2
"""No labelling has a probability above 0."""
BROKEN = 3
"""The row reads NaN or ``+inf``."""
FORBIDDEN = 4
"""The automaton refuses the row's gold tags."""
SWAMPED = 5
"""Log Z is so large that subtracting the gold score from it would leave too few digits of the loss."""

_LARGEST_SINGLE = 64.0
"""On a wide route, larger scores could cancel within a set of columns and leave float32 too few digits."""


class ForwardWork(Work):
    """Working memory with room for this pass."""

    messages: Vectors = scratch("2, tables.num_slots")
    """The messages before a step are in half ``step & 1``, and those after it in the other half."""
    message_sum: Vectors = scratch("1")
    """The sum of the latest messages."""
    correction: Vectors = scratch("1")
    slack: Vectors = scratch("1")


class ForwardJob(Job):
    """A job that sums over labellings, and so gets the range guard's verdict on each row."""

    slack: Doubles = owns("inputs.num_rows")
    """The bound on the row's error from underflow."""
    status: Int64s = owns("inputs.num_rows")


@when(lambda route: route.has_flows, inlined=True)
def _add_flow(job: Job, work: Any, arc: int, term: Lanes, onward: Lanes) -> None:
    """Add an arc's flow to a ``SumWork``. A wide route needs it by entry at every step; the others add up by arc."""
    flow = to_probability(times(term, onward))
    if job.route.wide:
        work.flows[job.tables.arc_entry[arc]] += flow
    else:
        work.arc_flows[arc] += flow


@inline
def _add_arc(job: Job, work: Work, before: Vectors, arc: int, onward: Lanes, incoming: Lanes) -> Lanes:
    """Return ``incoming`` with one more arc added. ``onward`` is the tape's value for the arc's target."""
    term = times(arc_weight(job, work, arc), before[job.tables.arc_source[arc]])
    _add_flow(job, work, arc, term, onward)
    return plus(incoming, term)


@inline
def _arrive(job: Job, work: Work, after: Vectors, state: int, incoming: Lanes, onward: Lanes, floor: Lanes) -> Lanes:
    """Add a state's share to its label's marginal, and set its message. The result is that message without floor."""
    label = job.tables.state_label[state]
    work.columns[label] = plus(work.columns[label], times(incoming, onward))
    message = normalised(times(incoming, work.factors[label]))
    after[state] = message + floor if job.route.scaled else message
    return message


@subroutine
def advance(job: Job, work: ForwardWork, before: Vectors, after: Vectors, line: int, floor: Lanes) -> Lanes:
    """Run the circuit once, by the formulas at the top of this file, and return the sum of the new messages.

    It reads the states of ``before`` and ``work.factors``. It writes the other slots of ``before``, the states of
    ``after``, and each label's marginal in ``work.columns``.

    Bounds:
        The caller gives ``before`` and ``after`` with ``num_slots`` items each, and a line from ``next_line``. The
        slots have room for the states, the gates and the block's padded results, in that order. ``state`` starts at 1
        and moves by a bundle, so ``state + 3 < num_states``. ``arc_start`` rises in multiples of four, so
        ``arc + 3 < stop <= num_arcs``. Where ``inputs.matrix`` has no items, ``Job`` requires that there is no block.
    """
    tables, gates = job.tables, before + job.tables.num_states
    for gate in range(tables.num_gates):
        gates[gate] = plus(before[tables.gate_inputs[gate][0]], before[tables.gate_inputs[gate][1]])
    for index in range(tables.num_sources):
        work.gathered[index] = before[tables.block_sources[index]]
    multiply(job, gates + tables.num_gates, tables.num_targets, work.gathered, job.inputs.matrix)
    for label in range(tables.num_labels):
        work.columns[label] = zero(job)

    onward, upcoming, correction = work.tape[line], work.tape[line - 1], work.correction[0]
    after[0] = total = zero(job)
    arc, bundle, state = 0, 0, 1
    while bundle < tables.num_state_bundles:
        prefetch(upcoming + state, BUNDLE)
        a = b = c = d = zero(job)
        from_a, from_b = times(onward[state], correction), times(onward[state + 1], correction)
        from_c, from_d = times(onward[state + 2], correction), times(onward[state + 3], correction)
        stop = tables.arc_start[bundle + 1]
        while arc < stop:
            a, b = _add_arc(job, work, before, arc, from_a, a), _add_arc(job, work, before, arc + 1, from_b, b)
            c, d = _add_arc(job, work, before, arc + 2, from_c, c), _add_arc(job, work, before, arc + 3, from_d, d)
            arc += BUNDLE
        a = _arrive(job, work, after, state, a, from_a, floor)
        b = _arrive(job, work, after, state + 1, b, from_b, floor)
        c = _arrive(job, work, after, state + 2, c, from_c, floor)
        d = _arrive(job, work, after, state + 3, d, from_d, floor)
        total, bundle, state = total + ((a + b) + (c + d)), bundle + 1, state + BUNDLE
    return total


@inline
def _tiny(job: Job) -> float:
    """A little more than the smallest normal number of the route's precision."""
    return 2.3e-308 if job.route.double else 1.2e-38


@inline
def _loss_per_message(job: Job) -> float:
    """A bound on what underflow can have taken from one item of the tape."""
    return _tiny(job) * (job.tables.num_states + 32) * (job.tables.num_labels + 32)


@inline
def start_forward(job: Job, work: ForwardWork) -> None:
    """Set the messages before step 0, where only the initial state has any."""
    for state in range(job.tables.num_states):
        work.messages[0][state] = zero(job)
    work.messages[0][0] = work.message_sum[0] = inverse(work.total[0])
    work.slack[0] = work.message_sum[0] * _loss_per_message(job) if job.route.scaled else full(job, 0.0)
    work.correction[0] = one(job)


@inline
def enter_step(job: Job, work: Work, step: int, line: int) -> tuple[int, bool]:
    """Get the tape, the cells and the weights ready for a step, given the line of the step before, or 0 at step 0.

    Returns:
        The step's line, and whether it is the last step of any lane.
    """
    line = next_line(job, work, step, line)
    closes = locate(job, work, step, job.route.wide)
    if job.route.wide:
        weigh(job, work, step, False)
        if closes:
            weigh(job, work, step, True)
    return line, closes


@inline
def step_forwards(job: Job, work: ForwardWork, step: int, line: int) -> None:
    """Advance the messages by the step that was entered, and update the slack and the correction.

    It leaves the labels' marginals in ``work.columns``. They still have to be multiplied by the new correction.
    """
    tables, tiny = job.tables, _tiny(job)
    for label in range(tables.num_labels):
        work.factors[label] = times(work.tape_factors[line][label], work.correction[0])
    floor = constant((work.message_sum[0] + tables.most_arcs) * (16 * tiny) * work.tape_scales[line] + tiny)
    total = advance(job, work, work.messages[step & 1], work.messages[(step + 1) & 1], line, floor)
    work.message_sum[0] = total = total + floor * tables.num_states
    if job.route.scaled:
        lost = (total + (tables.most_arcs + tables.num_states)) * _loss_per_message(job)
        work.slack[0] += select(work.length[0] > step, lost, 0.0)

    mass = zero(job)
    for label in range(tables.num_labels):
        mass = plus(mass, work.columns[label])
    work.correction[0] = inverse(mass)


@inline
def _has_too_much_slack(job: Job, work: ForwardWork, lane: int) -> bool:
    return not work.slack[0, lane] < (1e-12 if job.route.double else 1e-7)


@inline
def all_out_of_range(job: Job, work: ForwardWork, used: int) -> bool:
    """Whether ``judge`` will send every row of the group to the next tier, however the pass goes on."""
    for lane in range(used):
        value = job.value[work.rows[lane]]
        if not work.lengths[lane] or math.isnan(value):
            return False
        if value > -math.inf and not _has_too_much_slack(job, work, lane):  # Slack only ever grows.
            return False
    return bool(job.route.scaled)


@inline
def judge(job: Job, work: ForwardWork, lane: int) -> int:
    """The status of a lane's row after both passes, as far as it does not depend on gold tags."""
    route, value = job.route, job.value[work.rows[lane]]
    if math.isnan(value):
        return BROKEN
    if value == -math.inf:
        # In scaled probabilities, a Z of 0 may be underflow. Only extended numbers can tell.
        return OUT_OF_RANGE if route.scaled else INFEASIBLE
    if not work.lengths[lane]:
        return DONE
    if _has_too_much_slack(job, work, lane):
        return OUT_OF_RANGE
    large = work.largest[0, lane] > _LARGEST_SINGLE or job.inputs.peaks[LARGEST_WEIGHT] > _LARGEST_SINGLE
    return OUT_OF_RANGE if large and route.wide and not route.double else DONE


@inline
def report_status(job: ForwardJob, work: ForwardWork, lane: int, status: int) -> None:
    """Write a lane's status and slack to its row, and count the row if it has failed."""
    job.status[work.rows[lane]], job.slack[work.rows[lane]] = status, work.slack[0, lane]
    if status != DONE:
        claim(job.inputs.counters, ROWS_FAILED)
