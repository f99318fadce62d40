"""The transitions of the automata over characters and tokens, as ranges of states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..automaton import DEAD
from ..rules import Cause, TooLargeError
from ..trie import Indices, depths, spread

MAX_RUNS = 5_000_000


def check_runs(count: int) -> None:
    """Refuse an automaton that would have this many runs."""
    if count > MAX_RUNS:
        raise TooLargeError(
            f"{MAX_RUNS:,} transitions that differ from those of a neighbouring state", Cause.VOCABULARY
        )


class Runs(NamedTuple):
    """Ranges of states that a piece takes to one target with the same scores, sorted. Elsewhere it cannot follow."""

    piece: Indices
    """In an automaton over characters, it is a class of those."""
    first: Indices
    stop: Indices
    target: Indices
    output: Indices
    """The patterns that match, as an index into lists of the automaton's."""
    tally: Indices
    """What the words score, as a set of ``Tallies``."""

    def take(self, chosen: Indices | NDArray[np.bool_]) -> Runs:
        return Runs(*(column[chosen] for column in self))

    def of(self, pieces: Indices) -> Runs:
        """The runs of some pieces, which may repeat. In the result, piece ``i`` is ``pieces[i]``."""
        start, stop = np.searchsorted(self.piece, [pieces, pieces + 1])
        check_runs(int((stop - start).sum()))
        owner, run = spread(start, stop)
        return self.take(run)._replace(piece=owner)

    def merged(self) -> Runs:
        """The same transitions without empty ranges, and with neighbours joined where they do the same."""
        runs = self.take((self.first < self.stop) & (self.target != DEAD))
        opens = np.ones(len(runs.piece) + 1, bool)
        differs = np.diff(runs.piece) | np.diff(runs.target) | np.diff(runs.output) | np.diff(runs.tally)
        opens[1:-1] = differs | (runs.first[1:] - runs.stop[:-1])
        return runs.take(opens[:-1])._replace(stop=runs.stop[opens[1:]])

    def among(self, kept: NDArray[np.bool_]) -> tuple[Runs, Indices]:
        """The transitions between the states that are kept, and the ``[states]`` new number of each of those."""
        before = np.append(0, np.cumsum(kept, dtype=np.int64))
        target = np.where(kept[self.target], before[self.target], DEAD)
        return self._replace(first=before[self.first], stop=before[self.stop], target=target).merged(), before[:-1]


def joined_runs(parts: list[Runs]) -> Runs:
    """The runs of some parts, sorted."""
    runs = Runs(*map(np.concatenate, zip(*parts, strict=True)))
    return runs.take(np.argsort(runs.piece * (runs.stop.max(initial=0) + 1) + runs.first, kind="stable"))


class Lookup:
    """Finds the run that a state takes.

    Attributes:
        target: ``[1 + runs]``, like ``output`` and ``tally``. Item 0 stands for no run, and has the target ``DEAD``.
    """

    def __init__(self, runs: Runs, num_states: int) -> None:
        self._num_states = num_states
        # The keys at which a run starts and stops, in turn. So a key lies in a run if an odd number are at or below it.
        bounds = runs.piece[:, None] * num_states + np.stack([runs.first, runs.stop], 1)
        self._bounds = np.append(bounds, np.iinfo(np.int64).max)
        self.target, self.output = np.append(DEAD, runs.target), np.append(0, runs.output)
        self.tally = np.append(0, runs.tally)

    def find(self, pieces: Indices | int, states: Indices | int) -> tuple[Indices, Indices]:
        """The index of the run for each piece and state, and the next state for which that may be another."""
        offset = pieces * self._num_states
        passed = np.searchsorted(self._bounds, offset + states, side="right")
        return (passed & 1) * ((passed + 1) >> 1), self._bounds[passed] - offset

    def follow(self, pieces: Indices | int, states: Indices | int) -> tuple[Indices, Indices, Indices]:
        """The target, the output and the tally of reading each piece in each state."""
        run = self.find(pieces, states)[0]
        return self.target[run], self.output[run], self.tally[run]


class Inherited(NamedTuple):
    """The runs of an automaton in which a state lists only the *moves* in which it differs from its parent."""

    place: Indices
    """``[states]``: the number that each state has in the runs."""
    gap_cost: Indices
    """``[states + 1]``: as in ``Automaton``."""
    reads: Indices
    """``[runs]``, like the rest."""
    first: Indices
    stop: Indices
    move: Indices


def inherited_runs(parent: Indices, source: Indices, reads: Indices, replaced: Indices, num_classes: int) -> Inherited:
    """Turn moves into runs. The arguments are as in ``SparseMachine``, and state 0 is the parent of any that has none.

    The states are numbered depth first in the tree of their parents. A move holds for its state's whole subtree, unless
    a descendant has its own. So a run of the move begins where that subtree starts, and a run of the move that it
    replaced begins where the subtree stops.
    """
    parents, count = parent.clip(min=0).tolist(), len(parent)
    sizes, starts, free = [1] * count, [0] * count, [1] * count
    for state in range(count - 1, 0, -1):
        sizes[parents[state]] += sizes[state]
    for state in range(1, count):
        starts[state], free[state] = free[parents[state]], free[parents[state]] + 1
        free[parents[state]] += sizes[state]
    start, depth = np.array(starts, np.int64), depths(np.array(parents, np.int64))
    stop = start + np.array(sizes, np.int64)

    # Where several runs would begin at one key, the last of this order holds: first those after a subtree, from the
    # innermost outwards; then move 0, at the start of each class; and then a state's own move.
    own, offset = np.arange(1, len(source), dtype=np.int64), reads * count
    defaults = np.arange(num_classes + 1, dtype=np.int64) * count
    keys = np.concatenate([(offset + stop[source])[:0:-1], defaults, (offset + start[source])[1:]])
    moves = np.concatenate([replaced[:0:-1], np.zeros_like(defaults), own])
    order = np.argsort(keys, kind="stable")
    order = order[np.append(np.diff(keys[order]) != 0, True)]
    read, first = np.divmod(keys[order[:-1]], count)
    gap_cost = np.append(depth[np.argsort(start)], 0)
    return Inherited(start, gap_cost, read, first, keys[order[1:]] - read * count, moves[order[:-1]])
