"""A deterministic automaton with outputs, and the limits on building one."""

from __future__ import annotations

import enum
from collections.abc import Hashable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Table: TypeAlias = NDArray[np.int32]

NONE = -1
"""As a target, it says that the label cannot follow. As a closing, it says that the row may not end."""

MAX_STATES = 200_000
MAX_TRANSITIONS = 10_000_000
"""The most states times classes of labels in one machine."""
MAX_WORK = 12_000_000
"""The most units of work for all the rules of a layer. A unit is about one turn of a short Python loop."""
ITEMS_PER_WORK = 16
"""How many items of an array NumPy handles in one unit of work."""


class Machine(NamedTuple):
    """A deterministic automaton that reads a row from state 0, and names the columns that end at each step.

    Unlike an ``Automaton``, it keeps its transitions in full tables, over classes of labels.
    """

    label_class: Table
    """``[labels]``: the class of each label. The machine does not tell the labels of one class apart."""
    target: Table
    """``[states, classes]``: the next state, or ``NONE``."""
    output: Table
    """``[states, classes]``: the columns that end at this step, as an index into ``outputs``."""
    closing: Table
    """``[states]``: the further columns that score if the row ends in the state, as an index into ``outputs``.

    It is ``NONE`` if the row may not end there.
    """
    outputs: list[tuple[int, ...]]
    """The sets of columns that the machine can give, each sorted. The first is the empty set."""


class Cause(enum.Enum):
    """What made an automaton too large, as far as the step that was building it can tell."""

    SIZE = enum.auto()
    """The rules themselves are large, once their counts are written out."""
    SUBSETS = enum.auto()
    """Making it deterministic multiplied its states."""
    PRODUCT = enum.auto()
    """Running machines side by side multiplied their states."""
    VOCABULARY = enum.auto()
    """It is small over characters, and large over the labels that spell them."""


class TooLargeError(Exception):
    """The machine of some rules would be too large. The message is the limit that was passed."""

    def __init__(self, limit: str, cause: Cause = Cause.SIZE) -> None:
        super().__init__(limit)
        self.cause = cause


class Budget:
    """The work done for a layer's rules. It is not time, so that the same rules are refused on every computer."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, work: int) -> None:
        """Charge some units of work, and raise if the total passes ``MAX_WORK``."""
        self.spent += work
        if self.spent > MAX_WORK:
            raise TooLargeError(f"{MAX_WORK:,} steps to build")

    def foresee(self, work: int) -> None:
        """Raise now if some work that is certain to be charged later will pass the limit."""
        if self.spent + work > MAX_WORK:
            self.spend(work)


@contextmanager
def noting_growth(found: Sized, source_size: int, cause: Cause) -> Iterator[None]:
    """Give a ``TooLargeError`` this cause if the states that were ``found`` far outnumber those of their source."""
    try:
        yield
    except TooLargeError as error:
        if len(found) > 4 * source_size:
            error.cause = cause
        raise


def check_table(states: int, classes: int) -> None:
    """Refuse a machine whose tables would be too large."""
    if states > MAX_STATES:
        raise TooLargeError(f"{MAX_STATES:,} states")
    if states * classes > MAX_TRANSITIONS:
        raise TooLargeError(f"{MAX_TRANSITIONS:,} states times classes of labels")


def row_keys(table: Table) -> list[bytes]:
    """The rows of a matrix as hashable values."""
    return np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel().tolist()


def number(keys: Iterable[Hashable]) -> tuple[Table, NDArray[np.intp]]:
    """Number the distinct keys in order of first appearance.

    Returns:
        The ``[keys]`` number of each key, and for each number the index of the first key that has it.
    """
    numbers: dict[Hashable, int] = {}
    numbered = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int32)
    return numbered, np.unique(numbered, return_index=True)[1]


def sources_by_target(target: Table) -> tuple[list[int], list[int], list[int]]:
    """The transitions of a ``[states, classes]`` table, sorted by their targets, for searching backwards.

    Returns:
        The ``[states + 1]`` indices at which the transitions into each state begin, the source state of each
        transition, and the class that each reads.
    """
    source, read = np.nonzero(target != NONE)
    reached = target[source, read]
    order = np.argsort(reached, kind="stable")
    start = np.searchsorted(reached[order], np.arange(len(target) + 1, dtype=np.int64))
    return start.tolist(), source[order].tolist(), read[order].tolist()


def can_reach(target: Table, goal: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """``[states]``: whether the state is in ``goal``, or some path leads from it to a state that is."""
    start, source, _ = sources_by_target(np.where(goal[:, None], NONE, target))
    found, queue = goal.tolist(), np.flatnonzero(goal).tolist()
    for state in queue:
        for earlier in source[start[state] : start[state + 1]]:
            if not found[earlier]:
                found[earlier] = True
                queue.append(earlier)
    return np.array(found, bool)
