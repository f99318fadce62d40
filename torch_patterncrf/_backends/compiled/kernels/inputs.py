"""A batch as the kernels read it, and the kernel that prepares it for a job."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...._language import IGNORE_INDEX
from ..machine import (
    EXP_CHUNK,
    LOG_UNIT,
    PANEL,
    Doubles,
    Flags,
    Floats,
    Int32s,
    Int64s,
    Kernel,
    Record,
    Scalars,
    exponentiate,
    owns,
    reads,
    subroutine,
)
from .tables import NEVER, UNIT, Tables


class Inputs(Record):
    """The tensors of one batch, and in the buffers that it owns, what ``prepare_kernel`` derives from them."""

    tables: Tables
    num_rows: int
    time: int
    wide: int
    potentials: Floats = reads("num_rows, time, tables.num_columns if wide else tables.num_labels")
    weight: Floats = reads("tables.num_columns")
    has_mask: int
    mask: Flags = reads("num_rows, time", only_if="has_mask")
    has_tags: int
    tags: Int64s = reads("num_rows, time", only_if="has_tags")

    # The steps.
    positions: Int32s = owns("num_rows, time")
    """The position of each step of each row. Only the first ``lengths[row]`` are set."""
    step_tags: Int32s = owns("num_rows, time", only_if="has_tags")
    """The tag of each of those steps, as it was checked. Another thread could change the caller's tensor later."""
    lengths: Int64s = owns("num_rows")
    """The number of steps of each row."""
    order: Int64s = owns("num_rows")
    """The rows in the order in which groups take them. ``Launch`` sorts it by falling length before a job runs."""
    counters: Int64s = owns("6")
    """The numbers that are named below this class."""

    # The weights.
    entry_scores: Doubles = owns("tables.num_entries")
    """The sum of the weights of the entry's columns: the part of the paper's log phi that all positions share."""
    peaks: Doubles = owns("3")
    """The numbers that are named below this class."""
    as_probabilities: int
    """Whether the weights from here on are ``exp(score - peak)``. Otherwise they are the scores themselves."""
    parts: int
    """2 if these weights are pairs, as on a route with dual or extended numbers that is not wide. Otherwise 1."""
    has_direction: int
    """Whether the pairs are dual numbers, with their derivatives along ``direction``. Otherwise they are extended."""
    direction: Floats = reads("tables.num_columns", only_if="has_direction")
    entry_weights: Scalars = owns(f"parts, round_up(tables.num_entries, {EXP_CHUNK})")
    for_backward: int
    """Whether to copy those weights out for each use in the first pass, which saves it an index for each term."""
    term_weights: Scalars = owns("parts, tables.num_terms", only_if="for_backward")
    transpose: Scalars = owns(
        f"parts, ceil_div(tables.num_sources, {PANEL}), tables.num_targets, {PANEL}", only_if="for_backward"
    )
    for_forward: int
    """Whether to do the same for the second pass."""
    arc_weights: Scalars = owns("parts, tables.num_arcs", only_if="for_forward")
    matrix: Scalars = owns(
        f"parts, ceil_div(tables.num_targets, {PANEL}), tables.num_sources, {PANEL}",
        only_if="for_forward and tables.num_sources",
    )

    requires = ("has_direction < parts <= 1 + as_probabilities", "time < 2**31")


# The items of ``Inputs.counters``. The first two describe the batch; the rest start at 0, for the job's threads.
NUM_STEPS = 0
"""The steps of all rows together, or -1 if a tag is out of range. No job may run then."""
LONGEST = 1
"""The steps of the longest row."""
THREADS_STARTED, GROUPS_TAKEN, ROWS_FAILED = 2, 3, 4
REQUEST = 5
"""What a row that has a helper asks of it: see ``helper.py``."""

# The items of ``Inputs.peaks``.
CLOSING_PEAK, ARC_PEAK = 0, 1
"""What was taken off the scores of the closing entries and of the arcs' entries, so that none of them exceeds 0. It is
0 in extended numbers and in the max semiring, which have the range for any score."""
LARGEST_WEIGHT = 2
"""The largest item of ``weight``, or ``+inf`` if one is NaN."""


@subroutine
def _find_steps(inputs: Inputs) -> None:
    """List the positions that are kept and not tagged -100, with their tags. Stop at a tag that is out of range.

    Bounds:
        ``length`` grows by at most one for each position, so it is below ``time`` wherever it is an index.
    """
    total = longest = 0
    for row in range(inputs.num_rows):
        length = 0
        for position in range(inputs.time):
            if inputs.has_mask and not inputs.mask[row][position]:
                continue
            if inputs.has_tags:
                tag = inputs.tags[row][position]
                if tag == IGNORE_INDEX:
                    continue
                if not 0 <= tag < inputs.tables.num_labels:
                    inputs.counters[NUM_STEPS] = -1
                    return
                inputs.step_tags[row][length] = tag
            inputs.positions[row][length] = position
            length += 1
        inputs.lengths[row], inputs.order[row] = length, row
        total, longest = total + length, length if length > longest else longest
    inputs.counters[NUM_STEPS], inputs.counters[LONGEST] = total, longest


