"""Walking the tape backwards: the best labels in the max semiring, a sample in the others."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import is_max, is_scaled
from .forward import rewind
from .machine import inline, pasted, subroutine
from .records import Inputs, Plan, Scratch, Tables
from .step import add_gates, locate, normalise, read_labels, weigh


class Paths(NamedTuple):
    """Where the labels go."""

    per_row: int
    num_cells: int
    labels: Any
    """``[per_row * cells]``."""
    wanted: Any
    """By row: false for one that another pass answers."""
    seeds: Any
    """By row, uint64: the state of its random numbers."""
    states: Any
    """``[batch * per_row]``: where each walk stands."""


@inline
def _uniform(seeds: Any, row: int) -> float:
    """The next number in [0, 1) of a row's SplitMix64 stream (Steele, Lea and Flood, 2014)."""
    bits = seeds[row] = seeds[row] + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@inline
def largest(terms: Any, count: int) -> int:
    """The index of the first largest term."""
    best, peak = 0, terms[0]
    for index in range(1, count):
        best, peak = (index, terms[index]) if terms[index] > peak else (best, peak)
    return best


@inline
def _choose(ring: Any, terms: Any, count: int, seeds: Any, row: int) -> int:
    """One of the terms of a sum that is not zero: the largest, or one drawn in proportion."""
    best = largest(terms, count)
    if is_max(ring):
        return best
    total, peak = 0.0, terms[best]
    for index in range(count):
        total += terms[index] if is_scaled(ring) else math.exp(terms[index] - peak)
        terms[index] = total
    mark = total * _uniform(seeds, row)
    for index in range(count):
        if mark < terms[index]:
            return index
    return best


@inline
def term(ring: Any, scratch: Scratch, entry: int, lane: int, value: Any) -> float:
    """One lane's value times an entry's weight, in float64."""
    weight = float(scratch.weights[entry, lane] if scratch.wide else scratch.shared[entry])
    return weight * float(value) if is_scaled(ring) else weight + float(value)


@inline
def _last_state(ring: Any, tables: Tables, scratch: Scratch, messages: Any, lane: int, row: int, seeds: Any) -> Any:
    for state in range(tables.num_states):
        scratch.totals[state] = term(ring, scratch, tables.state_closer[state], lane, messages[state, lane])
    return _choose(ring, scratch.totals, tables.num_states, seeds, row)


@inline
def _state_before(ring: Any, tables: Tables, scratch: Scratch, state: int, lane: int, row: int, seeds: Any) -> Any:
    """Choose an arc into the state, then one input of each gate on the way down to a state."""
    terms, values, start = scratch.totals, scratch.values, tables.arc_start[state]
    count = tables.arc_start[state + 1] - start
    best, peak = 0, term(ring, scratch, start, lane, values[tables.arc_source[start], lane])
    terms[0] = peak
    for index in range(1, count):
        value = term(ring, scratch, start + index, lane, values[tables.arc_source[start + index], lane])
        best, peak = index if value > peak else best, value if value > peak else peak
        if not is_max(ring):
            terms[index] = value
    slot = tables.arc_source[start + (best if is_max(ring) else _choose(ring, terms, count, seeds, row))]
    while slot >= tables.num_states:
        inputs = 2 * (slot - tables.num_states)
        terms[0], terms[1] = values[tables.gates[inputs], lane], values[tables.gates[inputs + 1], lane]
        slot = tables.gates[inputs + _choose(ring, terms, 2, seeds, row)]
    return slot


@pasted
def restore_step(ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, first: int, step: int) -> Any:
    """Going backwards, fill the cells, weights and slots as they were at a step. Returns the messages after it."""
    before = rewind(ring, tables, inputs, plan, scratch, first, step)
    closes = locate(ring, inputs, plan, scratch, first, step)
    if scratch.wide:
        read_labels(ring, tables, inputs, scratch, step)
        weigh(ring, tables, scratch, step, False)
        if closes:
            weigh(ring, tables, scratch, step, True)
    normalise(ring, tables, scratch.values, before)
    add_gates(ring, tables, scratch.values)
    return before + (tables.num_states + 1)


@subroutine
def run_walk(ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, first: int, paths: Paths) -> None:
    """Write the labels of the group's wanted rows, whose sums must be finite."""
    for step in range(scratch.ends[0] - 1, -1, -1):
        after = restore_step(ring, tables, inputs, plan, scratch, first, step)
        for lane in range(len(ring.lanes)):
            if step >= scratch.ends[lane]:
                break
            row = plan.rows[first + lane]
            for path in range(paths.per_row if paths.wanted[row] else 0):
                if step == scratch.ends[lane] - 1:
                    state = _last_state(ring, tables, scratch, after, lane, row, paths.seeds)
                else:
                    state = paths.states[row * paths.per_row + path]
                paths.labels[path * paths.num_cells + scratch.cells[lane]] = tables.state_label[state]
                earlier = _state_before(ring, tables, scratch, state, lane, row, paths.seeds)
                paths.states[row * paths.per_row + path] = earlier
