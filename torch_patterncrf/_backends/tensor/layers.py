"""The circuit rearranged into a few large layers, because launching a tensor operation costs more than its size.

A *layer* is a list of sums that do not depend on each other, so one gather fetches all their terms. A gate layer merges
several of the circuit's two-input gates into each sum. The arc layer has one sum for each state, with one term for each
arc into it. Sums with similar numbers of terms are padded to one width and form a *slab*, a ``[width, count]``
rectangle of terms that one reduction adds up.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._circuit import DEAD, EMPTY, NO_COLUMN, Circuit, ColumnSets, Indices, tree_rounds

_MAX_WIDTH = 16
"""The most terms in a sum that merges gates. Longer sums make fewer layers but repeat more additions."""
_SLAB_COST = 1500
"""The cost of one more slab, counted in terms. A layer is split only where that saves more padding than this."""


class Layer(NamedTuple):
    """Sums that fill consecutive slots, with their terms laid out slab after slab.

    The tables are arrays when built, and tensors after ``on_device``.
    """

    slots: slice
    """The slots that the sums fill."""
    slabs: list[tuple[int, int]]
    """The width and the number of sums of each slab. The widths ascend."""
    source: Any
    """``[terms]``: the slot that each term reads. Padding reads the network's last slot, which always holds ``-inf``.
    """
    target: Any
    """``[terms]``: the slot that each term is added into."""
    first: Any
    """``[sums]``: the index of each sum's first term."""
    stride: Any
    """``[sums]``: the distance from each of the sum's terms to its next."""
    width: Any
    """``[sums]``: the number of the sum's terms, padding included."""

    def split(self, terms: Tensor) -> Iterator[Tensor]:
        """Yield a ``[..., width, count]`` view of the ``[..., terms]`` values for each slab."""
        start = 0
        for width, count in self.slabs:
            yield terms[..., start : start + width * count].unflatten(-1, (width, count))
            start += width * count


class SetTree(NamedTuple):
    """Sets of columns as a tree, in which each set is its parent with one more column. The root is the empty set."""

    column: Any
    """``[sets]``: the column that each set adds to its parent. The root has the index one past the last column."""
    rounds: Any
    """Pairs of index arrays, ``(descendants, ancestors)``, which schedule the sums over the tree.

    Adding descendants into ancestors, round by round, sums each subtree. Adding ancestors into descendants, in reverse
    order, sums each path to the root.
    """


class Network(NamedTuple):
    """One step of the circuit, as layers.

    The messages of the states fill the first slots, and the gate layers fill further ones in turn. The arc layer then
    reads those slots and gives the next messages.
    """

    gates: list[Layer]
    arcs: Layer
    num_slots: int
    """The number of states and kept gates, and one more for the slot that padding reads."""
    arc_set: Any
    """``[arc terms]``: the step set whose score weighs each term of the arc layer; ``EMPTY`` for padding."""
    state_label: Any
    """``[states]``: the label that every arc into the state reads."""
    state_closing: Any
    """``[states]``: the end set that scores if a row ends in the state; ``EMPTY`` where ``unfinished`` is true."""
    unfinished: Any
    """``[states]``: whether no row may end in the state."""
    step_sets: SetTree
    end_sets: SetTree

    @property
    def num_states(self) -> int:
        return len(self.state_label)

    @property
    def size(self) -> int:
        """The number of terms and step sets, as a measure of the work and memory of one step of one row."""
        return sum(len(layer.source) for layer in (*self.gates, self.arcs)) + len(self.step_sets.column)


def network(circuit: Circuit) -> Network:
    """Build the layers of a circuit as NumPy arrays. ``on_device`` caches them and turns them into tensors."""
    levels = _merge_gates(circuit)
    order = [*range(circuit.num_states), *(slot for level in levels for slot in level)]
    new_slot = np.zeros(circuit.num_slots, np.int64)
    new_slot[order] = np.arange(len(order), dtype=np.int64)

    def layer(start: int, sizes: Indices, sources: Any) -> tuple[Layer, Indices]:
        """Lay out sums that read the circuit's slots ``sources``, and return what :func:`_lay_out` does."""
        shape, term = _lay_out(start, sizes)
        # Padding has the index -1, so it picks the slot that is appended here.
        source = np.concatenate([new_slot[sources], [len(order)]], dtype=np.int64)
        return shape._replace(source=source[term]), term

    def tree(sets: ColumnSets) -> SetTree:
        return SetTree(np.where(sets.column == NO_COLUMN, circuit.num_columns, sets.column), tree_rounds(sets.parent))

    gates, start = [], circuit.num_states
    for level in levels:
        sizes = np.array([len(terms) for terms in level.values()], np.int64)
        gates.append(layer(start, sizes, [slot for terms in level.values() for slot in terms])[0])
        start += len(level)
    arcs, arc = layer(0, np.diff(circuit.arc_start), circuit.arc_source)
    return Network(
        gates=gates,
        arcs=arcs,
        num_slots=len(order) + 1,
        arc_set=np.concatenate([circuit.arc_set, [EMPTY]], dtype=np.int64)[arc],
        state_label=circuit.state_label,
        state_closing=circuit.state_closing.clip(min=EMPTY),
        unfinished=circuit.state_closing == DEAD,
        step_sets=tree(circuit.automaton.step_sets),
        end_sets=tree(circuit.automaton.end_sets),
    )


