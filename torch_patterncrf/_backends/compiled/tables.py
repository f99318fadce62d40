"""The circuit as the kernels' records."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._circuit import DEAD, NO_COLUMN, Circuit, Indices
from .kernels import NEVER, UNIT, Reader, Tables


def _flat(array: Any) -> Any:
    return np.ascontiguousarray(array, np.int32).reshape(-1)


def _reader(circuit: Circuit, parent: Any) -> Reader:
    automaton = circuit.automaton
    steps, count = automaton.step_sets, automaton.num_states
    return Reader(
        start=automaton.start,
        num_states=count,
        label_start=np.searchsorted(automaton.run_key, count * np.arange(circuit.num_labels + 1)),
        run_first=_flat(automaton.run_key % count),
        run_target=_flat(automaton.run_target),
        run_set=_flat(np.where(automaton.run_target == DEAD, DEAD, automaton.run_set)),
        closing=_flat(np.where(automaton.closing == DEAD, DEAD, automaton.closing + len(steps.parent))),
        set_parent=parent,
    )


def _distinct(values: Indices) -> Indices:
    """In the order in which they first occur."""
    return values[np.sort(np.unique(values, return_index=True)[1])]


def _transpose(circuit: Circuit, arc_entry: Any, row_size: int) -> dict[str, Any]:
    """For each slot, the sum over what it feeds: the states that its arcs enter, and the gates that add it."""
    num_states, num_slots = circuit.num_states, circuit.num_slots
    gate = np.repeat(np.arange(num_states, num_slots), 2)
    level, deeper = np.zeros(num_slots, np.int64), np.ones(num_slots, np.int64)
    while not np.array_equal(level, deeper):
        level = deeper.copy()
        np.maximum.at(deeper, circuit.gates.ravel(), level[gate] + 1)

    # A gate that only feeds one other has that one's sum.
    owner = np.concatenate([circuit.arc_source, circuit.gates.ravel()])
    size, same = np.bincount(owner, minlength=num_slots), np.arange(num_slots)
    passes = (size[circuit.gates.ravel()] == 1) & (circuit.gates.ravel() >= num_states)
    same[circuit.gates.ravel()[passes]] = gate[passes]
    while not np.array_equal(same[same], same):
        same = same[same]

    # Sums of equal size side by side make the branches predictable.
    inner = np.flatnonzero((same == np.arange(num_slots)) & (same >= num_states))
    inner = inner[np.lexsort((size[inner], level[inner]))]
    states = np.append(1 + np.argsort(size[1:num_states], kind="stable"), 0)
    index = np.full(num_slots, num_slots)
    index[np.concatenate([inner, states])] = np.arange(len(inner) + num_states)
    sum_start = np.append(0, np.cumsum(size[np.concatenate([inner, states])]))
    terms = np.argsort(index[owner], kind="stable")[: sum_start[-1]]
    return {
        "num_inner": len(inner),
        "sum_start": sum_start,  # A 32-bit loop counter would be widened at every use.
        "term_slot": _flat(np.concatenate([circuit.arc_target, 2 * row_size + index[same[gate]]])[terms]),
        "term_entry": _flat(np.concatenate([arc_entry, np.full(len(gate), UNIT)])[terms]),
        "sum_state": _flat(states),
        "state_sum": _flat(index[:num_states]),
    }


def tables(circuit: Circuit) -> Tables:
    """Use through ``circuit.table``."""
    steps, ends = circuit.automaton.step_sets, circuit.automaton.end_sets
    parent = np.concatenate([steps.parent, ends.parent + len(steps.parent)], dtype=np.int32)
    parent[[0, len(steps.parent)]] = -1
    ending = circuit.state_closing != DEAD
    closers, arcs = _distinct(circuit.state_closing[ending]) + len(steps.parent), _distinct(circuit.arc_set)
    entry = np.zeros(len(steps.parent) + len(ends.parent) + 1, np.int32)
    entry[np.concatenate([closers, arcs])] = 2 + np.arange(len(closers) + len(arcs))
    unused = np.flatnonzero(entry[:-1] == UNIT)
    entry[unused] = 2 + len(closers) + len(arcs) + np.arange(len(unused))

    column = np.concatenate([steps.column, ends.column], dtype=np.int32)
    column[column == NO_COLUMN] = circuit.num_columns
    row_size, arc_entry = circuit.num_states + circuit.num_labels + 2, entry[circuit.arc_set]
    return Tables(
        num_labels=circuit.num_labels,
        num_columns=circuit.num_columns,
        num_states=circuit.num_states,
        row_size=row_size,
        first_step=_flat(circuit.fit.first),
        last_step=_flat(circuit.fit.last),
        closes=circuit.fit.closes,
        reader=_reader(circuit, parent),
        first_arc_entry=2 + len(closers),
        num_flows=2 + len(closers) + len(arcs),
        num_entries=1 + len(entry),
        num_step_sets=len(steps.parent),
        tree=_flat(np.stack([entry[:-1], entry[parent], column], 1)),
        num_gates=len(circuit.gates),
        gates=_flat(circuit.gates),
        most_arcs=int(np.diff(circuit.arc_start).max()),
        arc_start=circuit.arc_start,
        arc_source=_flat(circuit.arc_source),
        arc_entry=arc_entry,
        state_label=_flat(circuit.state_label),
        state_closer=_flat(np.where(ending, entry[circuit.state_closing + len(steps.parent)], NEVER)),
        **_transpose(circuit, arc_entry, row_size),
    )
