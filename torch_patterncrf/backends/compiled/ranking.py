"""The k best labellings, from Viterbi's tape.

Going backwards, a candidate is a labelling of the later steps and the slot that it has reached. Its *regret* is how
far its best completion falls short of the best labelling, which the tape gives exactly. Taking the largest term of a
sum adds no regret; taking another one starts a new candidate. So the k candidates of least regret are all that is
needed. They stay distinct because a labelling takes exactly one path through the circuit.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from .machine import inline, subroutine
from .records import Inputs, Plan, Scratch, Tables
from .walk import largest, restore_step, term


class Ranking(NamedTuple):
    """Each row's candidates by increasing regret, in flat ``[batch, k]`` arrays."""

    k: int
    time: int
    labels: Any
    """``[batch * k * time]``."""
    found: Any
    """By row: its number of candidates, which starts at 1 if it has a labelling and otherwise stays 0."""
    regrets: Any
    slots: Any
    """``~state`` for a candidate that has yet to take an arc at this step."""
    paths: Any
    """Which of the row's k rows of ``labels`` it writes. The first ``found`` are in use."""


@subroutine
def _offer(ranking: Ranking, row: int, parent: int, regret: float, slot: int) -> None:
    """Branch off a candidate, in place of the worst if the row has k. The new one comes after its parent."""
    first, count = row * ranking.k, ranking.found[row]
    if count < ranking.k:
        place, path, ranking.found[row] = first + count, count, count + 1
    else:
        place, path = first + count - 1, ranking.paths[first + count - 1]
    source, target = (first + ranking.paths[parent]) * ranking.time, (first + path) * ranking.time
    for position in range(ranking.time):
        ranking.labels[target + position] = ranking.labels[source + position]
    while ranking.regrets[place - 1] > regret:
        ranking.regrets[place] = ranking.regrets[place - 1]
        ranking.slots[place] = ranking.slots[place - 1]
        ranking.paths[place] = ranking.paths[place - 1]
        place -= 1
    ranking.regrets[place], ranking.slots[place], ranking.paths[place] = regret, slot, path


@inline
def _consider(ranking: Ranking, row: int, parent: int, shortfall: float, slot: int) -> None:
    regret = ranking.regrets[parent] + shortfall
    if regret < (ranking.regrets[(row + 1) * ranking.k - 1] if ranking.found[row] == ranking.k else math.inf):
        _offer(ranking, row, parent, regret, slot)


@inline
def _end(ring: Any, tables: Tables, scratch: Scratch, ranking: Ranking, messages: Any, lane: int, row: int) -> None:
    """Make candidates of the states in which the row can end."""
    terms, first = scratch.totals, row * ranking.k
    for state in range(tables.num_states):
        terms[state] = term(ring, scratch, tables.state_closer[state], lane, messages[state, lane])
    best = largest(terms, tables.num_states)
    ranking.regrets[first], ranking.slots[first], ranking.paths[first] = 0.0, ~best, 0
    for state in range(tables.num_states):
        if state != best:
            _consider(ranking, row, first, terms[best] - terms[state], ~state)


@inline
def _take_arc(ring: Any, tables: Tables, scratch: Scratch, ranking: Ranking, lane: int, row: int, place: int) -> Any:
    """Write the candidate's label, and return the slot that the best arc into its state comes from."""
    terms, state = scratch.totals, ~ranking.slots[place]
    position = scratch.cells[lane] - row * ranking.time
    ranking.labels[(row * ranking.k + ranking.paths[place]) * ranking.time + position] = tables.state_label[state]
    start, stop = tables.arc_start[state], tables.arc_start[state + 1]
    for arc in range(start, stop):
        terms[arc - start] = term(ring, scratch, arc, lane, scratch.values[tables.arc_source[arc], lane])
    best = start + largest(terms, stop - start)
    for arc in range(start, stop):
        if arc != best:
            _consider(ranking, row, place, terms[best - start] - terms[arc - start], tables.arc_source[arc])
    return tables.arc_source[best]


@inline
def _descend(tables: Tables, values: Any, ranking: Ranking, lane: int, row: int, place: int, slot: int) -> int:
    """Follow the larger input of each gate down to a state."""
    while slot >= tables.num_states:
        inputs = 2 * (slot - tables.num_states)
        slot, other = tables.gates[inputs], tables.gates[inputs + 1]
        if values[other, lane] > values[slot, lane]:
            slot, other = other, slot
        _consider(ranking, row, place, float(values[slot, lane]) - float(values[other, lane]), other)
    return slot


@subroutine
def run_ranking(
    ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, first: int, ranking: Ranking
) -> None:
    """Write the labels of the group's rows that have a candidate."""
    for step in range(scratch.ends[0] - 1, -1, -1):
        after = restore_step(ring, tables, inputs, plan, scratch, first, step)
        for lane in range(len(ring.lanes)):
            if step >= scratch.ends[lane]:
                break
            row = plan.rows[first + lane]
            if step == scratch.ends[lane] - 1 and ranking.found[row]:
                _end(ring, tables, scratch, ranking, after, lane, row)
            place = row * ranking.k
            while place < row * ranking.k + ranking.found[row]:
                slot = ranking.slots[place]
                if slot < 0:
                    slot = _take_arc(ring, tables, scratch, ranking, lane, row, place)
                ranking.slots[place] = ~_descend(tables, scratch.values, ranking, lane, row, place, slot)
                place += 1
