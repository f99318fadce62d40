"""A stream's kernel: Viterbi's recursion from left to right, in float64. ``_backends/trellis.py`` is its plain form.

    message(t)[u] = potential of the label of u + the largest, over the arcs into u, of  slot(t - 1)[source] + weight
    tape(t)[u]    = the state from which that slot has its value

There is one row, so the lanes of a vector are neighbouring states. Where most slots feed most states, as in a linear
chain, and the weights are the same at every step, the arcs are a matrix with one vector for each source and each
group of states.

Bounds:
    These hold for the whole file. ``Trellis`` keeps ``0 <= FIRST <= STOP``, ``STOP + COUNT <= num_lines``, ``COUNT <=
    num_staged`` and ``TRACE_FROM < num_states``. Every item of the tape's lines before ``STOP`` is an ``origin``, and
    every origin is a state. ``reached`` and ``came_from`` are read as flat arrays, which have a float for every state.
"""

from __future__ import annotations

import math
from functools import partial

from ...._circuit import ANY_STEP
from ...trellis import COUNT, FAULT, FIRST, MAX_DELAY, NO_FAULT, NOT_A_NUMBER, NOTHING_FEASIBLE, STEP, STOP, TRACE_FROM
from ..machine import (
    Doubles,
    Flags,
    Int32s,
    Int64s,
    Kernel,
    Record,
    Vectors,
    full,
    inline,
    maximum,
    owns,
    reads,
    scratch,
    select,
    subroutine,
    writes,
)


class StreamTables(Record):
    """The circuit's arrays under their own names, with one stream's weights."""

    num_labels: int
    num_columns: int
    num_states: int
    num_gates: int
    num_arcs: int
    num_sets: int
    first_step: Int32s = reads("num_columns")
    last_step: Int32s = reads("num_columns")
    closes: Flags = reads("num_columns")
    set_parent: Int64s = reads("num_sets", within="num_sets")
    set_column: Int64s = reads("num_sets", within="-1, num_columns")
    state_label: Int64s = reads("num_states", within="num_labels")
    gates: Int64s = reads("num_gates, 2", within="num_states + num_gates")
    arc_start: Int64s = reads("num_states + 1", within="num_arcs + 1")
    arc_source: Int64s = reads("num_arcs", within="num_states + num_gates")
    arc_set: Int64s = reads("num_arcs", within="num_sets")
    arc_weights: Doubles = reads("num_arcs")
    has_matrix: int
    num_groups: int
    matrix: Vectors = owns("num_groups, num_states + num_gates", only_if="has_matrix")
    """Filled by Python: the weight of the arc from each slot into each state of a group, or else ``-inf``."""

    requires = ("1 <= num_labels <= num_columns", "1 <= num_states <= num_groups * route.width", "num_sets >= 1")


class StreamJob(Record):
    """The arrays of a ``Trellis`` under their own names, and working memory. One thread runs it."""

    tables: StreamTables
    num_lines: int
    num_staged: int
    num_columns: int
    has_sums: int
    registers: Int64s = writes(f"{FAULT + 1}")
    staged: Doubles = reads("num_staged, num_columns")
    messages: Doubles = writes("tables.num_states")
    sums: Doubles = writes("tables.num_states * has_sums")
    tape: Int32s = writes("num_lines, tables.num_states")
    marks: Int64s = writes("num_lines")
    slots: Doubles = scratch("tables.num_states + tables.num_gates")
    origins: Doubles = scratch("tables.num_states + tables.num_gates")
    """The state from which each slot has its value. It is a float, so that a vector can hold it."""
    totals: Doubles = scratch("(tables.num_states + tables.num_gates) * has_sums")
    set_scores: Doubles = scratch("tables.num_sets")
    reached: Vectors = scratch("tables.num_groups")
    came_from: Vectors = scratch("tables.num_groups")
    members: Int64s = scratch("tables.num_states")
    flags: Flags = scratch("2, tables.num_states")

    requires = ("num_columns in (tables.num_labels, tables.num_columns)", "has_sums in (0, 1)")


