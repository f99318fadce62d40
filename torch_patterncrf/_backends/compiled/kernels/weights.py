"""The work before and after a job, on one thread: from the weights to the entries, and their gradient back."""

from __future__ import annotations

import math

import numpy as np

from ...._language import IGNORE_INDEX
from ..machine import PANEL, Kernel, from_scores, subroutine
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
    tables, totals, shared = inputs.tables, inputs.totals, inputs.shared
    totals[UNIT], totals[NEVER] = 0.0, -math.inf
    largest = closers = arcs = -math.inf
    for index in range(tables.num_entries - 2):
        entry, parent, column = tables.tree[3 * index], tables.tree[3 * index + 1], tables.tree[3 * index + 2]
        weight = np.float64(inputs.weight[column]) if column < tables.num_columns else 0.0
        if not weight <= largest:
            # A weight of NaN or +inf is dealt with row by row, as only some rows may read it.
            weight, largest = (weight, weight) if weight < math.inf else (0.0, math.inf)
        totals[entry] = total = totals[parent] + (weight if weight < math.inf else 0.0)
        if total > arcs and tables.first_arc_entry <= entry < tables.num_used:
            arcs = total
        elif entry < tables.first_arc_entry and total > closers:
            closers = total
    closers = closers if inputs.exponentiate and closers > -math.inf else 0.0
    arcs = arcs if inputs.exponentiate and arcs > -math.inf else 0.0
    totals[tables.num_entries], totals[tables.num_entries + 1], totals[tables.num_entries + 2] = closers, arcs, largest

    for entry in range(tables.num_entries):
        score = totals[entry] - (closers if entry < tables.first_arc_entry else arcs)
        shared[entry] = score if entry < tables.num_used else -math.inf
    shared[UNIT] = 0.0
    from_scores(inputs.shared_vectors, tables.num_used if inputs.exponentiate else 0)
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
            pair, target = (result * block.num_sources + source) * block.num_targets, 0
            while target < block.num_targets:
                place = block.matrix + in_panels(block.num_sources, source, target)
                stop = target + PANEL if target + PANEL < block.num_targets else block.num_targets
                while target < stop:
                    totals[tables.place_entry[place]] += tally.pairs[pair + target] * tally.placed[place]
                    place, target = place + 1, target + 1
        for index in range(tables.num_entries - 3, -1, -1):
            entry, parent, column = tables.tree[3 * index], tables.tree[3 * index + 1], tables.tree[3 * index + 2]
            total = totals[entry]
            totals[parent] += total
            if column < tables.num_columns:
                tally.counts[result * tables.num_columns + column] += total
