"""The work before and after a job, on one thread: from the weights to the entries, and their gradient back."""

from __future__ import annotations

import math

from ...._language import IGNORE_INDEX
from ..machine import Kernel, from_score, subroutine
from .records import FAILURES, GROUPS, KEPT, LONGEST, NEVER, THREADS, UNIT, Inputs, Tally
from .step import in_panels


@subroutine
def _index_rows(inputs: Inputs) -> None:
    total = longest = 0
    for row in range(inputs.num_rows):
        start, length = row * inputs.time, 0
        for position in range(inputs.time):
            if inputs.has_mask and not inputs.mask[start + position]:
                continue
            if inputs.has_tags and not 0 <= inputs.tags[start + position] < inputs.tables.num_labels:
                if inputs.tags[start + position] == IGNORE_INDEX:
                    continue
                inputs.summary[KEPT] = -1
                return
            inputs.positions[start + length] = position
            length += 1
        inputs.lengths[row], inputs.order[row] = length, row
        total, longest = total + length, length if length > longest else longest
    inputs.summary[KEPT], inputs.summary[LONGEST] = total, longest
    inputs.summary[THREADS] = inputs.summary[GROUPS] = inputs.summary[FAILURES] = 0


@Kernel
def prepare_kernel(inputs: Inputs) -> None:
    """Find the kept positions, and sum the weights into the entries."""
    _index_rows(inputs)
    tables, totals, largest = inputs.tables, inputs.totals, -math.inf
    totals[UNIT], totals[NEVER] = 0.0, -math.inf
    for index in range(tables.num_entries - 2):
        entry, parent, column = tables.tree[3 * index], tables.tree[3 * index + 1], tables.tree[3 * index + 2]
        weight = inputs.weight[column] if column < tables.num_columns else 0.0
        if not weight < math.inf:  # It is dealt with row by row, as only some rows may read it.
            weight, largest = 0.0, math.inf
        totals[entry], largest = totals[parent] + weight, weight if weight > largest else largest
        inputs.shared[entry] = -math.inf
    totals[tables.num_entries + 2] = largest

    inputs.shared[UNIT], inputs.shared[NEVER] = 0.0, -math.inf
    for arcs in range(2):
        start, stop = (tables.first_arc_entry, tables.num_used) if arcs else (2, tables.first_arc_entry)
        peak = -math.inf
        for entry in range(start, stop if inputs.exponentiate else start):
            peak = totals[entry] if totals[entry] > peak else peak
        totals[tables.num_entries + arcs] = peak = peak if peak > -math.inf else 0.0
        for entry in range(start, stop):
            inputs.shared[entry] = totals[entry] - peak
    for index in range(tables.num_used // inputs.route.width + 1 if inputs.exponentiate else 0):
        inputs.shared_vectors[index] = from_score(inputs.shared_vectors[index])
    for place in range(inputs.num_placed):
        inputs.placed[place] = inputs.shared[tables.place_entry[place]]


@Kernel
def count_kernel(tally: Tally) -> None:
    """A column scores whenever an entry that holds it does. Adds to ``counts``."""
    tables, block, totals = tally.tables, tally.tables.block, tally.totals
    for result in range(1 if tally.summed else tally.num_rows):
        for entry in range(tables.num_entries):
            totals[entry] = 0.0
        for row in range(result, tally.num_rows if tally.summed else result + 1):
            factor = tally.factors[row] if tally.weighted else 1.0
            for entry in range(tables.num_flows):
                totals[entry] += factor * tally.flows[row * tables.num_flows + entry]
            for index in range(row * tally.num_gold, (row + 1) * tally.num_gold):
                totals[tally.gold[index]] -= factor
        for source in range(block.num_sources):
            for target in range(block.num_targets):
                place = block.matrix + in_panels(block.num_sources, source, target)
                pair = tally.pairs[(result * block.num_sources + source) * block.num_targets + target]
                totals[tables.place_entry[place]] += pair * tally.placed[place]
        for index in range(tables.num_entries - 3, -1, -1):
            entry, parent, column = tables.tree[3 * index], tables.tree[3 * index + 1], tables.tree[3 * index + 2]
            totals[parent] += totals[entry]
            if column < tables.num_columns:
                tally.counts[result * tables.num_columns + column] += totals[entry]
