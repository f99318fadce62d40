"""The entry points of a job. Each thread runs one, and takes groups of rows until none is left."""

from __future__ import annotations

import math

from ..machine import Kernel, claim, flush_denormals, restore_mode
from .backward import run_backward
from .forward import run_forward
from .gold import follow_gold
from .records import BROKEN, DONE, FAILURES, FORBIDDEN, GROUPS, INFEASIBLE, LARGEST, OUT_OF_RANGE, SWAMPED, THREADS, Job
from .walk import run_walk

_LARGEST_SINGLE = 64.0
"""Where patterns have potentials, larger scores could cancel in phi and leave float32 too few digits."""
_LARGEST_STEP = 1e6
"""Past this much log Z per step, not even float64 keeps the digits of a loss."""


@Kernel
def sum_kernel(job: Job) -> None:
    """Log Z or the loss, with its gradient and the range guard's verdict."""
    thread, mode, route = claim(job.inputs.summary, THREADS), flush_denormals(), job.route
    while thread < job.num_threads:
        work = job.work[thread]
        used = run_backward(job, work, claim(job.inputs.summary, GROUPS))
        if not used:
            break
        error = run_forward(job, work)
        for lane in range(used):
            row, length = work.rows[lane], work.ends[lane]
            value, status = job.value[row], DONE
            if math.isnan(value):
                status = BROKEN
            elif value == -math.inf:
                status = OUT_OF_RANGE if route.scaled else INFEASIBLE
            elif length and not error[lane] < (1e-12 if route.double else 1e-7):
                status = OUT_OF_RANGE
            elif route.wide and not route.double:
                potential, weight = work.lanes[LARGEST, lane], job.inputs.totals[job.tables.num_entries + 2]
                status = OUT_OF_RANGE if length and (potential > _LARGEST_SINGLE or weight > _LARGEST_SINGLE) else DONE
            if route.counts and not route.dual and job.inputs.has_tags and status != OUT_OF_RANGE:
                score = follow_gold(job, row)
                if math.isnan(score):
                    status = FORBIDDEN
                elif status == DONE and abs(value) > _LARGEST_STEP * length:
                    status = SWAMPED
                elif status != BROKEN:
                    job.value[row] = math.inf if status == INFEASIBLE else value - score if value > score else 0.0
            job.status[row], job.errors[row] = status, error[lane]
            if status != DONE:
                claim(job.inputs.summary, FAILURES)
    restore_mode(mode)


@Kernel
def walk_kernel(job: Job) -> None:
    """The best labellings in the max semiring, and samples in the others."""
    thread, mode = claim(job.inputs.summary, THREADS), flush_denormals()
    while thread < job.num_threads:
        work = job.work[thread]
        used = run_backward(job, work, claim(job.inputs.summary, GROUPS))
        if not used:
            break
        run_walk(job, work, used)
        for lane in range(used):
            if not job.paths.found[work.rows[lane]]:
                claim(job.inputs.summary, FAILURES)
    restore_mode(mode)
