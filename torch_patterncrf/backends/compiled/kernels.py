"""The entry points. Each thread runs one, and takes groups of rows from the plan until none is left."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ...words import IGNORE_INDEX
from .arithmetic import is_max, is_scaled, is_single
from .backward import Marginals, run_backward
from .forward import enter_group, largest_weight, reads_broken_weight, run_forward
from .gold import follow_gold
from .machine import claim, flush_denormals, inline, kernel, pointers, restore_mode
from .ranking import Ranking, run_ranking
from .records import BROKEN, DONE, FORBIDDEN, INFEASIBLE, OUT_OF_RANGE, SWAMPED, Inputs, Plan, Scratch, Tables, Trie
from .step import LARGEST, share_weights
from .walk import Paths, run_walk

_LARGEST_SINGLE = 64.0
"""Where patterns have potentials, larger scores could cancel in phi and leave float32 too few digits."""
_LARGEST_STEP = 1e6
"""Past this much log Z per step, not even float64 keeps the digits of a loss."""


class Results(NamedTuple):
    """By row."""

    value: Any
    """Float64 log Z, best score or loss."""
    status: Any


@kernel
def index_rows(inputs: Inputs, mask: Any, num_labels: int) -> int:
    """Fill the lengths and positions from the tags and a flat mask, which may be empty.

    Returns the number of positions that are kept, or -1 if a tag is out of range.
    """
    time, tags, lengths, positions, total = inputs.time, inputs.tags, inputs.lengths, inputs.positions, 0
    for row in range(len(lengths)):
        start, length = row * time, 0
        for position in range(time):
            if len(mask) and not mask[start + position]:
                continue
            if len(tags) and not 0 <= tags[start + position] < num_labels:
                if tags[start + position] == IGNORE_INDEX:
                    continue
                return -1
            positions[start + length] = position
            length += 1
        lengths[row] = length
        total += length
    return total


@inline
def _is_broken(tables: Tables, inputs: Inputs, scratch: Scratch, lane: int, top_weight: float) -> Any:
    return scratch.lanes[LARGEST, lane] == math.inf or (
        top_weight == math.inf and reads_broken_weight(tables, inputs, scratch.ends[lane])
    )


@kernel
def sum_kernel(
    ring: Any,
    tables: Tables,
    inputs: Inputs,
    plan: Plan,
    scratch: Scratch,
    results: Results,
    out: Marginals,
    trie: Trie,
) -> None:
    """Log Z or the loss, with its gradient and the range guard's verdict. Without ``plan.forward``, marginals alone."""
    circuit, batch, work = pointers(ring, tables), pointers(ring, inputs), pointers(ring, plan)
    memory, gradient = pointers(ring, scratch), pointers(ring, out)
    mode = flush_denormals()
    arc_peak, closer_peak = share_weights(ring, circuit, batch, memory)
    top_weight = largest_weight(circuit, batch)
    tolerance = 1e-7 if is_single(ring) else 1e-12

    while True:
        first = claim(work.next_group) * len(ring.lanes)
        if first >= work.num_rows:
            break
        used = enter_group(ring, batch, work, memory, first)
        log_z = run_forward(ring, circuit, batch, work, memory, first)
        error = run_backward(ring, circuit, batch, work, memory, first, gradient)
        for lane in range(used if work.forward else 0):
            row, length = work.rows[first + lane], memory.ends[lane]
            value, status = log_z[lane] + length * arc_peak + closer_peak if length else 0.0, DONE
            too_large = memory.wide and max(memory.lanes[LARGEST, lane], top_weight) > _LARGEST_SINGLE
            if _is_broken(circuit, batch, memory, lane, top_weight):
                value, status = math.nan, BROKEN
            elif is_scaled(ring) and length:
                if not (error[lane] < tolerance and math.isfinite(value)) or (too_large and is_single(ring)):
                    status = OUT_OF_RANGE
            elif value == -math.inf:
                status = INFEASIBLE
            if len(inputs.tags) and status != OUT_OF_RANGE:
                subtract = gradient.num_columns > 0 and status == DONE
                score, allowed = follow_gold(pointers(ring, trie), batch, row, circuit.num_patterns, gradient, subtract)
                if not allowed:
                    status = FORBIDDEN
                elif status == DONE and abs(value) > _LARGEST_STEP * length:
                    status = SWAMPED
                elif status != BROKEN:
                    value = math.inf if status == INFEASIBLE else max(value - score, 0.0)
            results.value[row], results.status[row] = value, status
    restore_mode(mode)


@kernel
def walk_kernel(
    ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, results: Results, paths: Paths
) -> None:
    """The best labels and their score in the max semiring; in the others, samples from a tape that is there."""
    circuit, batch, work = pointers(ring, tables), pointers(ring, inputs), pointers(ring, plan)
    memory, out = pointers(ring, scratch), pointers(ring, paths)
    mode = flush_denormals()
    share_weights(ring, circuit, batch, memory)
    top_weight = largest_weight(circuit, batch)

    while True:
        first = claim(work.next_group) * len(ring.lanes)
        if first >= work.num_rows:
            break
        used = enter_group(ring, batch, work, memory, first)
        best = run_forward(ring, circuit, batch, work, memory, first)
        for lane in range(used if is_max(ring) else 0):
            row = work.rows[first + lane]
            value = math.nan if _is_broken(circuit, batch, memory, lane, top_weight) else best[lane]
            results.value[row], out.wanted[row] = value, math.isfinite(value)
        run_walk(ring, circuit, batch, work, memory, first, out)
    restore_mode(mode)


@kernel
def rank_kernel(
    ring: Any, tables: Tables, inputs: Inputs, plan: Plan, scratch: Scratch, results: Results, ranking: Ranking
) -> None:
    """The best score and the k best labellings, in the max semiring."""
    circuit, batch, work = pointers(ring, tables), pointers(ring, inputs), pointers(ring, plan)
    memory, out = pointers(ring, scratch), pointers(ring, ranking)
    mode = flush_denormals()
    share_weights(ring, circuit, batch, memory)
    top_weight = largest_weight(circuit, batch)

    while True:
        first = claim(work.next_group) * len(ring.lanes)
        if first >= work.num_rows:
            break
        used = enter_group(ring, batch, work, memory, first)
        best = run_forward(ring, circuit, batch, work, memory, first)
        for lane in range(used):
            row = work.rows[first + lane]
            value = math.nan if _is_broken(circuit, batch, memory, lane, top_weight) else best[lane]
            results.value[row], out.found[row] = value, math.isfinite(value)
        run_ranking(ring, circuit, batch, work, memory, first, out)
    restore_mode(mode)
