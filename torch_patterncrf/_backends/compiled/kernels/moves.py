"""The second pass of the jobs that walk: from a state, the moves that one labelling can make at the next step.

A *move* is an arc that the state feeds, directly or through gates. With the tape's line for the step, its worth is the
sum over all labellings that take it, or the best of them in the max semiring:

    worth(move) = weight(arc) * line[target of the arc]

The terms of the state's sum in the first pass are just those arcs. So the search reads the tables of that pass, and
follows a term that reads an inner sum into that sum's terms.
"""

from __future__ import annotations

import math

import numpy as np

from ..machine import BUNDLE, PANEL, Doubles, Int64s, Vectors, as_score, inline, scratch
from .backward import next_line
from .jobs import Job, Work
from .step import entry_weight, locate, weigh
from .tables import NEVER


class WalkWork(Work):
    """Working memory with room for the moves out of one state."""

    pending: Int64s = scratch("tables.num_labels")
    """A stack of the sums whose terms the search has yet to read."""
    move_worths: Doubles = scratch("tables.num_labels + 1", only_if="route.lists_moves")
    move_targets: Int64s = scratch("tables.num_labels + 1", only_if="route.lists_moves")


Search = tuple[int, int, float]
"""How many moves are listed, on a route that lists them. On others, the target and the worth of the best so far."""


@inline
def _consider(job: Job, work: WalkWork, search: Search, weight: float, onward: float, target: int) -> Search:
    """Add a move to a search. ``onward`` is the tape's value for its target."""
    count, best, peak = search
    if job.route.lists_moves:
        worth = np.float64(weight) * onward if job.route.scaled else np.float64(weight) + onward
        # It is written in any case, which saves a branch. If it is worth nothing, the next move overwrites it.
        work.move_worths[count], work.move_targets[count] = worth, target
        return count + int(worth > (0.0 if job.route.scaled else -math.inf)), best, peak
    value = weight + onward
    return count, target if value > peak else best, value if value > peak else peak


@inline
def _weight_and_value(job: Job, work: Work, onward: Vectors, lane: int, term: int) -> tuple[float, float]:
    """In one lane, the weight of a term and the state that it reads. A walk takes extended numbers as their scores."""
    state = job.tables.term_offset[term]
    if job.route.extended:
        return as_score(entry_weight(job, work, job.tables.term_entry[term]))[lane], as_score(onward[state])[lane]
    weight = work.weights[job.tables.term_entry[term], lane] if job.route.wide else job.inputs.term_weights[0][term]
    return weight, onward[state, lane]


@inline
def search_moves(job: Job, work: WalkWork, onward: Vectors, lane: int, state: int) -> tuple[int, int]:
    """Look at every move out of a state, in one lane of the tape's line ``onward``.

    Returns:
        On a route that lists moves, how many are worth anything; they are in ``move_worths`` and ``move_targets``. On
        any other route, the target of the first best move as the second item.

    Bounds:
        They rest on what ``Circuit`` promises: every gate feeds some arc, and for each label a state feeds at most one
        arc, by one way only.

        - The search also meets holes of the block and filling of the bundles, however many. Those have the weight of
          ``NEVER``, so their worth is the semiring's zero or NaN, and neither is counted. Hence
          ``count <= num_labels``, and the lists have one more item for the write that is not counted.
        - Each sum on the stack leads to at least one arc, and no two lead to the same arc, or the state would feed it
          by two ways. Hence the stack holds at most ``num_labels`` sums.
        - ``Tables`` requires that no ``term_offset`` lies from ``num_states`` to ``2 * num_states``. So each is a
          state, or else a spilled value: below ``num_inner`` the index of an inner sum, and from there on one of the
          block's sources. ``inputs.transpose`` has a weight for every source and target. A wide route has neither a
          block nor that buffer, and one in extended numbers has no block.
    """
    tables, inputs = job.tables, job.inputs
    search = 0, 0, inputs.entry_weights[0][NEVER]  # Where the last item is used, it is -inf in the route's precision.
    work.pending[0], num_pending = tables.state_sum[state], 1
    while num_pending:
        num_pending -= 1
        bundle, within = divmod(work.pending[num_pending], BUNDLE)
        term, stop = tables.term_start[bundle] + within, tables.term_start[bundle + 1]
        while term < stop:
            offset = tables.term_offset[term]
            spilled = offset - 2 * tables.num_states
            if spilled < 0:
                weight, value = _weight_and_value(job, work, onward, lane, term)
                search = _consider(job, work, search, weight, value, offset)
            elif spilled < tables.num_inner:
                work.pending[num_pending] = spilled
                num_pending += 1
            else:
                panel, source = divmod(spilled - tables.num_inner, PANEL)
                for index in range(tables.num_targets):
                    weight, target = inputs.transpose[0][panel][index][source], tables.block_targets[index]
                    search = _consider(job, work, search, weight, onward[target, lane], target)
            term += BUNDLE
    return search[0], search[1]


@inline
def enter_walk_step(job: Job, work: Work, step: int, line: int) -> int:
    """Get the tape and the arcs' weights ready for a step, and return its line. See ``next_line`` for ``line``."""
    line = next_line(job, work, step, line)
    if job.route.wide:
        locate(job, work, step, True)
        weigh(job, work, step, False)
    return line


@inline
def best_move(work: WalkWork, count: int) -> int:
    """The index of the first of the listed moves that is worth the most."""
    best = 0
    for move in range(1, count):
        best = move if work.move_worths[move] > work.move_worths[best] else best
    return best
