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
    BUNDLE,
    Bundle,
    Doubles,
    Int64s,
    Lanes,
    Vectors,
    bundled,
    claim,
    constant,
    full,
    gather,
    inline,
    inverse,
    load_bundle,
    members,
    normalised,
    one,
    owns,
    plus,
    prefetch,
    repeated,
    scratch,
    select,
    store_bundle,
    subroutine,
    times,
    to_probability,
    when,
    zero,
)
from .backward import next_line
from .helper import FORWARDS, multiply_block
from .inputs import LARGEST_WEIGHT, ROWS_FAILED
from .jobs import Job, Work, steps_left
from .step import bundle_weights, fetch_ahead, locate, one_weight, total_of, weigh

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
def _add_flow(job: Job, work: Any, arc: int, element: Lanes) -> None:
    """Add an arc's flow to a ``SumWork``. A wide route needs it by entry at every step; the others add up by arc."""
    if job.route.wide:
        work.flows[job.tables.arc_entry[arc]] += to_probability(element)
    else:
        work.arc_flows[arc] += to_probability(element)


@when(lambda route: route.has_flows and not route.wide, inlined=True)
def _add_flows(job: Job, work: Any, arc: int, elements: Bundle) -> None:
    """The same for four arcs at once."""
    store_bundle(load_bundle(work.arc_flows, arc) + to_probability(elements), work.arc_flows, arc)


@inline
def _add_arc(job: Job, work: Work, before: Vectors, arc: int, incoming: Lanes, onward: Lanes) -> Lanes:
    """Return ``incoming`` with one more arc added. ``onward`` is the tape's value for the arc's target."""
    weight = one_weight(job, work, arc, job.tables.arc_entry, job.inputs.arc_weights)
    term = times(weight, before[job.tables.arc_source[arc]])
    _add_flow(job, work, arc, times(term, onward))
    return plus(incoming, term)


@inline
def _add_arcs(job: Job, work: Work, before: Vectors, arc: int, incoming: Bundle, onward: Bundle) -> Bundle:
    """The same for the next arc into each state of a bundle."""
    if job.route.width == 1 and not job.route.wide:
        weights = bundle_weights(job, work, arc, job.tables.arc_entry, job.inputs.arc_weights)
        terms = times(weights, gather(before, arc, job.tables.arc_source))
        _add_flows(job, work, arc, times(terms, onward))
        return plus(incoming, terms)
    # One after the other, since the four terms of a group would take more registers than are left.
    (a, b, c, d), (from_a, from_b, from_c, from_d) = members(incoming), members(onward)
    a, b = _add_arc(job, work, before, arc, a, from_a), _add_arc(job, work, before, arc + 1, b, from_b)
    c, d = _add_arc(job, work, before, arc + 2, c, from_c), _add_arc(job, work, before, arc + 3, d, from_d)
    return bundled((a, b, c, d))


@inline
def _add_marginals(job: Job, work: Work, state: int, shares: Bundle) -> None:
    """Add the shares of four states to their labels' marginals, one after the other, since labels may repeat."""
    labels, columns, (a, b, c, d) = job.tables.state_label, work.columns, members(shares)
    if labels[state] == labels[state + 1] == labels[state + 2] == labels[state + 3]:
        # This is usual in a large circuit. Four additions to one item would each wait for the one before.
        columns[labels[state]] = plus(columns[labels[state]], total_of(shares))
        return
    columns[labels[state]] = plus(columns[labels[state]], a)
    columns[labels[state + 1]] = plus(columns[labels[state + 1]], b)
    columns[labels[state + 2]] = plus(columns[labels[state + 2]], c)
    columns[labels[state + 3]] = plus(columns[labels[state + 3]], d)


@subroutine
def advance(job: Job, work: ForwardWork, before: Vectors, after: Vectors, line: int, floor: Lanes) -> Lanes:
    """Run the circuit once, by the formulas at the top of this file, and return the sum of the new messages.

    It reads the states of ``before`` and ``work.factors``. It writes the other slots of ``before``, the states of
    ``after``, and each label's marginal in ``work.columns``. Only the range guard needs the sum, so a route that is not
    scaled returns zero.

    Bounds:
        The caller gives ``before`` and ``after`` with ``num_slots`` items each, and a line from ``next_line``. The
        slots have room for the states, the gates' results and the block's padded results, in that order. ``state``
        starts at 1 and moves by a bundle, so ``state + 3 < num_states``. ``arc_start`` rises in multiples of four, so
        ``arc + 3 < stop <= num_arcs``.
    """
    tables = job.tables
    for gate in range(tables.num_gates):
        slots = tables.gate_slots[gate]
        before[slots[2]] = plus(before[slots[0]], before[slots[1]])
    for index in range(tables.num_sources):
        work.gathered[index] = before[tables.block_sources[index]]
    multiply_block(job, work, before + (tables.num_states + tables.num_gate_slots), FORWARDS)
    for label in range(tables.num_labels):
        work.columns[label] = zero(job)

    on_tape, upcoming = work.tape[line], work.tape[line - 1]
    after[0] = total = zero(job)
    arc, bundle, state = 0, 0, 1
    while bundle < tables.num_state_bundles:
        prefetch(upcoming + state, BUNDLE)
        incoming, onward = repeated(zero(job)), times(load_bundle(on_tape, state), repeated(work.correction[0]))
        stop = tables.arc_start[bundle + 1]
        while arc < stop:
            fetch_ahead(job, before, arc, tables.arc_source, tables.num_arcs)
            incoming, arc = _add_arcs(job, work, before, arc, incoming, onward), arc + BUNDLE
        _add_marginals(job, work, state, times(incoming, onward))
        messages = normalised(times(incoming, gather(work.factors, state, tables.state_label)))
        store_bundle(messages + repeated(floor) if job.route.scaled else messages, after, state)
        total, bundle, state = plus(total, total_of(messages)), bundle + 1, state + BUNDLE
    return total if job.route.scaled else zero(job)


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

    Bounds:
        The caller gives the line that ``enter_step`` returned. That is from 1 to ``job.segment``, and ``tape_factors``
        and ``tape_scales`` are declared with ``segment + 1`` lines. ``step & 1`` picks one of the two halves of
        ``messages``, each of which has the ``num_slots`` items that :func:`advance` needs.
    """
    tables, tiny = job.tables, _tiny(job)
    for label in range(tables.num_labels):
        work.factors[label] = times(work.tape_factors[line][label], work.correction[0])
    floor = constant((work.message_sum[0] + tables.most_arcs) * (16 * tiny) * work.tape_scales[line] + tiny)
    total = advance(job, work, work.messages[step & 1], work.messages[(step + 1) & 1], line, floor)
    work.message_sum[0] = total = total + floor * tables.num_states
    if job.route.scaled:
        lost = (total + (tables.most_arcs + tables.num_states)) * _loss_per_message(job)
        work.slack[0] += select(steps_left(work, step) > 0.0, lost, 0.0)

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
