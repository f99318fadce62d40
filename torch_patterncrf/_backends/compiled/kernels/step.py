"""What both passes need at a step: where it is in each row, its potentials, and the weights of its arcs.

On most routes a weight is one number that all lanes and steps share, and ``prepare_kernel`` has laid it out. On a wide
route it is a vector, which :func:`weigh` computes.
"""

from __future__ import annotations

import math
from typing import Any

from ..machine import (
    BUNDLE,
    Bundle,
    Int32s,
    Lanes,
    Scalars,
    Vectors,
    constant,
    from_score,
    full,
    gather,
    inline,
    maximum,
    members,
    one,
    pair,
    plus,
    prefetch,
    read_columns,
    select,
    shared_bundle,
    subroutine,
    when,
    zero,
)
from .jobs import Job, Work, steps_left
from .tables import NEVER, UNIT

_LOOK_AHEAD = 64
"""In the time of so many terms or arcs, a vector can come from main memory."""


@inline
def _shared_weight(job: Job, shared: Scalars, index: int) -> Lanes:
    """An item of one of the ``[parts, items]`` buffers of weights in ``Inputs``, in every lane."""
    return pair(job, shared[0][index], shared[1 if job.route.paired else 0][index])


@inline
def entry_weight(job: Job, work: Work, entry: int) -> Lanes:
    """The weight of an entry: the paper's phi, without the label's own potential."""
    return work.weights[entry] if job.route.wide else _shared_weight(job, job.inputs.entry_weights, entry)


@inline
def one_weight(job: Job, work: Work, index: int, entries: Int32s, shared: Scalars) -> Lanes:
    """The weight of a term or an arc, given the table of their entries and their copy in ``Inputs``.

    Bounds:
        Unless the route is wide, ``Job`` requires the terms' copy. It requires the arcs' too, except of a walk.
    """
    return work.weights[entries[index]] if job.route.wide else _shared_weight(job, shared, index)


@inline
def bundle_weights(job: Job, work: Work, start: int, entries: Int32s, shared: Scalars) -> Bundle:
    """The same for four terms or arcs."""
    if job.route.wide:
        return gather(work.weights, start, entries)
    return shared_bundle(job, shared[0], shared[1 if job.route.paired else 0], start)


@inline
def total_of(bundle: Bundle) -> Lanes:
    """The semiring's sum of the four members."""
    a, b, c, d = members(bundle)
    return plus(plus(a, b), plus(c, d))


@when(lambda route: route.width > 1, inlined=True)
def fetch_ahead(job: Job, vectors: Vectors, start: int, indices: Int32s, count: int) -> None:
    """In a large circuit, ask the processor for the four vectors that ``indices`` names a while after ``start``.

    Bounds:
        ``indices`` has ``count`` items, and is read only below that.
    """
    if job.tables.is_large and start + _LOOK_AHEAD + BUNDLE <= count:
        for member in range(BUNDLE):
            prefetch(vectors + indices[start + _LOOK_AHEAD + member], 1)


@when(lambda route: route.dual)
def _read_direction(job: Any, work: Work) -> None:
    """Give the potentials of a ``CurvatureJob`` their derivatives. ``direction`` has the potentials' shape."""
    read_columns(job, work.columns, job.direction.by_cell, work.cells, 1)


@subroutine
def locate(job: Job, work: Work, step: int, read: bool) -> bool:
    """Point ``work.cells`` at a step, and return whether it is the last step of any lane.

    Args:
        read: Whether to read the step's potentials into ``work.columns`` as well.

    Bounds:
        The caller keeps ``0 <= step < work.lengths[0]``. A lane that is idle takes the row of lane 0, so ``step`` is
        below the length of ``row``, and its position has been set. The potentials have a column for every pattern
        only on a wide route, and then ``work.columns`` has room for them.
    """
    inputs, closes = job.inputs, False
    for lane in range(job.route.width):
        row = work.rows[lane if step < work.lengths[lane] else 0]
        work.cells[lane] = row * inputs.time + inputs.positions[row][step]
        closes |= work.lengths[lane] == step + 1
    if read:
        read_columns(job, work.columns, inputs.potentials.by_cell, work.cells, 0)
        _read_direction(job, work)
    return closes


@when(lambda route: route.wide)
def weigh(job: Job, work: Work, step: int, closing: bool) -> None:
    """Set ``work.weights`` of the arcs' entries, or of the closing entries, from the potentials in ``work.columns``.

        score[set]          = score[its parent] + the potential of its column, or -inf if that cannot end at this step
        weights[its entry]  = the semiring's element for  score[set] + entry_weights[its entry] - peak

    The potentials of single labels are left out, since they are in the factors. ``peak`` is left in ``work.peak``.
    It is the largest of those sums, or 0 in extended numbers, which have the range for any score. A lane that does not
    use the weights at this step gets zeros.

    Bounds:
        The route is wide, so ``work.weights`` has an item for every entry and ``work.columns`` for every column.
        ``adds_longer`` is false at the roots, so ``column`` is a real one wherever it is an index.
    """
    tables, shared, weights = job.tables, job.inputs.entry_weights[0], work.weights
    remaining = steps_left(work, step)
    if closing:
        remaining = select(remaining > 1.0, 0.0, remaining)
    in_use = remaining > 0.0

    # Until the last loop, the items of ``weights`` are scores. A root's parent is UNIT.
    weights[UNIT] = 0.0
    largest = peak = full(job, -math.inf)
    first_set, stop_set = (tables.num_step_sets, tables.num_sets) if closing else (0, tables.num_step_sets)
    for index in range(first_set, stop_set):
        entry, column = tables.set_entry[index], tables.set_column[index]
        score = weights[tables.set_parent_entry[index]]
        if tables.adds_longer[index]:
            if tables.first_step[column] <= step <= tables.last_step[column]:
                own = work.columns[column]
                largest = maximum(largest, select(own < math.inf, own, math.inf))
                score += own
            else:
                score = full(job, -math.inf)
        weights[entry] = score
        peak = maximum(score + shared[entry], peak)
    work.largest[0] = maximum(work.largest[0], select(in_use, largest, -math.inf))

    peak = full(job, 0.0) if job.route.extended else select(peak > -math.inf, constant(peak), 0.0)
    work.peak[0] = peak = select(in_use, peak, 0.0)
    first, stop = (2, tables.first_arc_entry) if closing else (tables.first_arc_entry, tables.num_plain_entries)
    for entry in range(first, stop):
        weights[entry] = select(in_use, from_score(weights[entry] + shared[entry] - peak), zero(job))
    weights[UNIT], weights[NEVER] = one(job), zero(job)
