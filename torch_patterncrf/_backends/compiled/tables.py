"""The circuit as the kernels' records."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._circuit import DEAD, NO_COLUMN, Circuit, Indices
from .block import Dense, block_entries, find_block, padded
from .kernels import BUNDLE, NEVER, UNIT, Block, Reader, Tables

_serials = itertools.count()


class _Step(NamedTuple):
    """The circuit with states added to fill their last bundle, and without the arcs of its block."""

    num_states: int
    gates: Indices
    source: Indices
    target: Indices
    entry: Any
    block_sources: Indices
    block_targets: Indices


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


def _bundled(count: int, owner: Indices, slot: Indices, entry: Indices) -> tuple[Indices, Any, Any]:
    """Lay out the terms of ``count`` sums: where each bundle's begin, and their slots and entries, with padding."""
    sizes, order = np.bincount(owner, minlength=count), np.argsort(owner, kind="stable")
    start = np.append(0, BUNDLE * np.cumsum(sizes.reshape(-1, BUNDLE).max(1, initial=0)))
    rank = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    places = start[owner[order] // BUNDLE] + BUNDLE * rank + owner[order] % BUNDLE
    slots, entries = np.zeros(start[-1], np.int32), np.full(start[-1], NEVER, np.int32)
    slots[places], entries[places] = slot[order], entry[order]
    return start, slots, entries


def _transpose(step: _Step, row_size: int) -> tuple[dict[str, Any], Any]:
    """For each slot, the sum over what it feeds: the states that its arcs enter, and the gates that add it."""
    num_states, added = step.num_states, step.gates.ravel()
    slots = np.arange(num_states + len(step.gates))
    gate = np.repeat(slots[num_states:], 2)
    level, deeper = np.zeros_like(slots), np.ones_like(slots)
    while not np.array_equal(level, deeper):
        level = deeper.copy()
        np.maximum.at(deeper, added, level[gate] + 1)

    # A gate that only feeds one other has that one's sum.
    owner = np.concatenate([step.source, added, step.block_sources])
    size, same = np.bincount(owner, minlength=len(slots)), slots.copy()
    passes = (size[added] == 1) & (added >= num_states)
    same[added[passes]] = gate[passes]
    while not np.array_equal(same[same], same):
        same = same[same]

    # A bundle holds sums of like size that do not read each other.
    index, num_inner, inner = np.full_like(slots, -1), 0, slots[(same == slots) & (slots >= num_states)]
    for depth in np.unique(level[inner]):
        own = inner[level[inner] == depth]
        index[own[np.argsort(size[own], kind="stable")]] = num_inner + np.arange(len(own))
        num_inner += len(own) + -len(own) % BUNDLE
    states = np.append(1 + np.argsort(size[1:num_states], kind="stable"), 0)
    index[states] = num_inner + np.arange(num_states)

    spilled = 2 * row_size + np.concatenate([index[same[gate]], num_inner + np.arange(len(step.block_sources))])
    terms = index[owner], np.concatenate([step.target, spilled]), np.append(step.entry, np.full(len(spilled), UNIT))
    start, slot, entry = _bundled(num_inner + num_states + BUNDLE - 1, *(part[index[owner] >= 0] for part in terms))
    fields = {"num_inner": num_inner, "num_spilled": num_inner + padded(len(step.block_sources))}
    return fields | {
        "term_start": start,
        "term_slot": slot,
        "sum_state": _flat(states),
        "state_sum": _flat(index[:num_states]),
    }, entry


def _forward(step: _Step) -> tuple[dict[str, Any], Any]:
    """The gates and arcs, with one more arc into each target of the block, from its result."""
    results = step.num_states + len(step.gates) + np.arange(len(step.block_targets))
    target, entry = np.append(step.target, step.block_targets), np.append(step.entry, np.full(len(results), UNIT))
    start, source, entry = _bundled(step.num_states - 1, target - 1, np.append(step.source, results), entry)
    fields = {"num_slots": step.num_states + len(step.gates) + padded(len(results)), "num_gates": len(step.gates)}
    return fields | {
        "gates": _flat(step.gates),
        "num_arcs": len(source),
        "arc_start": start,
        "arc_source": source,
    }, entry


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

    extra, arc_entry = (1 - circuit.num_states) % BUNDLE, entry[circuit.arc_set]
    slot = np.arange(circuit.num_slots) + extra * (np.arange(circuit.num_slots) >= circuit.num_states)
    plain = slot[circuit.arc_source[outside]], circuit.arc_target[outside], arc_entry[outside]
    step = _Step(circuit.num_states + extra, slot[circuit.gates], *plain, slot[dense.sources], dense.targets)
    row_size, closer = step.num_states + circuit.num_labels + 2, entry[circuit.state_closing + len(steps.parent)]
    (backward, terms), (forward, arcs) = _transpose(step, row_size), _forward(step)
    matrix, transpose = block_entries(circuit, dense, arc_entry)
    laid_out = [np.pad(part, (0, -len(part) % 16), constant_values=NEVER) for part in (terms, transpose, arcs, matrix)]
    first_transpose, first_arc, first_matrix, num_places = np.cumsum(list(map(len, laid_out))).tolist()
    return Tables(
        serial=next(_serials),
        num_labels=circuit.num_labels,
        num_columns=circuit.num_columns,
        num_states=step.num_states,
        row_size=row_size,
        first_step=_flat(circuit.fit.first),
        last_step=_flat(circuit.fit.last),
        closes=circuit.fit.closes,
        reader=_reader(circuit, parent),
        block=Block(
            num_sources=len(dense.sources),
            num_targets=len(dense.targets),
            sources=_flat(step.block_sources),
            targets=_flat(dense.targets),
            matrix=first_matrix,
            transpose=first_transpose,
        ),
        first_arc_entry=first_arc_entry,
        num_flows=num_flows,
        num_used=num_used,
        num_entries=num_entries,
        num_step_sets=len(steps.parent),
        tree=_flat(np.stack([entry[:-1], entry[parent], column], 1)),
        first_arc=first_arc,
        num_places=num_places,
        place_entry=np.concatenate(laid_out),
        most_arcs=int(np.diff(circuit.arc_start).max()),
        state_label=_flat(np.pad(circuit.state_label, (0, extra))),
        state_closer=_flat(np.pad(np.where(ending, closer, NEVER), (0, extra), constant_values=NEVER)),
        **forward,
        **backward,
    )


def tables(circuit: Circuit, smallest_block: int | None) -> Tables:
    """Use through ``circuit.table``. A circuit that has no block shares one set between its routes."""
    dense = find_block(circuit, smallest_block)
    return _tables(circuit, dense) if len(dense.sources) or smallest_block is None else circuit.table(tables, None)
