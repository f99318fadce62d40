"""The passes that make up one forward step, for a group of rows with one in each lane.

In all of them ``ring`` is the semiring.
"""

from __future__ import annotations

import math
from typing import Any

from .arithmetic import from_score, inverse, is_scaled, plus, times, zero
from .machine import inline, prefetch, read_columns, subroutine
from .records import Inputs, Plan, Scratch, Tables
from .simd import full, maximum, select

# The vectors of Scratch.lanes.
LENGTH = 0
LARGEST = 1
"""The largest potential read so far; infinite once one was NaN."""
NUM_LANE_VECTORS = 2


@subroutine
def share_weights(ring: Any, tables: Tables, inputs: Inputs, scratch: Scratch) -> tuple[float, float]:
    """Sum the weights into ``shared``: as scores if ``wide``, else as elements, less the two peaks returned."""
    totals, tree = scratch.totals, tables.tree
    totals[tables.num_arcs] = 0.0
    for index in range(tables.num_entries - 1):
        entry, suffix, column = tree[3 * index], tree[3 * index + 1], tree[3 * index + 2]
        # A weight of NaN or +inf is dealt with row by row, as only some rows may read it.
        own = inputs.weight[column] if column < tables.num_patterns and inputs.weight[column] < math.inf else 0.0
        totals[entry] = -math.inf if tables.forbidden[entry] else totals[suffix] + own
    if scratch.wide:
        for entry in range(tables.num_entries):
            scratch.shared[entry] = totals[entry]
        return 0.0, 0.0
    closers = tables.num_arcs + tables.num_closers
    return _rescale(ring, scratch, 0, tables.num_arcs), _rescale(ring, scratch, tables.num_arcs, closers)


@subroutine
def _rescale(ring: Any, scratch: Scratch, start: int, stop: int) -> float:
    peak = -math.inf
    for entry in range(start, stop):
        peak = max(peak, scratch.totals[entry])
    if peak == -math.inf or not is_scaled(ring):
        peak = 0.0
    for entry in range(start, stop):
        score = scratch.totals[entry] - peak
        scratch.shared[entry] = math.exp(score) if is_scaled(ring) else score
    return peak


@inline
def weight_of(ring: Any, scratch: Scratch, entry: int) -> Any:
    """Phi, without the label's own potential."""
    return scratch.weights[entry] if scratch.wide else full(ring, scratch.shared[entry])


@inline
def locate(ring: Any, inputs: Inputs, plan: Plan, scratch: Scratch, first: int, step: int) -> bool:
    """Point ``cells`` at a step, with lanes that have ended at lane 0's. Returns whether any row ends there."""
    closes = False
    for lane in range(len(ring.lanes)):
        start = plan.rows[first + lane if step < scratch.ends[lane] else first] * inputs.time
        scratch.cells[lane] = start + inputs.positions[start + step]
        closes |= scratch.ends[lane] == step + 1
    return closes


@inline
def _finite_or_zero(peak: Any) -> Any:
    return select(peak > -math.inf, peak, 0.0)


@inline
def _note_largest(largest: Any, score: Any) -> Any:
    return maximum(largest, select(score < math.inf, score, math.inf))


@inline
def read_labels(ring: Any, tables: Tables, inputs: Inputs, scratch: Scratch, step: int) -> Any:
    """Read the potentials at ``cells`` and set ``emissions``. Returns the score that was taken off them."""
    columns = scratch.columns
    read_columns(ring, columns, inputs.potentials, scratch.cells, inputs.num_columns)
    running = scratch.lanes[LENGTH] > step
    peak = full(ring, -math.inf)
    for label in range(tables.num_labels):
        peak = _note_largest(peak, columns[label])
    scratch.lanes[LARGEST] = maximum(scratch.lanes[LARGEST], select(running, peak, -math.inf))
    peak = _finite_or_zero(peak)
    for label in range(tables.num_labels):
        scratch.emissions[label] = select(running, from_score(ring, columns[label] - peak), zero(ring))
    return peak


@inline
def weigh(ring: Any, tables: Tables, scratch: Scratch, step: int, closers: bool) -> Any:
    """Set ``weights`` of the arcs or of the closers from the potentials. Returns the score that was taken off."""
    return _weigh(ring, tables, scratch, step, closers) if scratch.wide else full(ring, 0.0)


@subroutine
def _weigh(ring: Any, tables: Tables, scratch: Scratch, step: int, closers: bool) -> Any:
    weights, tree = scratch.weights, tables.tree
    root, first_closer = tables.num_arcs, tables.num_entries - tables.num_closers
    remaining = scratch.lanes[LENGTH] - step
    reads = select(remaining > 1.0, 0.0, remaining) > 0.0 if closers else remaining > 0.0

    weights[root] = 0.0
    largest, peak = full(ring, -math.inf), full(ring, 0.0 if closers else -math.inf)
    for index in range(first_closer if closers else 0, tables.num_entries - 1 if closers else first_closer):
        entry, suffix, column = tree[3 * index], tree[3 * index + 1], tree[3 * index + 2]
        score = weights[suffix]
        if tables.num_labels <= column < tables.num_patterns:
            if tables.first_step[column] <= step <= tables.last_step[column]:
                largest = _note_largest(largest, scratch.columns[column])
                score += scratch.columns[column]
            else:
                score = full(ring, -math.inf)
        weights[entry] = score
        peak = maximum(score + scratch.shared[entry], peak)
    scratch.lanes[LARGEST] = maximum(scratch.lanes[LARGEST], select(reads, largest, -math.inf))

    peak = _finite_or_zero(peak)
    for entry in range(root if closers else 0, root + tables.num_closers if closers else root):
        weights[entry] = select(reads, from_score(ring, weights[entry] + scratch.shared[entry] - peak), zero(ring))
    return peak


@inline
def normalise(ring: Any, tables: Tables, values: Any, messages: Any) -> None:
    """Fill the states' slots from a row of the tape."""
    scale = messages[tables.num_states]
    for state in range(tables.num_states):
        values[state] = times(ring, messages[state], scale)


@inline
def add_gates(ring: Any, tables: Tables, values: Any) -> None:
    """Fill the gates' slots from the states'."""
    sums, gates = values + tables.num_states, tables.gates
    for gate in range(tables.num_gates):
        sums[gate] = plus(ring, values[gates[2 * gate]], values[gates[2 * gate + 1]])


@inline
def advance(ring: Any, tables: Tables, scratch: Scratch, messages: Any) -> None:
    """Follow the arcs from the slots into the next row of the tape."""
    total = zero(ring)
    for state in range(tables.num_states):
        prefetch(messages + state)
        message = zero(ring)
        for arc in range(tables.arc_start[state], tables.arc_start[state + 1]):
            term = times(ring, weight_of(ring, scratch, arc), scratch.values[tables.arc_source[arc]])
            message = plus(ring, message, term)
        message = times(ring, message, scratch.emissions[tables.state_label[state]])
        messages[state] = message
        total = plus(ring, total, message)
    messages[tables.num_states] = inverse(ring, total)


@subroutine
def close(ring: Any, tables: Tables, scratch: Scratch, messages: Any) -> Any:
    """The sum over the normalised states, each times the patterns with END that it completes."""
    total = zero(ring)
    for state in range(tables.num_states):
        message = times(ring, messages[state], messages[tables.num_states])
        total = plus(ring, total, times(ring, message, weight_of(ring, scratch, tables.state_closer[state])))
    return total
