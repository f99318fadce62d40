"""The job that sums over the alignments of given tokens, or finds the best, with frames that each emit or wait.

The alignments are the paths through a *lattice*, whose *place* ``n`` stands for having emitted ``n`` tokens. The first
pass goes from a row's start to its end, in float64 logarithms, so it needs no range guard:

    stays(t)[n] = sum(t - 1)[n]     + the score at step t of waiting at place n
    moves(t)[n] = sum(t - 1)[n - 1] + the score at step t of emitting token n
    sum(t)[n]   = log(exp(stays(t)[n]) + exp(moves(t)[n])),  or for the best alignment the larger of the two
    share(t)[n] = exp(moves(t)[n] - sum(t)[n]),              or 1 where that was the larger and 0 elsewhere

The second pass needs only the shares. It carries a flow of 1 back from the last place, and a column's marginal is the
flow through the waits and emissions that read it:

    emitted(t)[n]  = flow(t)[n] * share(t)[n]
    flow(t - 1)[n] = flow(t)[n] - emitted(t)[n] + emitted(t)[n + 1]

Unlike in the other jobs, each row runs alone, and a vector holds consecutive places. So ``buffer[0, n]`` is the float
of place ``n``. A thread takes one row after another.
"""

from __future__ import annotations

import math
from functools import partial

from ...._language import IGNORE_INDEX
from ..machine import (
    Doubles,
    Flags,
    Floats,
    ForAxes,
    Int32s,
    Int64s,
    Kernel,
    Record,
    Several,
    Vectors,
    as_score,
    claim,
    flush_denormals,
    from_score,
    inline,
    inverse,
    makes,
    maximum,
    prefetch_item,
    reads,
    restore_mode,
    scratch,
    select,
    subroutine,
    writes,
)
from .tables import Tables, find_run

_NEGLIGIBLE = 1e-20
"""The second pass drops a smaller flow. What is left lies in a few places around the likely alignments."""
_COLUMNS_PER_PLACE = 400
"""With fewer columns than this for each place of a step, fetching them all in order is faster than picking some."""
_THREADS_STARTED, _ROWS_TAKEN = range(2)


class LatticeWork(Record):
    """One thread's working memory. Its buffers by place are filled up to whole vectors."""

    time: ForAxes[int]
    num_vectors: int
    segment: int
    """The steps between two checkpoints."""
    positions: Int32s = scratch("time")
    """The position of each step of the row."""

    # By place, for waiting there and for the emission that leads there.
    sets: Int32s = scratch("num_vectors * route.width, 2")
    """The set of columns that each scores."""
    labels: Int32s = scratch("num_vectors * route.width")
    """The label of the emission."""
    weights: Doubles = scratch("num_vectors * route.width, 2")
    """The sum of the weights of each set."""
    waits: Doubles = scratch("num_vectors * route.width")
    """The flow that has waited at the place, over the steps so far."""
    flows: Doubles = scratch("num_vectors * route.width")

    stays: Vectors = scratch("num_vectors")
    moves: Vectors = scratch("num_vectors")
    sums: Vectors = scratch("num_vectors")
    shares: Vectors = scratch("segment, num_vectors")
    """Those of one segment."""
    checkpoints: Vectors = scratch("ceil_div(time, segment), num_vectors")
    """The sums before each segment."""


_WAIT, _EMIT = range(2)
"""The two items of a place in ``sets`` and ``weights``."""


class LatticeJob(Record):
    """The automaton in its tables must be a ``waiting_automaton``, whose last label waits."""

    tables: Tables
    num_rows: int
    time: int
    wide: int
    potentials: Floats = reads("num_rows, time, tables.num_columns if wide else tables.num_labels")
    weight: Floats = reads("tables.num_columns")
    has_mask: int
    mask: Flags = reads("num_rows, time", only_if="has_mask")
    num_tokens: int
    tokens: Int64s = reads("num_rows, num_tokens")

    best: int
    """Whether to find the best alignment, and not the sum of all."""
    total: Doubles = makes("num_rows")
    """The logarithm of the sum, or the best score. It means nothing in a row that reads NaN or ``+inf``."""
    frames: Int64s = makes("num_rows, num_tokens", only_if="best")
    """The position that emits each token, in a row whose total is finite. Padding is left out of the numbering."""
    has_gradient: int
    """Whether to subtract the total's gradient from the two buffers below, in the rows where it is finite."""
    marginals: Floats = writes(
        "num_rows, time, tables.num_columns if wide else tables.num_labels", only_if="has_gradient"
    )
    counts: Floats = writes("num_rows, tables.num_columns", only_if="has_gradient")

    counters: Int64s = writes("2")
    """They must be 0."""
    num_threads: int
    work: Several[LatticeWork]

    requires = (
        "len(work) == num_threads and work.count(work[0]) == num_threads and work[0].route == route",
        "work[0].time == time < 2**31 and work[0].segment >= 1",
        "work[0].num_vectors * route.width > min(num_tokens, time)",
    )