def _merge_gates(circuit: Circuit) -> list[dict[int, list[int]]]:
    """Merge the two-input gates into sums of up to ``_MAX_WIDTH`` terms, on as few levels as that allows.

    A gate takes over the terms of its inputs on its own level. If those are too many, it moves one level up and reads
    the two inputs themselves. A gate that nothing reads any more is dropped.

    Returns:
        For each level, a dictionary from each of its gates to the slots of lower levels that the gate sums. The gates
        with the fewest terms come first. All slots are numbered as in the circuit.
    """
    level = [0] * circuit.num_states
    terms: list[list[int]] = [[] for _ in level]
    for pair in circuit.gates.tolist():
        top = max(1, level[pair[0]], level[pair[1]])
        merged: list[int] = []
        for slot in pair:
            merged += terms[slot] if level[slot] == top else [slot]
        if len(merged) > _MAX_WIDTH:
            top, merged = top + 1, pair
        level.append(top)
        terms.append(merged)

    needed = set(circuit.arc_source.tolist())
    levels: list[list[int]] = [[] for _ in range(max(level))]
    for slot in range(circuit.num_slots - 1, circuit.num_states - 1, -1):
        if slot in needed:
            needed.update(terms[slot])
            levels[level[slot] - 1].append(slot)
    return [{slot: terms[slot] for slot in sorted(kept, key=lambda slot: len(terms[slot]))} for kept in levels if kept]


def _lay_out(start: int, sizes: Indices) -> tuple[Layer, Indices]:
    """Arrange sums in slabs.

    Args:
        start: The slot that the first sum fills.
        sizes: ``[sums]``, ascending: the number of terms in each sum.

    Returns:
        The layer, whose ``source`` the caller must still fill in, and a ``[terms]`` array. That gives each term's index
        in the unpadded list of all terms, sum after sum, or -1 for padding.
    """
    offsets = np.cumsum(sizes, dtype=np.int64) - sizes
    slabs: list[tuple[int, int]] = []
    term, target, first, used = [], [], [], 0
    for low, high in _partition(sizes):
        rank = np.arange(max(1, sizes[high - 1]), dtype=np.int64)[:, None]
        term.append(np.where(rank < sizes[low:high], offsets[low:high] + rank, -1).ravel())
        target.append(np.tile(np.arange(start + low, start + high, dtype=np.int64), len(rank)))
        first.append(used + np.arange(high - low, dtype=np.int64))
        slabs.append((len(rank), high - low))
        used += len(term[-1])
    widths, counts = np.array(slabs, np.int64).T
    layer = Layer(
        slots=slice(start, start + len(sizes)),
        slabs=slabs,
        source=None,
        target=np.concatenate(target),
        first=np.concatenate(first),
        stride=np.repeat(counts, counts),
        width=np.repeat(widths, counts),
    )
    return layer, np.concatenate(term)


def _partition(sizes: Indices) -> list[tuple[int, int]]:
    """Split sums of ascending sizes into the cheapest slabs, and return each slab's range ``(low, high)`` of sums.

    A slab costs ``_SLAB_COST`` and its terms, with every sum padded to the size of its largest.
    """
    # best[n] is the cost and the ranges of the cheapest split of the first n sums. A cut only pays where sizes change.
    best: dict[int, tuple[int, list[tuple[int, int]]]] = {0: (0, [])}
    for high in [*(np.flatnonzero(np.diff(sizes)) + 1).tolist(), len(sizes)]:
        width = int(sizes[high - 1])
        cost, low = min((cost + (high - low) * width + _SLAB_COST, low) for low, (cost, _) in best.items())
        best[high] = cost, [*best[low][1], (low, high)]
    return best[len(sizes)][1]
