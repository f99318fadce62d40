"""Walking the tape forwards: the k best labellings in the max semiring, samples in the others.

A candidate is a labelling of the steps so far and the state that it has reached. The tape says what each move out of
that state is worth in the end. A sample draws its move in proportion. In a ranking, a candidate's *regret* is how far
its best completion falls short of the best labelling: the best move adds none, and any other starts a new candidate.
So the k candidates of least regret are all that is needed, and for k = 1 this is Viterbi's walk.
"""

from __future__ import annotations

import math

import numpy as np

from ..machine import Vectors, inline, subroutine, when
from .backward import tape_row
from .records import Job, Work
from .step import in_panels, locate, weigh


@inline
def _list_moves(job: Job, work: Work, row: Vectors, lane: int, state: int) -> tuple[int, int]:
    """Fill ``terms`` and ``targets`` with the arcs that the state feeds. Returns their number and the first best."""
    tables, block, shared, count, best, peak = job.tables, job.tables.block, job.inputs.shared, 0, 0, -math.inf
    work.pending[0], waiting = tables.state_sum[state], 1
    while waiting:
        waiting -= 1
        index = work.pending[waiting]
        for term in range(tables.sum_start[index], tables.sum_start[index + 1]):
            slot, entry = tables.term_slot[term], tables.term_entry[term]
            source = slot - 2 * tables.row_size - tables.num_inner
            if slot >= tables.num_states and source < 0:
                work.pending[waiting], waiting = source + tables.num_inner, waiting + 1
                continue
            for move in range(1 if source < 0 else block.num_targets):
                if source >= 0:
                    slot, entry = block.targets[move], tables.matrix + in_panels(block, source, move)
                weight = np.float64(work.weights[entry, lane] if job.route.wide else shared[entry])
                work.terms[count] = value = weight * row[slot, lane] if job.route.scaled else weight + row[slot, lane]
                work.targets[count] = slot
                best, peak, count = count if value > peak else best, value if value > peak else peak, count + 1
    return count, best


@when(lambda route: not route.maximal)
def _draw(job: Job, work: Work, row: int, count: int, best: int) -> None:
    """Put a move that is drawn in proportion in the place of the best."""
    total, peak = 0.0, work.terms[best]
    for index in range(count):
        total += work.terms[index] if job.route.scaled else math.exp(work.terms[index] - peak)
        work.terms[index] = total
    # The row's next number from SplitMix64 (Steele, Lea and Flood, 2014).
    bits = job.paths.seeds[row] = job.paths.seeds[row] + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    mark = total * np.float64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
    for index in range(count):
        if mark < work.terms[index]:
            work.targets[best] = work.targets[index]
            break


@when(lambda route: route.maximal)
def _branch(job: Job, work: Work, row: int, cell: int, parent: int, count: int, best: int) -> None:
    """Start a candidate for each other move that is among the k best, in the place of the worst if there are k."""
    paths, first, cells = job.paths, row * job.paths.count, job.inputs.num_rows * job.inputs.time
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


@subroutine
def run_walk(job: Job, work: Work, used: int) -> None:
    """Write the labels of the group's rows whose values are finite."""
    paths, cells = job.paths, job.inputs.num_rows * job.inputs.time
    for lane in range(used):
        row = work.rows[lane]
        paths.found[row] = (1 if job.route.maximal else paths.count) if job.value[row] > -math.inf else 0
        for place in range(paths.found[row]):
            index = row * paths.count + place
            paths.states[index], paths.places[index], paths.regrets[index] = 0, place, 0.0
    for step in range(work.ends[0]):
        onward = tape_row(job, work, step)
        locate(job, work, step, job.route.wide)
        weigh(job, work, step, False)
        for lane in range(used):
            row, cell = work.rows[lane], work.cells[lane]
            index = row * paths.count
            while step < work.ends[lane] and index < row * paths.count + paths.found[row]:
                if paths.states[index] < 0:
                    paths.states[index] = ~paths.states[index]
                else:
                    count, best = _list_moves(job, work, onward, lane, paths.states[index])
                    if paths.count > 1:
                        _branch(job, work, row, cell, index, count, best)
                    _draw(job, work, row, count, best)
                    paths.states[index] = state = work.targets[best] if count else 0
                    paths.labels[paths.places[index] * cells + cell] = job.tables.state_label[state]
                index += 1