@inline
def _score_sets(job: StreamJob, potentials: Doubles, step: int) -> bool:
    """Fill ``set_scores`` from wide potentials, without the labels' own. Returns whether all that it reads is sound."""
    tables, is_sound = job.tables, True
    job.set_scores[0] = 0.0
    for index in range(1, tables.num_sets):
        column, own = tables.set_column[index], 0.0
        if column >= tables.num_labels and tables.first_step[column] <= step <= tables.last_step[column]:
            own = 0.0 if tables.closes[column] else potentials[column]
            is_sound &= own < math.inf
        job.set_scores[index] = job.set_scores[tables.set_parent[index]] + own
    return is_sound


@inline
def _arc_weight(job: StreamJob, arc: int, is_wide: bool) -> float:
    weight: float = job.tables.arc_weights[arc]
    return weight + job.set_scores[job.tables.arc_set[arc]] if is_wide else weight


@inline
def _best_arcs(job: StreamJob, is_wide: bool) -> None:
    """From the states' slots, fill those of the gates, and then ``reached`` and ``came_from``."""
    tables, slots, origins = job.tables, job.slots, job.origins
    for gate in range(tables.num_gates):
        left, right = tables.gates[gate][0], tables.gates[gate][1]
        winner = right if slots[right] > slots[left] else left
        slots[tables.num_states + gate], origins[tables.num_states + gate] = slots[winner], origins[winner]
    if tables.has_matrix and not is_wide:
        for group in range(tables.num_groups):
            best, origin, weights = full(job, -math.inf), full(job, 0.0), tables.matrix[group]
            for slot in range(tables.num_states + tables.num_gates):
                worth = weights[slot] + slots[slot]
                origin, best = select(worth > best, origins[slot], origin), maximum(worth, best)
            job.reached[group], job.came_from[group] = best, origin
        return
    for state in range(tables.num_states):
        peak, source = -math.inf, 0
        for arc in range(tables.arc_start[state], tables.arc_start[state + 1]):
            value = slots[tables.arc_source[arc]] + _arc_weight(job, arc, is_wide)
            source, peak = tables.arc_source[arc] if value > peak else source, value if value > peak else peak
        job.reached[0, state], job.came_from[0, state] = peak, origins[source]


@subroutine
def _advance_sums(job: StreamJob, potentials: Doubles, offset: float, is_wide: bool) -> None:
    """The same step for ``sums``, in logarithms. ``offset`` is taken off the labels' potentials."""
    tables, totals, largest = job.tables, job.totals, -math.inf
    for state in range(tables.num_states):
        totals[state] = job.sums[state]
    for gate in range(tables.num_gates):
        left, right = totals[tables.gates[gate][0]], totals[tables.gates[gate][1]]
        high, low = (left, right) if left > right else (right, left)
        totals[tables.num_states + gate] = high + math.log1p(math.exp(low - high)) if low > -math.inf else high
    for state in range(tables.num_states):
        peak, total = -math.inf, 0.0
        for arc in range(tables.arc_start[state], tables.arc_start[state + 1]):
            value = totals[tables.arc_source[arc]] + _arc_weight(job, arc, is_wide)
            peak = value if value > peak else peak
        for arc in range(tables.arc_start[state], tables.arc_start[state + 1] if peak > -math.inf else 0):
            total += math.exp(totals[tables.arc_source[arc]] + _arc_weight(job, arc, is_wide) - peak)
        value = peak + math.log(total) + (potentials[tables.state_label[state]] - offset) if total else -math.inf
        job.sums[state], largest = value, value if value > largest else largest
    for state in range(tables.num_states):
        job.sums[state] -= largest


