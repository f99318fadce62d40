"""The backward pass of one group of rows: the transpose of the circuit, and the range guard.

Scaled probabilities can underflow a state that later matters. An operation loses less than ``tiny`` that way, so
what the forward pass lost of Z is bounded by ``tiny`` times the adjoints of the states. The adjoints could
underflow too, and hide that; so each gets a *floor* that makes up for whatever it may have lost, which keeps it an
upper bound. The floors of a row add up to its *slack*. That bounds, as a share of Z, both the mass that the forward
pass lost (up to the number of operations per state) and the mass that the floors invented. A row with too much slack
is run again with more range, and a marginal within the slack is set to 0, so that the impossible stays exactly 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from .arithmetic import inverse, is_scaled, is_single, plus, times, to_probability, zero
from .forward import rewind
from .machine import inline, prefetch, subroutine, write_columns
from .records import Inputs, Plan, Scratch, Tables
from .simd import full, select
from .step import LENGTH, add_gates, close, locate, normalise, read_labels, weigh, weight_of

_COLLECT_EVERY = 256
"""Steps. A longer float32 sum of flows would lose digits."""


class Marginals(NamedTuple):
    """Where the gradient goes."""

    num_columns: int
    """Labels or patterns; 0 if only the range guard is wanted."""
    by_cell: Any
    by_row: Any
    """``[batch * patterns]`` expected counts."""


@inline
def _floor(ring: Any, tables: Tables, adjoints: Any) -> Any:
    """What an adjoint can lose in one step, given the sum of those that it is made from."""
    tiny = 1e-37 if is_single(ring) else 1e-306
    return (adjoints + (tables.num_labels + 1)) * (3 * tiny) if is_scaled(ring) else zero(ring)


@inline
def _beyond(ring: Any, probability: Any, slack: Any) -> Any:
    return select(probability > 2.0 * slack, probability, 0.0) if is_scaled(ring) else probability


@subroutine
def _open(ring: Any, tables: Tables, scratch: Scratch, messages: Any, step: int) -> Any:
    """Start the adjoints of the rows that end at this step, and return their floor."""
    weigh(ring, tables, scratch, step, True)
    ending = scratch.lanes[LENGTH] == step + 1
    scale = select(ending, inverse(ring, close(ring, tables, scratch, messages)), zero(ring))
    for state in range(tables.num_states):
        closer = tables.state_closer[state]
        adjoint = times(ring, weight_of(ring, scratch, closer), scale)
        scratch.adjoints[state] = plus(ring, scratch.adjoints[state], adjoint)
        message = times(ring, messages[state], messages[tables.num_states])
        scratch.flows[closer] += to_probability(ring, times(ring, message, adjoint))
    return _floor(ring, tables, scale * tables.num_states)


@inline
def _pull(ring: Any, tables: Tables, scratch: Scratch, before: Any, after: Any, floor: Any) -> tuple[Any, Any]:
    """Take the states' adjoints back through their emissions, and sum the labels' marginals into ``columns``.

    The states' slots go from the messages ``after`` the step to those ``before`` it, which saves a pass over them.
    Returns the sum of the adjoints, and the inverse of the sum of the marginals, which is one but for rounding.
    """
    for label in range(tables.num_labels):
        scratch.columns[label] = 0.0
    scale, scale_before = after[tables.num_states], before[tables.num_states]
    adjoints, mass = full(ring, 0.0), zero(ring)
    for state in range(tables.num_states):
        prefetch(before + state)
        label, adjoint = tables.state_label[state], plus(ring, scratch.adjoints[state], floor)
        marginal = times(ring, scratch.values[state], adjoint)
        adjoint = times(ring, adjoint, scale)
        scratch.values[state] = times(ring, before[state], scale_before)
        scratch.adjoints[state] = zero(ring)
        scratch.pulled[state] = times(ring, adjoint, scratch.emissions[label])
        scratch.columns[label] += to_probability(ring, marginal)
        adjoints += adjoint
        mass = plus(ring, mass, marginal)
    return adjoints, inverse(ring, mass)


@inline
def _retreat(ring: Any, tables: Tables, scratch: Scratch, correction: Any) -> None:
    """Go back through the arcs, adding up their flows, and then through the gates."""
    adjoints, values, flows = scratch.adjoints, scratch.values, scratch.flows
    for state in range(tables.num_states):
        pulled = times(ring, scratch.pulled[state], correction)
        for arc in range(tables.arc_start[state], tables.arc_start[state + 1]):
            source = tables.arc_source[arc]
            adjoint = times(ring, weight_of(ring, scratch, arc), pulled)
            flows[arc] += to_probability(ring, times(ring, values[source], adjoint))
            adjoints[source] = plus(ring, adjoints[source], adjoint)
    sums, gates = adjoints + tables.num_states, tables.gates
    for gate in range(tables.num_gates - 1, -1, -1):
        adjoint, left, right = sums[gate], gates[2 * gate], gates[2 * gate + 1]
        sums[gate] = zero(ring)
        adjoints[left] = plus(ring, adjoints[left], adjoint)
        adjoints[right] = plus(ring, adjoints[right], adjoint)


@subroutine
def _collect(ring: Any, tables: Tables, scratch: Scratch, slack: Any) -> None:
    """Empty ``flows`` into ``columns`` and ``counts``: a pattern occurs whenever an entry that it ends does."""
    flows, tree = scratch.flows, tables.tree
    for index in range(tables.num_entries - 2, -1, -1):
        entry, suffix, column = tree[3 * index], tree[3 * index + 1], tree[3 * index + 2]
        flow = flows[entry]
        flows[entry] = 0.0
        flows[suffix] += flow
        flow = _beyond(ring, flow, slack)
        scratch.columns[column] = flow
        scratch.counts[column] += flow


@subroutine
def run_backward(
    ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, first: int, out: Marginals
) -> Any:
    """Write the group's marginals and counts, and return a bound on each row's error from underflow."""
    for slot in range(tables.num_states + tables.num_gates):
        scratch.adjoints[slot] = zero(ring)
    for entry in range(tables.num_entries):
        scratch.flows[entry] = 0.0
    for column in range(tables.num_patterns + 1):
        scratch.counts[column] = 0.0

    floor, slack = zero(ring), full(ring, 0.0)
    for step in range(scratch.ends[0] - 1, -1, -1):
        before = rewind(ring, tables, inputs, plan, scratch, first, step)
        after = before + (tables.num_states + 1)
        if step == scratch.ends[0] - 1 or step % plan.segment == plan.segment - 1:
            normalise(ring, tables, scratch.values, after)
        closes = locate(ring, inputs, plan, scratch, first, step)
        read_labels(ring, tables, inputs, scratch, step)
        weigh(ring, tables, scratch, step, False)
        if closes:
            floor = plus(ring, floor, _open(ring, tables, scratch, after, step))
        slack += floor
        adjoints, correction = _pull(ring, tables, scratch, before, after, floor)
        floor = _floor(ring, tables, adjoints)
        add_gates(ring, tables, scratch.values)
        _retreat(ring, tables, scratch, correction)
        if out.num_columns > tables.num_labels:
            _collect(ring, tables, scratch, slack)
        else:
            for label in range(tables.num_labels):
                marginal = scratch.columns[label] * correction if is_scaled(ring) else scratch.columns[label]
                scratch.columns[label] = _beyond(ring, marginal, slack)
        write_columns(ring, scratch.columns, out.by_cell, scratch.cells, out.num_columns)
        if step % _COLLECT_EVERY == 0 and out.num_columns == tables.num_labels:
            _collect(ring, tables, scratch, slack * min(scratch.ends[0] - step, _COLLECT_EVERY))

    if out.num_columns:
        for lane in range(len(ring.lanes)):
            scratch.cells[lane] = plan.rows[first + lane if first + lane < plan.num_rows else first]
        write_columns(ring, scratch.counts, out.by_row, scratch.cells, tables.num_patterns)
    return (slack + floor) * (tables.most_arcs + tables.num_labels) if is_scaled(ring) else full(ring, 0.0)
