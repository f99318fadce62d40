"""A deterministic automaton with outputs, and the limits on building one."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Table: TypeAlias = NDArray[np.int32]

NONE = -1
"""As a target, that the label cannot follow; as a closing, that the row may not end."""

MAX_STATES = 200_000
MAX_CELLS = 10_000_000
"""States times classes of labels."""
MAX_WORK = 12_000_000
"""Steps for all the rules of a layer. A step is about one turn of a short Python loop."""
CELLS_PER_STEP = 16


class Machine(NamedTuple):
    """Reads a row from state 0, and names the columns that end at each step."""

    label_class: Table
    """``[labels]``: labels of one class are read alike."""
    target: Table
    """``[states, classes]``: the next state, or ``NONE``."""
    output: Table
    """``[states, classes]``: the columns that end at this step, as an index into ``outputs``."""
    closing: Table
    """``[states]``: likewise the further columns that end at the last step if the row ends here, or ``NONE``."""
    outputs: list[tuple[int, ...]]
    """Sorted columns. The first entry is empty."""


class TooLargeError(Exception):
    """A limit was passed; the argument says which."""


class Budget:
    """Counts work rather than time, so that the same rules are refused on every computer."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, steps: int) -> None:
        self.spent += steps
        if self.spent > MAX_WORK:
            raise TooLargeError(f"{MAX_WORK:,} steps to build")


def check_table(states: int, classes: int) -> None:
    """Refuse a machine whose tables would be too large."""
    if states > MAX_STATES:
        raise TooLargeError(f"{MAX_STATES:,} states")
    if states * classes > MAX_CELLS:
        raise TooLargeError(f"{MAX_CELLS:,} states times classes of labels")


def row_keys(table: Table) -> list[bytes]:
    """The rows of a matrix as hashable values."""
    return np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel().tolist()


def number(keys: Iterable[Hashable]) -> tuple[Table, NDArray[np.intp]]:
    """A number for each key, in order of first appearance, and the first place of each number."""
    numbers: dict[Hashable, int] = {}
    numbered = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int32)
    return numbered, np.unique(numbered, return_index=True)[1]


def sources_by_target(target: Table) -> tuple[list[int], list[int], list[int]]:
    """The arcs in order of their targets: where those into each state begin, their sources and their classes."""
    source, read = np.nonzero(target != NONE)
    reached = target[source, read]
    order = np.argsort(reached, kind="stable")
    start = np.searchsorted(reached[order], np.arange(len(target) + 1, dtype=np.int64))
    return start.tolist(), source[order].tolist(), read[order].tolist()


def can_reach(target: Table, goal: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """``[states]``: whether some path leads to a state in ``goal``."""
    start, source, _ = sources_by_target(np.where(goal[:, None], NONE, target))
    found, queue = goal.tolist(), np.flatnonzero(goal).tolist()
    for state in queue:
        for earlier in source[start[state] : start[state + 1]]:
            if not found[earlier]:
                found[earlier] = True
                queue.append(earlier)
    return np.array(found, bool)