@subroutine
def _advance(job: StreamJob) -> int:
    """Take the staged steps, and return the fault. Until the end, the slots hold the messages plus ``largest``."""
    tables, registers, slots, largest = job.tables, job.registers, job.slots, 0.0
    is_wide = job.num_columns > tables.num_labels
    for state in range(tables.num_states):
        slots[state], job.origins[state] = job.messages[state], state
    for index in range(registers[COUNT]):
        potentials, offset, is_sound = job.staged[index], -math.inf, True
        for label in range(tables.num_labels):
            is_sound &= potentials[label] < math.inf
            offset = potentials[label] if potentials[label] > offset else offset
        if is_wide:
            is_sound &= _score_sets(job, potentials, registers[STEP] if registers[STEP] < ANY_STEP else ANY_STEP - 1)
        if not is_sound or offset == -math.inf:
            return NOTHING_FEASIBLE if is_sound else NOT_A_NUMBER
        _best_arcs(job, is_wide)
        line, earlier, largest = job.tape[registers[STOP]], largest, -math.inf
        for state in range(tables.num_states):
            value = (job.reached[0, state] - earlier) + (potentials[tables.state_label[state]] - offset)
            slots[state], line[state] = value, int(job.came_from[0, state])
            largest = value if value > largest else largest
        if not -math.inf < largest < math.inf:
            return NOTHING_FEASIBLE if largest < 0 else NOT_A_NUMBER
        if job.has_sums:
            _advance_sums(job, potentials, offset, is_wide)
        job.marks[registers[STOP]] = 0
        registers[STOP] += 1
        registers[STEP] += 1
    for state in range(tables.num_states):
        job.messages[state] = slots[state] - largest
    return NO_FAULT


@subroutine
def _write_path(job: StreamJob, state: int, stop: int) -> None:
    for line in range(stop - 1, job.registers[FIRST] - 1, -1):
        job.marks[line], state = job.tables.state_label[state], job.tape[line][state]


@subroutine
def _settle(job: StreamJob) -> None:
    """See ``Trellis._settle``. The first ``count`` members are distinct states, so there is room for them."""
    members, is_member, count = job.members, job.flags[0], 0
    for state in range(job.tables.num_states):
        is_member[state], members[count] = False, state
        count += job.messages[state] > -math.inf
    for line in range(job.registers[STOP] - 1, job.registers[FIRST] - 1, -1):
        if count == 1:
            _write_path(job, members[0], line + 1)
            job.registers[FIRST] = line + 1
            return
        if job.marks[line] == count:
            return
        job.marks[line], later, count = count, count, 0
        for index in range(later):
            state = job.tape[line][members[index]]
            members[count] = state
            count += not is_member[state]
            is_member[state] = True
        for index in range(count):
            is_member[members[index]] = False


@subroutine
def _follow_the_best(job: StreamJob, cut: int) -> None:
    """Drop every path that differs from the best one in the lines before ``cut``, which is after ``FIRST``."""
    num_states, stop, best = job.tables.num_states, job.registers[STOP], 0
    for state in range(num_states):
        best = state if job.messages[state] > job.messages[best] else best
    for line in range(stop - 1, cut - 1, -1):
        best = job.tape[line][best]
    # The two rows of flags take turns. They say whether the path into each state passes through that of the best.
    for state in range(num_states):
        job.flags[cut & 1][state] = state == best
    for line in range(cut, stop):
        for state in range(num_states):
            job.flags[(line + 1) & 1][state] = job.flags[line & 1][job.tape[line][state]]
    for state in range(num_states):
        if not job.flags[stop & 1][state]:
            job.messages[state] = -math.inf


@partial(Kernel, StreamJob)
def stream_kernel(job: StreamJob) -> None:
    """See ``Trellis._run``."""
    registers = job.registers
    if registers[TRACE_FROM] >= 0:
        _write_path(job, registers[TRACE_FROM], registers[STOP])
        return
    registers[FAULT] = _advance(job)
    if registers[FAULT] == NO_FAULT:
        _settle(job)
        if 0 <= registers[MAX_DELAY] < registers[STOP] - registers[FIRST]:
            _follow_the_best(job, registers[STOP] - registers[MAX_DELAY])
            _settle(job)
