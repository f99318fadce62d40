"""The circuit as the kernels' records."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._circuit import DEAD, NO_COLUMN, Circuit, Indices
from .block import Dense, block_record, find_block, padded
from .kernels import NEVER, UNIT, Reader, Tables

_serials = itertools.count()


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


class _Arcs(NamedTuple):
    """Those outside the block."""

    source: Indices
    target: Indices
    entry: Any


def _transpose(circuit: Circuit, dense: Dense, plain: _Arcs, row_size: int) -> dict[str, Any]:
    """For each slot, the sum over what it feeds: the states that its arcs enter, and the gates that add it."""
    num_states, num_slots = circuit.num_states, circuit.num_slots
    gate = np.repeat(np.arange(num_states, num_slots), 2)
    level, deeper = np.zeros(num_slots, np.int64), np.ones(num_slots, np.int64)
    while not np.array_equal(level, deeper):
        level = deeper.copy()
        np.maximum.at(deeper, circuit.gates.ravel(), level[gate] + 1)

    # A gate that only feeds one other has that one's sum.
    owner = np.concatenate([plain.source, circuit.gates.ravel(), dense.sources])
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
    spilled = np.concatenate([index[same[gate]], len(inner) + np.arange(len(dense.sources))])
    return {
        "num_inner": len(inner),
        "num_spilled": len(inner) + padded(len(dense.sources)),
        "sum_start": sum_start,  # A 32-bit loop counter would be widened at every use.
        "term_slot": _flat(np.concatenate([plain.target, 2 * row_size + spilled])[terms]),
        "term_entry": _flat(np.concatenate([plain.entry, np.full(len(spilled), UNIT)])[terms]),
        "sum_state": _flat(states),
        "state_sum": _flat(index[:num_states]),
    }


def _forward(circuit: Circuit, dense: Dense, plain: _Arcs) -> dict[str, Any]:
    """The gates and arcs, with one more arc into each target of the block, from its result."""
    target = np.concatenate([plain.target, dense.targets])
    order = np.argsort(target, kind="stable")
    return {
        "num_slots": circuit.num_slots + padded(len(dense.targets)),
        "num_gates": len(circuit.gates),
        "gates": _flat(circuit.gates),
        "most_arcs": int(np.diff(circuit.arc_start).max()),
        "arc_start": np.searchsorted(target[order], np.arange(circuit.num_states + 1)),
        "arc_source": _flat(np.concatenate([plain.source, circuit.num_slots + np.arange(len(dense.targets))])[order]),
        "arc_entry": _flat(np.concatenate([plain.entry, np.full(len(dense.targets), UNIT)])[order]),
        "state_label": _flat(circuit.state_label),
    }


def _tables(circuit: Circuit, dense: Dense) -> Tables:
    steps, ends = circuit.automaton.step_sets, circuit.automaton.end_sets
    parent = np.concatenate([steps.parent, ends.parent + len(steps.parent)], dtype=np.int32)
    parent[[0, len(steps.parent)]] = -1
    column = np.concatenate([steps.column, ends.column], dtype=np.int32)
    column[column == NO_COLUMN] = circuit.num_columns

    ending, outside = circuit.state_closing != DEAD, np.flatnonzero(~dense.arcs)
    closers, arcs = _distinct(circuit.state_closing[ending]) + len(steps.parent), _distinct(circuit.arc_set[outside])
    in_block, listed = np.zeros((2, len(parent)), bool)
    in_block[circuit.arc_set[dense.arcs]], listed[closers], listed[arcs] = True, True, True
    parts = closers, arcs, np.flatnonzero(in_block & ~listed), np.flatnonzero(~in_block & ~listed)
    first_arc_entry, num_flows, num_used, num_entries = (2 + np.cumsum(list(map(len, parts)))).tolist()
    entry = np.full(len(parent) + 1, UNIT, np.int32)  # The last stands for the parent of a root.
    entry[np.concatenate(parts)] = np.arange(2, num_entries, dtype=np.int32)

    row_size, arc_entry = circuit.num_states + circuit.num_labels + 2, entry[circuit.arc_set]
    plain = _Arcs(circuit.arc_source[outside], circuit.arc_target[outside], arc_entry[outside])
    return Tables(
        serial=next(_serials),
        num_labels=circuit.num_labels,
        num_columns=circuit.num_columns,
        num_states=circuit.num_states,
        row_size=row_size,
        first_step=_flat(circuit.fit.first),
        last_step=_flat(circuit.fit.last),
        closes=circuit.fit.closes,
        reader=_reader(circuit, parent),
        block=block_record(circuit, dense, arc_entry),
        first_arc_entry=first_arc_entry,
        num_flows=num_flows,
        num_used=num_used,
        num_entries=num_entries,
        matrix=num_entries + -num_entries % 16,
        num_step_sets=len(steps.parent),
        tree=_flat(np.stack([entry[:-1], entry[parent], column], 1)),
        state_closer=_flat(np.where(ending, entry[circuit.state_closing + len(steps.parent)], NEVER)),
        **_forward(circuit, dense, plain),
        **_transpose(circuit, dense, plain, row_size),
    )


def tables(circuit: Circuit, with_block: bool) -> Tables:
    """Use through ``circuit.table``. A circuit that has no block shares one set between its routes."""
    dense = find_block(circuit, with_block)
    return _tables(circuit, dense) if len(dense.sources) or not with_block else circuit.table(tables, False)
