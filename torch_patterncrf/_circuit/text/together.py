"""Two automata over characters side by side. The cost follows their runs, and not states times characters."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..automaton import DEAD
from ..rules import ITEMS_PER_WORK, Budget, number
from ..trie import Indices, ascending
from .characters import Characters
from .contexts import check_states
from .runs import Lookup, Runs, check_runs, joined_runs
from .tallies import Tallies

_AT_ONCE = 2**22
"""The most pairs times classes that one search may have to look at."""


class _Side:
    """One of the two automata, with its own class for each class of the product."""

    def __init__(self, automaton: Characters, classes: Indices) -> None:
        self.lookup, self.classes = Lookup(automaton.runs, len(automaton.closing)), classes


def _blocks(sides: list[_Side], states: Indices, budget: Budget) -> Iterator[tuple[Indices, ...]]:
    """Cut a list of pairs, given as ``[2, pairs]`` states, into blocks in which a class takes one run on each side.

    The list is halved again and again. A part is a block once its least and its greatest state take the same run.

    Yields:
        For some blocks in which neither side is dead: the class, the first pair, the stop, and each side's run.
    """
    levels, count, num_classes = [(states, states)], states.shape[1], len(sides[0].classes)
    while (size := levels[-1][0].shape[1]) > 1:
        halves, (least, greatest) = np.arange(0, size, 2, dtype=np.int64), levels[-1]
        levels.append((np.minimum.reduceat(least, halves, 1), np.maximum.reduceat(greatest, halves, 1)))
    for lowest in range(0, num_classes, step := max(1, _AT_ONCE // count)):
        read: Indices = np.arange(lowest, min(lowest + step, num_classes), dtype=np.int64)
        part: Indices = np.zeros_like(read)
        for height, (least, greatest) in reversed(list(enumerate(levels))):
            budget.spend(30 + len(read) // ITEMS_PER_WORK)
            found = [side.lookup.find(side.classes[read], own[part]) for side, own in zip(sides, least, strict=True)]
            runs, is_whole = (
                np.stack([run for run, _ in found]),
                np.stack([stop for _, stop in found]) > greatest[:, part],
            )
            is_live, is_block = ~(is_whole & (runs == 0)).any(0), is_whole.all(0)
            done, first = is_live & is_block, part << height
            yield read[done], first[done], np.minimum(first[done] + (1 << height), count), *runs[:, done]
            read, part = (
                read[is_live & ~is_block].repeat(2),
                (2 * part[is_live & ~is_block, None] + np.arange(2, dtype=np.int64)).ravel(),
            )
            exists = part << height < 2 * count
            read, part = read[exists], part[exists]


def together(first: Characters, second: Characters, tallies: Tallies, budget: Budget) -> Characters:
    """The automaton that allows what both allow and scores what both score. At most one of them may have patterns.

    Its states are the pairs that some allowed text passes through, and the start. They are sorted by the state of the
    smaller automaton first, so that the runs of the larger stay runs.
    """
    outer, inner = sorted((first, second), key=lambda automaton: len(automaton.closing))
    both = [(outer.classes[char], inner.classes[char]) for char in outer.classes]
    classes, firsts = number(both)
    outside, inside = sides = list(map(_Side, (outer, inner), np.array(both, np.int64)[firsts].T))
    width, start = len(inner.closing), outer.start * len(inner.closing) + inner.start

    def entered(outer_run: Indices, inner_run: Indices) -> Indices:
        return outside.lookup.target[outer_run] * width + inside.lookup.target[inner_run]

    seen, fresh = {start}, [start]
    while fresh:
        blocks = _blocks(sides, np.array(np.divmod(np.array(fresh, np.int64), width)), budget)
        fresh = [pair for pair in ascending(*(entered(*block[3:]) for block in blocks)).tolist() if pair not in seen]
        seen.update(fresh)
        check_states(len(seen))
    pairs = np.array(sorted(seen), np.int64)
    outer_state, inner_state = states = np.array(np.divmod(pairs, width))

    parts, count = [], 0
    for read, begin, stop, outer_run, inner_run in _blocks(sides, states, budget):
        check_runs((count := count + len(read)) // 2)  # Many blocks merge.
        target = np.searchsorted(pairs, entered(outer_run, inner_run))
        output = outside.lookup.output[outer_run] + inside.lookup.output[inner_run]
        tally = outside.lookup.tally[outer_run] * len(tallies.sets.parent) + inside.lookup.tally[inner_run]
        parts.append(Runs(read, begin, stop, target, output, tally))
    runs = joined_runs(parts).merged()
    runs = runs._replace(tally=tallies.add(*np.divmod(runs.tally, len(tallies.sets.parent))))

    closings = np.stack([outer.closing[outer_state], inner.closing[inner_state]])
    between = np.minimum.reduceat(np.append(inner.gap_cost, 0), inner_state + 1)[:-1]
    product = max(first, second, key=lambda automaton: len(automaton.matches))._replace(
        start=int(np.searchsorted(pairs, start)),
        closing=np.where((closings == DEAD).any(0), DEAD, closings.sum(0)),
        closing_tally=tallies.add(outer.closing_tally[outer_state], inner.closing_tally[inner_state]),
        gap_cost=np.pad(np.where(np.diff(outer_state) == 0, 1 + between, 0), 1),
        runs=runs,
        classes=dict(zip(outer.classes, classes.tolist(), strict=True)),
    )
    return _without_dead_ends(product, budget)


def _without_dead_ends(automaton: Characters, budget: Budget) -> Characters:
    """The automaton without the states from which no text can end, but with its start."""
    useful, waiting = automaton.closing != DEAD, automaton.runs
    while not useful.all() and (taken := useful[waiting.target]).any():
        budget.spend(30 + (len(useful) + len(taken)) // (4 * ITEMS_PER_WORK))
        opened, closed = (np.bincount(bound[taken], minlength=len(useful) + 1) for bound in waiting[1:3])
        useful, waiting = useful | (np.cumsum(opened - closed)[:-1] > 0), waiting.take(~taken)
    runs = automaton.runs.take(useful[automaton.runs.target])
    useful[automaton.start] = True
    runs, renumbered = runs.among(useful)
    return automaton._replace(
        start=int(renumbered[automaton.start]),
        closing=automaton.closing[useful],
        closing_tally=automaton.closing_tally[useful],
        gap_cost=automaton.gap_cost[np.append(useful, True)],
        runs=runs,
    )
