"""Walking the tape forwards: the k best labellings in the max semiring, samples in the others.

A candidate is a labelling of the steps so far and the state that it has reached. The tape says what each move out of
that state is worth in the end. A sample draws its move in proportion. In a ranking, a candidate's *regret* is how far
its best completion falls short of the best labelling: the best move adds none, and any other starts a new candidate.
So the k candidates of least regret are all that is needed, and for k = 1 this is Viterbi's walk.
"""

from __future__ import annotations

import math

import numpy as np

from ..machine import PANEL, Vectors, inline, subroutine, when
from .backward import enter_segment
from .records import BUNDLE, NEVER, Job, Work
from .step import in_panels, locate, weigh


@inline
def _list_moves(job: Job, work: Work, row: Vectors, lane: int, state: int) -> tuple[int, int]:
    """The number of arcs that the state feeds, and the target of the first best. A listing route keeps them all."""
    tables, block, weights = job.tables, job.tables.block, job.inputs.placed
    count, best, peak, waiting, index = 0, 0, job.inputs.shared[NEVER], 0, tables.state_sum[state]
    while waiting >= 0:
        term, stop = tables.term_start[index // BUNDLE] + index % BUNDLE, tables.term_start[index // BUNDLE + 1]
        while term < stop:
            slot, place, term = tables.term_slot[term], term, term + BUNDLE
            source, moves = slot - 2 * tables.row_size - tables.num_inner, 1 if slot else 0
            if source >= 0:
                place, moves = block.transpose + in_panels(block.num_targets, 0, source), block.num_targets
            elif slot >= tables.num_states:
                work.pending[waiting], waiting, moves = source + tables.num_inner, waiting + 1, 0
            move = 0
            while move < moves:
                slot = slot if source < 0 else block.targets[move]
                weight = work.weights[tables.place_entry[place], lane] if job.route.wide else weights[place]
                if job.route.listing:
                    exact = np.float64(weight)
                    work.terms[count + move] = exact * row[slot, lane] if job.route.scaled else exact + row[slot, lane]
                    work.targets[count + move] = slot
                else:
                    value = weight + row[slot, lane]
                    best, peak = slot if value > peak else best, value if value > peak else peak
                move, place = move + 1, place + PANEL
            count += moves
        waiting -= 1
        index = work.pending[waiting if waiting > 0 else 0]
    return count, best


@inline
def _best(work: Work, count: int) -> int:
    best = 0
    for move in range(1, count):
        best = move if work.terms[move] > work.terms[best] else best
    return best


@when(lambda route: not route.maximal)
def _draw(job: Job, work: Work, row: int, count: int) -> None:
    """Put a move that is drawn in proportion first."""
    total, best = 0.0, 0 if job.route.scaled else _best(work, count)
    peak = work.terms[best]
    for move in range(count):
        best = move if work.terms[move] > 0 and job.route.scaled else best
        total += work.terms[move] if job.route.scaled else math.exp(work.terms[move] - peak)
        work.terms[move] = total
    # The row's next number from SplitMix64 (Steele, Lea and Flood, 2014).
    bits = job.paths.seeds[row] = job.paths.seeds[row] + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    mark, passed = total * np.float64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53, 0
    for move in range(count):
        passed += 1 if work.terms[move] <= mark else 0
    work.targets[0] = work.targets[passed if passed < count else best]


@when(lambda route: route.maximal and route.listing)
def _branch(job: Job, work: Work, row: int, cell: int, parent: int, count: int) -> None:
    """Put the best move first. Each other among the k best starts a candidate, in the place of the worst of k."""
    paths, first, cells = job.paths, row * job.paths.count, job.inputs.num_rows * job.inputs.time
    best = _best(work, count)
    for move in range(count):
        regret, found = paths.regrets[parent] + (work.terms[best] - work.terms[move]), paths.found[row]
        if move == best or not regret < (paths.regrets[first + found - 1] if found == paths.count else math.inf):
            continue
        if found < paths.count:
            index, place, paths.found[row] = first + found, found, found + 1
        else:
            index, place = first + found - 1, paths.places[first + found - 1]
        for earlier in range(row * job.inputs.time, cell):
            paths.labels[place * cells + earlier] = paths.labels[paths.places[parent] * cells + earlier]
        paths.labels[place * cells + cell] = job.tables.state_label[work.targets[move]]
        while paths.regrets[index - 1] > regret:
            paths.regrets[index], paths.states[index] = paths.regrets[index - 1], paths.states[index - 1]
            paths.places[index], index = paths.places[index - 1], index - 1
        paths.regrets[index], paths.states[index], paths.places[index] = regret, ~work.targets[move], place
    work.targets[0] = work.targets[best]


@subroutine
def run_walk(job: Job, work: Work, used: int) -> None:
    """Write the labels of the group's rows whose values are finite."""
    paths, cells, listing, left = job.paths, job.inputs.num_rows * job.inputs.time, job.route.listing, 0
    for lane in range(used):
        row = work.rows[lane]
        paths.found[row] = (1 if job.route.maximal else paths.count) if job.value[row] > -math.inf else 0
        for place in range(paths.found[row]):
            index = row * paths.count + place
            paths.states[index], paths.places[index], paths.regrets[index] = 0, place, 0.0
    for step in range(work.ends[0]):
        left = left - 1 if left > 1 else enter_segment(job, work, step)
        onward = work.tape + (job.num_checkpoints + left) * job.tables.row_size
        locate(job, work, step, job.route.wide)
        weigh(job, work, step, False)
        for lane in range(used):
            row, cell = work.rows[lane], work.cells[lane]
            index = first = row * paths.count if listing else row
            while step < work.ends[lane] and index < first + paths.found[row]:
                if listing and paths.states[index] < 0:
                    paths.states[index] = ~paths.states[index]
                else:
                    count, state = _list_moves(job, work, onward, lane, paths.states[index])
                    if listing and count:
                        _branch(job, work, row, cell, index, count)
                        _draw(job, work, row, count)
                        state = work.targets[0]
                    paths.states[index] = state
                    paths.labels[paths.places[index] * cells + cell if listing else cell] = job.tables.state_label[
                        state
                    ]
                index += 1