@inline
def _sum_over(tables: Tables, scored: int, scores: Floats) -> float:
    """The sum of a set's items of ``[columns]`` scores. The loop stops at the root, so each column is a real one."""
    total = 0.0
    while tables.set_parent[scored] >= 0:
        total, scored = total + scores[tables.set_column[scored]], tables.set_parent[scored]
    return total


@inline
def _take_from(tables: Tables, scored: int, values: Floats, flow: float) -> None:
    """Subtract a flow from a set's items of ``[columns]`` values, with the bounds of :func:`_sum_over`."""
    while tables.set_parent[scored] >= 0:
        values[tables.set_column[scored]] -= flow
        scored = tables.set_parent[scored]


@subroutine
def _read_row(job: LatticeJob, work: LatticeWork, row: int) -> tuple[int, int, int]:
    """Find a row's steps, and follow its tokens through the automaton to fill the buffers by place.

    Returns:
        The number of steps, the last place, and the set that scores at the row's end. That set is -1 if the tokens
        outnumber the steps or break a rule.

    Bounds:
        ``length`` grows by at most one for each position. ``place`` grows by at most one for each token and never
        passes ``length``, and the job requires room for so many places. A token is compared with the labels before it
        is followed, since another thread could have changed it. ``run_target`` is -1 only where ``run_set`` is.
    """
    tables, length = job.tables, 0
    for position in range(job.time):
        if not job.has_mask or job.mask[row][position]:
            work.positions[length], length = position, length + 1
    wait, node, place = tables.num_labels - 1, tables.start_node, 0
    for index in range(job.num_tokens + 1):
        label = job.tokens[row][index - 1] if index else wait
        if label == IGNORE_INDEX:
            continue
        if index:
            if place == length or not 0 <= label < wait or tables.run_set[find_run(tables, node, label)] < 0:
                return length, place, -1
            run, place = find_run(tables, node, label), place + 1
            work.labels[place], work.sets[place][_EMIT], node = label, tables.run_set[run], tables.run_target[run]
            work.weights[place][_EMIT] = _sum_over(tables, tables.run_set[run], job.weight)
        run = find_run(tables, node, wait)
        if tables.run_set[run] < 0:
            return length, place, -1
        work.sets[place][_WAIT], node = tables.run_set[run], tables.run_target[run]
        work.weights[place][_WAIT] = _sum_over(tables, tables.run_set[run], job.weight)
    return length, place, tables.closing_set[node]


@inline
def _score(job: LatticeJob, work: LatticeWork, potentials: Floats, place: int, kind: int) -> float:
    """The score of waiting at a place or of the emission that leads there, given the potentials of a cell."""
    weight: float = work.weights[place][kind]
    if job.wide:
        return weight + _sum_over(job.tables, work.sets[place][kind], potentials)
    own: float = potentials[work.labels[place] if kind == _EMIT else job.tables.num_labels - 1]
    return weight + own


@inline
def _fetch_cell(job: LatticeJob, cell: Floats, places: int) -> None:
    """Ask the processor for a whole wide cell ahead of its step, if that pays for so many places."""
    if job.wide and job.tables.num_columns < _COLUMNS_PER_PLACE * places:
        for column in range(0, job.tables.num_columns, 8 if job.route.double_inputs else 16):
            prefetch_item(cell, column)


