"""The circuit flattened into a few wide layers, since a tensor operation costs more to launch than to widen."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._circuit import DEAD, EMPTY, NO_COLUMN, Circuit, ColumnSets, Indices, tree_rounds

_MAX_WIDTH = 16
"""The most terms in a sum that merges gates. Wider sums make fewer layers but repeat more additions."""
_BLOCK_COST = 1500
"""The padding, in terms, that one more block has to save."""


class Layer(NamedTuple):
    """Sums that fill consecutive slots, with their terms in a few padded ``[width, count]`` blocks."""

    slots: slice
    blocks: list[tuple[int, int]]
    source: Any
    """``[terms]``: the slot that each term reads; padding reads the last slot, which is always zero."""
    target: Any
    """``[terms]``: the slot that each term is added into."""
    first: Any
    """``[sums]``: the first term of each sum. The rest of its ``width`` terms follow ``stride`` apart."""
    stride: Any
    width: Any

    def split(self, terms: Tensor) -> Iterator[Tensor]:
        """``[..., terms]`` as one ``[..., width, count]`` view per block."""
        start = 0
        for width, count in self.blocks:
            yield terms[..., start : start + width * count].unflatten(-1, (width, count))
            start += width * count


class SetTree(NamedTuple):
    """See :class:`ColumnSets`."""

    column: Any
    """``[sets]``; one past the last column at the root."""
    rounds: Any
    """See :func:`tree_rounds`."""


class Network(NamedTuple):
    """A step: the states fill the first slots, the gate layers the rest, and the arc layer gives the new states."""

    gates: list[Layer]
    arcs: Layer
    num_slots: int
    arc_set: Any
    """``[arc terms]``."""
    state_label: Any
    state_closing: Any
    unfinished: Any
    """``[states]``: whether no row can end there."""
    step_sets: SetTree
    end_sets: SetTree

    @property
    def num_states(self) -> int:
        return len(self.state_label)

    @property
    def size(self) -> int:
        """The elements that one step of one row touches."""
        return sum(len(layer.source) for layer in (*self.gates, self.arcs)) + len(self.step_sets.column)


def network(circuit: Circuit) -> Network:
    """The tables as arrays, for ``on_device``."""
    levels = _merge_gates(circuit)
    order = [*range(circuit.num_states), *(slot for level in levels for slot in level)]
    new_slot = np.zeros(circuit.num_slots, np.int64)
    new_slot[order] = np.arange(len(order))

    def layer(start: int, sizes: Indices, sources: Any) -> tuple[Layer, Indices]:
        shape, term = _lay_out(start, sizes)
        return shape._replace(source=np.append(new_slot[sources], len(order))[term]), term

    def tree(sets: ColumnSets) -> SetTree:
        return SetTree(np.where(sets.column == NO_COLUMN, circuit.num_columns, sets.column), tree_rounds(sets.parent))

    gates, start = [], circuit.num_states
    for level in levels:
        sizes = np.array([len(terms) for terms in level.values()])
        gates.append(layer(start, sizes, [slot for terms in level.values() for slot in terms])[0])
        start += len(level)
    arcs, arc = layer(0, np.diff(circuit.arc_start), circuit.arc_source)
    return Network(
        gates=gates,
        arcs=arcs,
        num_slots=len(order) + 1,
        arc_set=np.append(circuit.arc_set, EMPTY)[arc],
        state_label=circuit.state_label,
        state_closing=circuit.state_closing.clip(min=EMPTY),
        unfinished=circuit.state_closing == DEAD,
        step_sets=tree(circuit.automaton.step_sets),
        end_sets=tree(circuit.automaton.end_sets),
    )


def _merge_gates(circuit: Circuit) -> list[dict[int, list[int]]]:
    """For each level, the gates that must be kept and the slots of lower levels that each sums, fewest first."""
    level = [0] * circuit.num_states
    terms: list[list[int]] = [[] for _ in level]
    for pair in circuit.gates.tolist():
        top = max(1, level[pair[0]], level[pair[1]])
        merged = [term for slot in pair for term in (terms[slot] if level[slot] == top else (slot,))]
        level.append(top if len(merged) <= _MAX_WIDTH else top + 1)
        terms.append(merged if len(merged) <= _MAX_WIDTH else pair)

    needed = set(circuit.arc_source.tolist())
    levels: list[list[int]] = [[] for _ in range(max(level))]
    for slot in range(circuit.num_slots - 1, circuit.num_states - 1, -1):
        if slot in needed:
            needed.update(terms[slot])
            levels[level[slot] - 1].append(slot)
    return [{slot: terms[slot] for slot in sorted(kept, key=lambda slot: len(terms[slot]))} for kept in levels if kept]


def _lay_out(start: int, sizes: Indices) -> tuple[Layer, Indices]:
    """Blocks for sums of ascending sizes, and each term's index among all the sums' terms, or -1 for padding."""
    offsets = np.cumsum(sizes) - sizes
    blocks: list[tuple[int, int]] = []
    term, target, first, used = [], [], [], 0
    for low, high in _partition(sizes):
        rank = np.arange(max(1, sizes[high - 1]))[:, None]
        term.append(np.where(rank < sizes[low:high], offsets[low:high] + rank, -1).ravel())
        target.append(np.tile(np.arange(start + low, start + high), len(rank)))
        first.append(used + np.arange(high - low))
        blocks.append((len(rank), high - low))
        used += len(term[-1])
    widths, counts = np.array(blocks).T
    slots, stride, width = slice(start, start + len(sizes)), np.repeat(counts, counts), np.repeat(widths, counts)
    return Layer(slots, blocks, None, np.concatenate(target), np.concatenate(first), stride, width), np.concatenate(
        term
    )


def _partition(sizes: Indices) -> list[tuple[int, int]]:
    """The cheapest split of ascending sizes into ranges that are each padded to their largest."""
    best: dict[int, tuple[int, list[tuple[int, int]]]] = {0: (0, [])}
    for high in [*(np.flatnonzero(np.diff(sizes)) + 1).tolist(), len(sizes)]:
        width = int(sizes[high - 1])
        cost, low = min((cost + (high - low) * width + _BLOCK_COST, low) for low, (cost, _) in best.items())
        best[high] = cost, [*best[low][1], (low, high)]
    return best[len(sizes)][1]
