"""The steps at which the matches of a scored expression can end."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .machine import Machine, Table


class Ends(NamedTuple):
    """Where one column is read, as the three fields of a ``Fit``."""

    first: int
    """The first step at which a match can end."""
    last: int | None
    """The last such step, or ``None`` if there is no bound."""
    closes: bool
    """Whether every match needs ``$``."""


def column_ends(machine: Machine) -> dict[int, Ends]:
    """The ends of each column that a machine can give. It must refuse no label, and every state must be reachable."""
    shortest, longest = _shortest_paths(machine.target), _longest_paths(machine.target)
    first, last = np.full(len(machine.outputs), math.inf), np.full(len(machine.outputs), -math.inf)
    for given in machine.output, machine.closing[machine.target]:
        states, classes = np.nonzero(given)
        np.minimum.at(first, given[states, classes], shortest[states])
        np.maximum.at(last, given[states, classes], longest[states])
    at_a_step = np.zeros(len(machine.outputs), bool)
    at_a_step[machine.output] = True

    found: dict[int, tuple[float, float, bool]] = {}
    for output in np.flatnonzero(first < math.inf).tolist():
        for column in machine.outputs[output]:
            least, most, closes = found.get(column, (math.inf, 0, True))
            found[column] = min(least, first[output]), max(most, last[output]), closes and not at_a_step[output]
    return {
        column: Ends(int(least), None if most == math.inf else int(most), closes)
        for column, (least, most, closes) in found.items()
    }


def _shortest_paths(target: Table) -> np.ndarray:
    """``[states]``: the fewest labels that lead from state 0 to each state."""
    depth, queue = {0: 0}, [0]
    for state in queue:
        for following in set(target[state].tolist()):
            if following not in depth:
                depth[following] = depth[state] + 1
                queue.append(following)
    return np.array([depth[state] for state in range(len(target))], np.float64)


def _longest_paths(target: Table) -> np.ndarray:
    """``[states]``: the most labels that lead from state 0 to each state, which is infinite after a loop."""
    # A topological sort: a state is queued once all the transitions into it have been followed.
    waiting = np.bincount(target.ravel(), minlength=len(target)).tolist()
    depth, queue = np.full(len(target), math.inf), [] if waiting[0] else [0]
    depth[queue] = 0
    for state in queue:
        for following in target[state].tolist():
            waiting[following] -= 1
            if not waiting[following]:
                depth[following] = depth[state] + 1
                queue.append(following)
    return depth