@subroutine
def _advance(job: LatticeJob, work: LatticeWork, row: int, start: int, stop: int, low: int, high: int) -> None:
    """Run the first pass from step ``start`` through its segment, but at most up to step ``stop``.

    It computes only the places from which a path can lead to those from ``low`` to ``high`` before step ``stop``. A
    score is read only behind a finite sum, and so only where its patterns fit.

    Bounds:
        The caller gives a multiple of ``segment``, a ``stop`` that is at most the row's length, and a ``high`` that is
        at most its last place. So the vectors up to that of ``last`` exist, and the buffers by place are set up to it.
    """
    width, sums = job.route.width, work.sums
    for step in range(start, stop if stop < start + work.segment else start + work.segment):
        first, last = low - (stop - 1 - step), high if high <= step else step + 1
        first = first if first > 0 else 0
        potentials, shares = job.potentials[row][work.positions[step]], work.shares[step - start]
        if step + 1 < stop:
            _fetch_cell(job, job.potentials[row][work.positions[step + 1]], last - first)
        for vector in range(first // width, last // width + 1):
            work.stays[vector] = work.moves[vector] = -math.inf
        for place in range(first, last + 1):
            if sums[0, place] > -math.inf:
                work.stays[0, place] = sums[0, place] + _score(job, work, potentials, place, _WAIT)
            if place and sums[0, place - 1] > -math.inf:
                work.moves[0, place] = sums[0, place - 1] + _score(job, work, potentials, place, _EMIT)
        for vector in range(first // width, last // width + 1):
            stays, moves = work.stays[vector], work.moves[vector]
            larger, leads = maximum(moves, stays), moves > stays
            # The smaller term over the larger. It is 0 where both are -inf, since the exponential of NaN is.
            ratio = from_score(select(leads, stays, moves) - larger) * (0.0 if job.best else 1.0)
            sums[vector] = larger + as_score(ratio + 1.0)
            shares[vector] = select(leads, 1.0, ratio) * inverse(ratio + 1.0)


@inline
def _report(job: LatticeJob, work: LatticeWork, row: int, position: int, place: int, kind: int, flow: float) -> None:
    """Take the flow of a wait or an emission off the marginals, or note the frame of the best alignment's emission."""
    if job.best and kind == _EMIT:
        job.frames[row][place - 1] = position
    if job.has_gradient and job.wide:
        _take_from(job.tables, work.sets[place][kind], job.marginals[row][position], flow)
    elif job.has_gradient:
        job.marginals[row][position][work.labels[place] if kind == _EMIT else job.tables.num_labels - 1] -= flow


@subroutine
def _flow_back(job: LatticeJob, work: LatticeWork, row: int, length: int, last_place: int) -> None:
    """Run the second pass. The flow is in the places from ``low`` to ``high``.

    The first pass has left the shares of the last segment. Those of the others are computed again, which is quick,
    since it needs only the places that lead to the flow.

    Bounds:
        ``0 <= low <= high <= last_place`` throughout, and place 0 emits nothing. The last place is at most
        ``num_tokens``, so ``frames`` has an item for each other place.
    """
    flows, low, high = work.flows, last_place, last_place
    flows[last_place] = 1.0
    for step in range(length - 1, -1, -1):
        number, line = step // work.segment, step % work.segment
        if line == work.segment - 1 and step < length - 1:
            for vector in range(high // job.route.width + 1):
                work.sums[vector] = work.checkpoints[number][vector]
            _advance(job, work, row, step - line, step + 1, low, high)
        position, shares = work.positions[step], work.shares[line]
        if job.has_gradient and step:
            _fetch_cell(job, job.marginals[row][work.positions[step - 1]], high - low)
        if low:
            flows[low - 1] = 0.0
        for place in range(low, high + 1):
            emitted = flows[place] * shares[0, place] if place else 0.0
            flows[place] = waited = flows[place] - emitted
            if emitted > _NEGLIGIBLE:
                flows[place - 1] += emitted
                _report(job, work, row, position, place, _EMIT, emitted)
            if waited > _NEGLIGIBLE:
                work.waits[place] += waited
                _report(job, work, row, position, place, _WAIT, waited)
        low -= 1 if low else 0
        while low < high and not flows[low] > _NEGLIGIBLE:
            low += 1
        while low < high and not flows[high] > _NEGLIGIBLE:
            high -= 1


@subroutine
def _run_row(job: LatticeJob, work: LatticeWork, row: int) -> None:
    """Run both passes over a row.

    Bounds:
        A segment's number is below ``ceil_div(time, segment)``, as the row has at most ``time`` steps. The last
        position is read only if there is one.
    """
    tables = job.tables
    length, last_place, closing = _read_row(job, work, row)
    job.total[row] = -math.inf
    if closing < 0:
        return
    num_vectors = last_place // job.route.width + 1
    for vector in range(num_vectors):
        work.sums[vector] = -math.inf
    work.sums[0, 0] = 0.0
    for start in range(0, length, work.segment):
        for vector in range(num_vectors):
            work.checkpoints[start // work.segment][vector] = work.sums[vector]
        _advance(job, work, row, start, length, last_place, last_place)
    total = work.sums[0, last_place] + _sum_over(tables, closing, job.weight)
    if job.wide and length:
        total += _sum_over(tables, closing, job.potentials[row][work.positions[length - 1]])
    job.total[row] = total
    if not (abs(total) < math.inf and (job.best or job.has_gradient)):
        return

    for place in range(last_place + 1):
        work.waits[place] = 0.0
    _flow_back(job, work, row, length, last_place)
    if job.has_gradient:
        for place in range(last_place + 1):
            _take_from(tables, work.sets[place][_WAIT], job.counts[row], work.waits[place])
            if place:  # Every alignment emits each token once.
                _take_from(tables, work.sets[place][_EMIT], job.counts[row], 1.0)
        _take_from(tables, closing, job.counts[row], 1.0)
        if job.wide and length:
            _take_from(tables, closing, job.marginals[row][work.positions[length - 1]], 1.0)


@partial(Kernel, LatticeJob)
def lattice_kernel(job: LatticeJob) -> None:
    """Run the rows. More threads may start than were asked for. Those have no work, and return at once."""
    thread, mode = claim(job.counters, _THREADS_STARTED), flush_denormals()
    while thread < job.num_threads:
        row = claim(job.counters, _ROWS_TAKEN)
        if row >= job.num_rows:
            break
        _run_row(job, job.work[thread], row)
    restore_mode(mode)
