"""The score of gold tags and its gradient, one row at a time."""

from __future__ import annotations

import math

from ..machine import subroutine
from .records import UNIT, Job


@subroutine
def follow_gold(job: Job, row: int) -> float:
    """The score, or NaN if the automaton refuses the tags. Takes their columns off any marginals."""
    inputs, tables, reader, sums = job.inputs, job.tables, job.tables.reader, job.sums
    start, length, state, score = row * inputs.time, inputs.lengths[row], reader.start, 0.0
    listed, steps = sums.listed, length + 1 if length else 0
    for step in range(steps, inputs.time + 1 if listed else 0):
        sums.gold[start + row + step] = UNIT
    for step in range(steps):
        cell = start + inputs.positions[start + (step if step < length else length - 1)]
        label = inputs.tags[cell]
        if step < length:
            run, count = reader.label_start[label], reader.label_start[label + 1] - reader.label_start[label]
            if count == reader.num_states:
                run, count = run + state, 1
            while count > 1:
                half = count >> 1
                run, count = run + half * (reader.run_first[run + half] <= state), count - half
            place, state = reader.run_set[run], reader.run_target[run]
        else:
            place = reader.closing[state]
        if place < 0:
            return math.nan

        score += inputs.totals[tables.tree[3 * place]]
        if listed:
            sums.gold[start + row + step] = tables.tree[3 * place]
        if job.route.wide:
            while reader.set_parent[place] >= 0:
                index, place = cell * inputs.num_columns + tables.tree[3 * place + 2], reader.set_parent[place]
                score += inputs.potentials[index]
                if sums.num_columns:
                    sums.by_cell[index] -= 1
        elif step < length:
            score += inputs.potentials[cell * inputs.num_columns + label]
            if sums.num_columns:
                sums.by_cell[cell * inputs.num_columns + label] -= 1
    return score
