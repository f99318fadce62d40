"""From a :class:`Circuit` to the kernels' :class:`Tables`. EXAMPLE.md follows a small set through this.

The steps are: find the dense block, number the entries, fill the states up to whole bundles, and lay the plain arcs out
for the step forwards and their transpose for the step backwards. Every array here states its dtype, since NumPy's
default integer has only 32 bits on some platforms.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._circuit import DEAD, NO_COLUMN, Circuit, Indices
from .kernels import NEVER, UNIT, Tables
from .machine import BUNDLE, PANEL, ceil_div, round_up

_SPARSEST = 0.4
"""A state joins the block if at least this share of the block's sources have an arc into it."""

_MOST_COPIED = 2
"""In a step backwards, copying so many terms to both slots of a gate costs less than a sum that they both read."""

_RING = 256
"""How many slots the gates with short-lived results take in turn. So many vectors fit in the fastest cache."""
_MOST_CACHED = 16_000
"""A circuit with more slots is large. A core's own cache holds a step of about so many, at 64 bytes for a vector."""

_serials = itertools.count()


def _count_up(count: int) -> Indices:
    return np.arange(count, dtype=np.int64)


def _int32(array: Any) -> Any:
    return np.ascontiguousarray(array, np.int32)


class _Block(NamedTuple):
    """Slots and states with an arc between most pairs, as in a linear chain. Both lists are empty if there are none."""

    sources: Indices
    targets: Indices
    holds_arc: Any
    """``[arcs]``, bool: whether each of the circuit's arcs leads from a source to a target."""


