"""Finding the dense block of a circuit: slots and states with an arc between most pairs, as in a linear chain.

Its arcs become one matrix product per step, and the gradient of their weights one product over all rows and steps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._circuit import Circuit, Indices
from .kernels import NEVER
from .machine import PANEL

_SPARSEST = 0.4


class Dense(NamedTuple):
    """Empty if there is no such block."""

    sources: Indices
    targets: Indices
    arcs: Any
    """``[arcs]``: whether each is in the block."""


def padded(count: int) -> int:
    """A whole number of panels."""
    return count + -count % PANEL


def find_block(circuit: Circuit, smallest: int | None) -> Dense:
    """The slots with the most arcs, and the states that most of them feed, if there are so many of each."""
    smallest = smallest or circuit.num_slots + circuit.num_labels
    arcs_from = np.bincount(circuit.arc_source, minlength=circuit.num_slots)
    is_source = arcs_from >= max(smallest, arcs_from.max() // 2)
    arcs, target = is_source[circuit.arc_source], circuit.arc_target
    is_target = np.bincount(target[arcs], minlength=circuit.num_states) >= max(smallest, _SPARSEST * is_source.sum())
    if is_target.sum() < smallest:
        is_source[:], is_target[:] = False, False
    return Dense(np.flatnonzero(is_source), np.flatnonzero(is_target), arcs & is_target[target])


def _panels(entries: Any) -> Any:
    inputs, outputs = entries.shape
    entries = np.pad(entries, ((0, 0), (0, padded(outputs) - outputs)), constant_values=NEVER)
    return entries.reshape(inputs, padded(outputs) // PANEL, PANEL).swapaxes(0, 1).ravel()


def block_entries(circuit: Circuit, dense: Dense, arc_entry: Any) -> tuple[Any, Any]:
    """The matrix from sources to targets and its transpose, in panels, from the entry of each of the circuit's arcs."""
    place = np.zeros((2, circuit.num_slots), np.int32)
    place[0, dense.sources], place[1, dense.targets] = np.arange(len(dense.sources)), np.arange(len(dense.targets))
    entries = np.full((len(dense.sources), len(dense.targets)), NEVER, np.int32)
    entries[place[0, circuit.arc_source[dense.arcs]], place[1, circuit.arc_target[dense.arcs]]] = arc_entry[dense.arcs]
    return _panels(entries), _panels(entries.T)