@subroutine
def _look_up(weights: Scalars, by_entry: Scalars, entries: Int32s, count: int) -> None:
    """``weights[i] = by_entry[entries[i]]`` for ``i < count``."""
    for index in range(count):
        weights[index] = by_entry[entries[index]]


@subroutine
def _split_off_exponents(inputs: Inputs) -> None:
    """Move a multiple of ``LOG_UNIT`` from each entry's score to its second part, as ``ExtendedEmitter.exp`` does."""
    scores, exponents = inputs.entry_weights[0], inputs.entry_weights[1]
    for entry in range(inputs.tables.num_used_entries):
        exponents[entry] = exponent = np.rint(scores[entry] / LOG_UNIT)
        rest = scores[entry] - exponent * LOG_UNIT
        if exponent > -math.inf:  # Of a huge score, the rest is nothing but rounding error, and may be of any size.
            scores[entry] = rest if -1 < rest < 1 else 0.0


@subroutine
def _differentiate(inputs: Inputs) -> None:
    """Set the second part of each entry's weight to the weight times the sum of ``direction`` over its columns."""
    tables, weights, slopes = inputs.tables, inputs.entry_weights[0], inputs.entry_weights[1]
    slopes[UNIT] = slopes[NEVER] = 0.0
    for index in range(tables.num_sets):
        column = tables.set_column[index]
        own = inputs.direction[column] if column < tables.num_columns else 0.0
        slopes[tables.set_entry[index]] = slopes[tables.set_parent_entry[index]] + own
    for entry in range(tables.num_used_entries):
        slopes[entry] = slopes[entry] * weights[entry] if weights[entry] else 0.0


@partial(Kernel, Inputs)
def prepare_kernel(inputs: Inputs) -> None:
    """Find the steps, and turn the patterns' weights into those of the entries, terms and arcs. It runs on one thread.

        entry_scores[entry of a set] = entry_scores[entry of its parent] + weight[its column]

    Bounds:
        Every index is a loop's counter or comes from a table. ``set_column`` is compared with ``num_columns`` before it
        indexes ``weight``. Each copy of the weights is declared with the shape of the table that lists its entries.
        A second part is touched only if ``parts`` is 2, which ``has_direction`` requires.
    """
    _find_steps(inputs)
    for counter in range(THREADS_STARTED, REQUEST + 1):
        inputs.counters[counter] = 0

    tables, scores = inputs.tables, inputs.entry_scores
    scores[UNIT], scores[NEVER] = 0.0, -math.inf
    largest = closing_peak = arc_peak = -math.inf
    for index in range(tables.num_sets):
        entry, column = tables.set_entry[index], tables.set_column[index]
        weight = np.float64(inputs.weight[column]) if column < tables.num_columns else 0.0
        if not weight < math.inf:
            # NaN or +inf spoils only the rows that can read it, which the first pass finds. It must not reach others.
            weight, largest = 0.0, math.inf
        elif weight > largest:
            largest = weight
        scores[entry] = score = scores[tables.set_parent_entry[index]] + weight
        if score > arc_peak and tables.first_arc_entry <= entry < tables.num_used_entries:
            arc_peak = score
        elif entry < tables.first_arc_entry and score > closing_peak:
            closing_peak = score
    # A huge peak that no labelling reads rounds the other scores away. The last tier must not do that.
    extended = inputs.parts == 2 and not inputs.has_direction
    is_scaled = inputs.as_probabilities and not extended
    closing_peak = closing_peak if is_scaled and closing_peak > -math.inf else 0.0
    arc_peak = arc_peak if is_scaled and arc_peak > -math.inf else 0.0
    inputs.peaks[CLOSING_PEAK], inputs.peaks[ARC_PEAK], inputs.peaks[LARGEST_WEIGHT] = closing_peak, arc_peak, largest

    weights = inputs.entry_weights[0]
    for entry in range(tables.num_entries):
        score = scores[entry] - (closing_peak if entry < tables.first_arc_entry else arc_peak)
        weights[entry] = score if entry < tables.num_used_entries else -math.inf
    weights[UNIT] = 0.0
    if extended:
        _split_off_exponents(inputs)
    if inputs.as_probabilities:
        exponentiate(inputs, weights, tables.num_used_entries)
    if inputs.has_direction:
        _differentiate(inputs)

    for part in range(inputs.parts):
        weights = inputs.entry_weights[part]
        if inputs.for_backward:
            _look_up(inputs.term_weights[part], weights, tables.term_entry, tables.num_terms)
            _look_up(inputs.transpose[part].flat, weights, tables.transpose_entries.flat, tables.transpose_entries.size)
        if inputs.for_forward:
            _look_up(inputs.arc_weights[part], weights, tables.arc_entry, tables.num_arcs)
            _look_up(inputs.matrix[part].flat, weights, tables.matrix_entries.flat, tables.matrix_entries.size)