def _find_block(circuit: Circuit, smallest: int | None) -> _Block:
    """Take the slots with the most arcs, and the states that many of them feed, if there are ``smallest`` of each."""
    is_source, is_target = np.zeros(circuit.num_slots, bool), np.zeros(circuit.num_states, bool)
    if smallest is not None:
        arcs_from = np.bincount(circuit.arc_source, minlength=circuit.num_slots)
        busy = arcs_from >= max(smallest, arcs_from.max() // 2)
        arcs_into = np.bincount(circuit.arc_target[busy[circuit.arc_source]], minlength=circuit.num_states)
        fed = arcs_into >= max(smallest, _SPARSEST * np.count_nonzero(busy))
        if np.count_nonzero(fed) >= smallest:
            is_source, is_target = busy, fed
    holds_arc = is_source[circuit.arc_source] & is_target[circuit.arc_target]
    return _Block(np.flatnonzero(is_source), np.flatnonzero(is_target), holds_arc)


def _in_panels(entries: Any) -> Any:
    """An ``[inputs, outputs]`` matrix of entries as ``[panels, inputs, PANEL]``."""
    inputs, outputs = entries.shape
    filled = np.pad(entries, ((0, 0), (0, -outputs % PANEL)), constant_values=NEVER)
    return _int32(filled.reshape(inputs, ceil_div(outputs, PANEL), PANEL).swapaxes(0, 1))


def _block_matrix(circuit: Circuit, block: _Block, arc_entry: Any) -> Any:
    """``[sources, targets]``: the entry of the arc between each two, or ``NEVER``."""
    source_index, target_index = np.zeros((2, circuit.num_slots), np.int32)
    source_index[block.sources], target_index[block.targets] = map(_count_up, (len(block.sources), len(block.targets)))
    entries, held = np.full((len(block.sources), len(block.targets)), NEVER, np.int32), block.holds_arc
    entries[source_index[circuit.arc_source[held]], target_index[circuit.arc_target[held]]] = arc_entry[held]
    return entries


def _distinct(values: Indices) -> Indices:
    """The values without repeats, in the order in which they first occur."""
    return values[np.sort(np.unique(values, return_index=True)[1])]


def _set_fields(circuit: Circuit, block: _Block) -> dict[str, Any]:
    """The step sets and the end sets as one list, and the entry of each.

    Within each range, the entries are in the order in which a step meets them, so it reads their weights in order.
    """
    steps, ends = circuit.automaton.step_sets, circuit.automaton.end_sets
    num_step_sets = len(steps.parent)
    parent = np.concatenate([steps.parent, ends.parent + num_step_sets], dtype=np.int32)
    parent[0] = parent[num_step_sets] = -1
    column = np.concatenate([steps.column, ends.column], dtype=np.int32)
    column[column == NO_COLUMN] = circuit.num_columns

    closing = _distinct(circuit.state_closing[circuit.state_closing != DEAD]) + num_step_sets
    plain = _distinct(circuit.arc_set[~block.holds_arc])
    in_block, listed = np.zeros((2, len(parent)), bool)
    in_block[circuit.arc_set[block.holds_arc]], listed[closing], listed[plain] = True, True, True
    ranges = closing, plain, np.flatnonzero(in_block & ~listed), np.flatnonzero(~in_block & ~listed)
    _, first_arc_entry, num_plain, num_used, num_entries = itertools.accumulate(map(len, ranges), initial=2)
    entry = np.empty(len(parent), np.int32)
    entry[np.concatenate(ranges)] = np.arange(2, num_entries, dtype=np.int32)
    return {
        "num_sets": len(parent),
        "num_step_sets": num_step_sets,
        "first_arc_entry": first_arc_entry,
        "num_plain_entries": num_plain,
        "num_used_entries": num_used,
        "num_entries": num_entries,
        "set_entry": entry,
        "set_parent": parent,
        "set_parent_entry": _int32(np.where(parent < 0, UNIT, entry[parent])),
        "set_column": column,
    }


class _Step(NamedTuple):
    """The circuit's plain arcs and its block, in slots that leave room for the states that fill the last bundle."""

    num_states: int
    gates: Indices
    arc_source: Indices
    arc_target: Indices
    arc_entry: Any
    block_sources: Indices
    block_targets: Indices


def _bundled(num_sums: int, owner: Indices, reads: Indices, entry: Any) -> tuple[Indices, Any, Any]:
    """Interleave the terms of a whole number of bundles of sums, as :class:`Tables` describes.

    Args:
        owner: ``[terms]``: the sum that each term belongs to.
        reads: ``[terms]``: the index that it reads.
        entry: ``[terms]``: the entry of its weight.

    Returns:
        Where each bundle's terms begin, and then ``reads`` and ``entry`` in the new order and with the filling.
    """
    sizes, order = np.bincount(owner, minlength=num_sums), np.argsort(owner, kind="stable")
    start = np.pad(BUNDLE * np.cumsum(sizes.reshape(-1, BUNDLE).max(1, initial=0), dtype=np.int64), (1, 0))
    rank = _count_up(len(order)) - np.repeat(np.cumsum(sizes, dtype=np.int64) - sizes, sizes)
    index = start[owner[order] // BUNDLE] + BUNDLE * rank + owner[order] % BUNDLE
    new_reads, new_entry = np.zeros(start[-1], np.int32), np.full(start[-1], NEVER, np.int32)
    new_reads[index], new_entry[index] = reads[order], entry[order]
    return start, new_reads, new_entry


def _shared_slots(step: _Step) -> Indices:
    """``[slots]``: where the kernels keep each of the circuit's slots, so that fewer of them have to be in the cache.

    The result of a gate that only the next ``_RING`` gates read goes into a ring of so many slots, which is used again
    and again. The others have a slot of their own after it.
    """
    num_states, gates = step.num_states, _count_up(len(step.gates))
    last_reader = np.zeros(num_states + len(gates), np.int64)
    np.maximum.at(last_reader, step.gates.ravel(), np.repeat(gates, 2))
    last_reader[step.arc_source] = last_reader[step.block_sources] = len(gates) + _RING
    is_brief = last_reader[num_states:] - gates < _RING
    in_ring, own = np.cumsum(is_brief, dtype=np.int64) - 1, np.cumsum(~is_brief, dtype=np.int64) - 1
    ring = min(_RING, int(is_brief.sum()))
    return np.append(_count_up(num_states), num_states + np.where(is_brief, in_ring % _RING, ring + own))


def _forward_fields(step: _Step) -> dict[str, Any]:
    """The gates and the plain arcs, with one more arc into each target of the block, from the slot of its result."""
    slot, num_targets = _shared_slots(step), len(step.block_targets)
    first_result = int(slot.max()) + 1
    start, source, entry = _bundled(
        step.num_states - 1,
        np.append(step.arc_target, step.block_targets) - 1,
        np.append(slot[step.arc_source], first_result + _count_up(num_targets)),
        np.append(step.arc_entry, np.full(num_targets, UNIT, np.int32)),
    )
    return {
        "block_sources": _int32(slot[step.block_sources]),
        "num_gates": len(step.gates),
        "num_gate_slots": first_result - step.num_states,
        "num_slots": first_result + round_up(num_targets, PANEL),
        "gate_slots": _int32(np.column_stack([slot[step.gates], slot[step.num_states :]])),
        "num_arcs": len(source),
        "arc_start": start,
        "arc_source": source,
        "arc_entry": entry,
    }


def _levels(step: _Step) -> Indices:
    """``[slots]``: the length of the longest chain of gates above each slot."""
    slots = _count_up(step.num_states + len(step.gates))
    level, deeper = np.zeros_like(slots), np.ones_like(slots)
    while not np.array_equal(level, deeper):
        level = deeper.copy()
        np.maximum.at(deeper, step.gates.ravel(), np.repeat(level[step.num_states :], 2) + 1)
    return level


def _terms(step: _Step, level: Indices) -> tuple[Indices, Indices, Indices]:
    """The transpose. A slot's sum has a term for each arc that reads it, each gate that adds it, and the block.

    A gate with few terms gets no sum of its own: its two slots each take a copy of those terms.

    Returns:
        For each term, the slot whose sum it belongs to; what it reads, which is a state, a gate's slot, or the number
        of slots plus the index of one of the block's sources; and the entry of its weight.
    """
    num_slots, num_sources = len(level), len(step.block_sources)
    from_block = np.stack(
        [step.block_sources, num_slots + _count_up(num_sources), np.full(num_sources, UNIT, np.int64)]
    )
    waiting, done = np.append(np.stack([step.arc_source, step.arc_target, step.arc_entry]), from_block, 1), []
    for depth in range(level[step.num_states :].max(initial=-1) + 1):  # The gates of one level have all their terms.
        is_ready = (level[waiting[0]] == depth) | (waiting[0] < step.num_states)
        ready, waiting = waiting[:, is_ready], waiting[:, ~is_ready]
        sizes = np.bincount(ready[0], minlength=num_slots)
        is_copied = (ready[0] >= step.num_states) & (sizes[ready[0]] <= _MOST_COPIED)
        done.append(ready[:, ~is_copied])
        summed = step.num_states + np.flatnonzero(sizes[step.num_states :] > _MOST_COPIED)
        passed = np.append(ready[:, is_copied], np.stack([summed, summed, np.full_like(summed, UNIT)]), 1)
        for side in step.gates[passed[0] - step.num_states].T:
            waiting = np.append(waiting, np.stack([side, *passed[1:]]), 1)
    owner, reads, entry = np.concatenate([*done, waiting], 1)
    return owner, reads, entry


def _backward_fields(step: _Step, state_label: Any) -> dict[str, Any]:
    """The sums of a step backwards in bundles. A sum reads only sums of lower levels, which come before it."""
    num_states, level = step.num_states, _levels(step)
    owner, reads, entry = _terms(step, level)
    size = np.bincount(owner, minlength=len(level))

    # Number the sums. A bundle holds sums of one level, which do not read each other, and of similar sizes.
    sum_index, num_inner, inner = np.full_like(level, -1), 0, num_states + np.flatnonzero(size[num_states:])
    for depth in np.unique(level[inner]):
        own = inner[level[inner] == depth]
        sum_index[own[np.argsort(size[own], kind="stable")]] = num_inner + _count_up(len(own))
        num_inner += round_up(len(own), BUNDLE)
    states = np.pad(1 + np.argsort(size[1:num_states], kind="stable"), (0, 1))
    sum_index[states] = num_inner + _count_up(num_states)

    spilled = np.append(sum_index[num_states:], num_inner + _count_up(len(step.block_sources)))
    offset = np.append(_count_up(num_states), 2 * num_states + spilled)[reads]
    start, offset, entry = _bundled(round_up(num_inner + num_states, BUNDLE), sum_index[owner], offset, entry)
    return {
        "num_inner_bundles": num_inner // BUNDLE,
        "num_inner": num_inner,
        "num_spilled": num_inner + round_up(len(step.block_sources), PANEL),
        "num_terms": len(offset),
        "term_start": start,
        "term_offset": offset,
        "term_entry": entry,
        "sum_state": _int32(states),
        "sum_label": state_label[states],
        "state_sum": _int32(sum_index[:num_states]),
    }


def _automaton_fields(circuit: Circuit) -> dict[str, Any]:
    """The automaton's runs, with the sets numbered as in :func:`_set_fields`."""
    automaton = circuit.automaton
    num_nodes, num_step_sets = automaton.num_states, len(automaton.step_sets.parent)
    label_runs = np.searchsorted(automaton.run_key, num_nodes * _count_up(circuit.num_labels + 1))
    return {
        "num_nodes": num_nodes,
        "start_node": automaton.start,
        "num_runs": len(automaton.run_key),
        "label_runs": label_runs.astype(np.int64),
        "run_first": _int32(automaton.run_key % num_nodes),
        "run_target": _int32(automaton.run_target),
        "run_set": _int32(np.where(automaton.run_target == DEAD, DEAD, automaton.run_set)),
        "closing_set": _int32(np.where(automaton.closing == DEAD, DEAD, automaton.closing + num_step_sets)),
    }


def _tabulate(circuit: Circuit, block: _Block) -> Tables:
    sets = _set_fields(circuit, block)
    arc_entry = sets["set_entry"][circuit.arc_set]
    closing_entry = sets["set_entry"][circuit.state_closing + sets["num_step_sets"]]
    closing_entry[circuit.state_closing == DEAD] = NEVER

    # The states that fill the last bundle have no arcs. They push the gates' slots back.
    num_bundles = ceil_div(circuit.num_states - 1, BUNDLE)
    num_states = 1 + BUNDLE * num_bundles
    filling, slot, plain = num_states - circuit.num_states, _count_up(circuit.num_slots), ~block.holds_arc
    slot[circuit.num_states :] += filling
    step = _Step(
        num_states=num_states,
        gates=slot[circuit.gates],
        arc_source=slot[circuit.arc_source[plain]],
        arc_target=circuit.arc_target[plain],
        arc_entry=arc_entry[plain],
        block_sources=slot[block.sources],
        block_targets=block.targets,
    )
    matrix, state_label = _block_matrix(circuit, block, arc_entry), _int32(np.pad(circuit.state_label, (0, filling)))
    return Tables.of(
        None,
        serial=next(_serials),
        num_labels=circuit.num_labels,
        num_columns=circuit.num_columns,
        label_column=_int32(circuit.label_columns),
        adds_longer=~np.isin(sets["set_column"], [*circuit.label_columns, circuit.num_columns]),
        first_step=_int32(circuit.fit.first),
        last_step=_int32(circuit.fit.last),
        closes=circuit.fit.closes,
        **sets,
        num_state_bundles=num_bundles,
        num_states=num_states,
        state_label=state_label,
        closing_entry=np.pad(closing_entry, (0, filling), constant_values=NEVER),
        num_sources=len(block.sources),
        num_targets=len(block.targets),
        is_large=circuit.num_slots > _MOST_CACHED,
        block_targets=_int32(step.block_targets),
        matrix_entries=_in_panels(matrix),
        transpose_entries=_in_panels(matrix.T),
        most_arcs=int(np.diff(circuit.arc_start).max()),
        **_forward_fields(step),
        **_backward_fields(step, state_label),
        **_automaton_fields(circuit),
    )


def tables_for(circuit: Circuit, smallest_block: int | None) -> Tables:
    """The tables with a block of at least this size, if the circuit has one.

    Call it as ``circuit.table(tables_for, smallest_block)``, which keeps the result. All the sizes for which the
    circuit has no block share one set of tables.
    """
    block = _find_block(circuit, smallest_block)
    if smallest_block is not None and not len(block.sources):
        return circuit.table(tables_for, None)
    return _tabulate(circuit, block)
