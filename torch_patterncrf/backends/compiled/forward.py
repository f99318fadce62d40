"""The forward pass of one group of rows, and its tape of messages."""

from __future__ import annotations

import math
from typing import Any

from .arithmetic import one, to_score, zero
from .machine import inline, pasted, subroutine
from .records import Inputs, Plan, Scratch, Tables
from .simd import full, select, to_double
from .step import LARGEST, LENGTH, add_gates, advance, close, locate, normalise, read_labels, weigh


@subroutine
def enter_group(ring: Any, inputs: Inputs, plan: Plan, scratch: Scratch, first: int) -> int:
    """Take up the rows from ``plan.rows[first]`` on, and return how many lanes they fill."""
    used = min(len(ring.lanes), plan.num_rows - first)
    for lane in range(len(ring.lanes)):
        scratch.ends[lane] = inputs.lengths[plan.rows[first + lane]] if lane < used else 0
        scratch.lanes[LENGTH, lane] = scratch.ends[lane]
    scratch.lanes[LARGEST] = -math.inf
    return used


@inline
def tape_row(ring: Any, tables: Tables, plan: Plan, scratch: Scratch, first: int, index: int) -> Any:
    """The messages before step ``index`` of the current segment or, past the segment, a checkpoint."""
    return scratch.tape + (first // len(ring.lanes) * plan.tape_stride + index * (tables.num_states + 1))


@inline
def _copy_row(tables: Tables, source: Any, target: Any) -> None:
    for index in range(tables.num_states + 1):
        target[index] = source[index]


@subroutine
def run_segment(ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, first: int, start: int) -> Any:
    """Fill the tape from the checkpoint at step ``start``, and return that segment's float64 share of log Z."""
    checkpoint = tape_row(ring, tables, plan, scratch, first, plan.segment + 1 + start // plan.segment)
    messages = tape_row(ring, tables, plan, scratch, first, 0)
    if start == 0:
        for state in range(tables.num_states):
            checkpoint[state] = zero(ring)
        checkpoint[0] = checkpoint[tables.num_states] = one(ring)
    _copy_row(tables, checkpoint, messages)

    log_z = to_double(full(ring, 0.0))
    for step in range(start, min(start + plan.segment, scratch.ends[0])):
        closes = locate(ring, inputs, plan, scratch, first, step)
        gain = to_double(read_labels(ring, tables, inputs, scratch, step))
        gain += weigh(ring, tables, scratch, step, False)
        normalise(ring, tables, scratch.values, messages)
        add_gates(ring, tables, scratch.values)
        messages = messages + (tables.num_states + 1)
        advance(ring, tables, scratch, messages)
        scale = to_score(ring, messages[tables.num_states])
        gain = select(scale > -math.inf, gain - scale, -math.inf)
        if closes:
            ending = scratch.lanes[LENGTH] == step + 1
            peak = weigh(ring, tables, scratch, step, True)
            total = close(ring, tables, scratch, messages)
            gain += select(ending, to_score(ring, total) + peak, 0.0)
        log_z += select(scratch.lanes[LENGTH] > step, gain, 0.0)
    _copy_row(tables, messages, checkpoint + (tables.num_states + 1))
    return log_z


@pasted
def run_forward(ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, first: int) -> Any:
    """Float64 log Z, but for the peaks of the shared weights. Does nothing if the tape is there already."""
    log_z = to_double(full(ring, 0.0))
    for start in range(0, scratch.ends[0] if plan.forward else 0, plan.segment):
        log_z += run_segment(ring, tables, inputs, plan, scratch, first, start)
    return log_z


@pasted
def rewind(ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, first: int, step: int) -> Any:
    """Going backwards, the messages before ``step``. Recomputes a segment on entering it, if it is not there."""
    length, index = scratch.ends[0], step % plan.segment
    left_by_forward = plan.forward or length <= plan.segment
    if not left_by_forward if step == length - 1 else index == plan.segment - 1:
        run_segment(ring, tables, inputs, plan, scratch, first, step - index)
    return tape_row(ring, tables, plan, scratch, first, index)


@subroutine
def reads_broken_weight(tables: Tables, inputs: Inputs, length: int) -> bool:
    """Whether a pattern that fits somewhere in a row of this length has a weight of NaN or ``+inf``."""
    for column in range(tables.num_patterns):
        if not inputs.weight[column] < math.inf and tables.first_step[column] < length:
            closes = tables.num_arcs < tables.column_entry[column] < tables.num_arcs + tables.num_closers
            if not closes or length - 1 <= tables.last_step[column]:
                return True
    return False


@subroutine
def largest_weight(tables: Tables, inputs: Inputs) -> float:
    """Infinite if one is NaN."""
    largest = -math.inf
    for column in range(tables.num_patterns):
        largest = max(largest, inputs.weight[column] if inputs.weight[column] < math.inf else math.inf)
    return largest
