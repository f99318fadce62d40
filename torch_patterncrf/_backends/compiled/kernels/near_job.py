"""The job that keeps the moves of the labellings that are nearly the best. ``_backends/near.py`` explains it."""

from __future__ import annotations

import math
from functools import partial

from ..machine import Doubles, Int32s, Int64s, Several, inline, makes, scratch, subroutine
from .backward import run_backward
from .jobs import GroupKernel, Job
from .moves import WalkWork, best_move, enter_walk_step, search_moves


class NearJob(Job):
    """For one row without a mask. While a step is at work, its moves form a heap with the greatest regret on top."""

    work: Several[WalkWork]
    k: int
    counts: Int64s = makes("inputs.time")
    sources: Int32s = makes("inputs.time, k")
    targets: Int32s = makes("inputs.time, k")
    losses: Doubles = makes("inputs.time, k")
    safe_below: Doubles = makes("1")
    """The ``bound`` of ``NearMoves``."""
    regrets: Doubles = scratch("2, k")
    """The least regret of a labelling through each move of a step, in half ``step & 1``."""
    least: Doubles = scratch("tables.num_states")
    """The same for each state that the moves of the step before enter, until it is visited. Otherwise infinity."""

    requires = (*Job.requires, "k >= 1 and inputs.num_rows == 1 and not inputs.has_mask and route.width == 1")


@inline
def _put(job: NearJob, step: int, index: int, source: int, target: int, loss: float, regret: float) -> None:
    job.sources[step][index], job.targets[step][index], job.losses[step][index] = source, target, loss
    job.regrets[step & 1][index] = regret


@subroutine
def _offer(job: NearJob, step: int, source: int, target: int, loss: float, regret: float) -> None:
    """Add a move to the step's heap. If that is full, the worst move is dropped, and lowers the bound.

    Bounds:
        ``index`` starts below ``k``. It then moves to a parent, which is lower, or to a child that is below ``k``.
    """
    regrets, index = job.regrets[step & 1], job.counts[step]
    rises = index < job.k
    if rises:
        job.counts[step] += 1
    else:
        job.safe_below[0] = min(job.safe_below[0], max(regret, regrets[0]))
        if regret >= regrets[0]:
            return
        index = 0
    while True:
        other = (index - 1) >> 1 if rises else 2 * index + 1
        if not rises and other + 1 < job.k and regrets[other + 1] > regrets[other]:
            other += 1
        if not 0 <= other < job.k or (regrets[other] >= regret if rises else regrets[other] <= regret):
            break
        moved = job.sources[step][other], job.targets[step][other], job.losses[step][other]
        _put(job, step, index, moved[0], moved[1], moved[2], regrets[other])
        index = other
    _put(job, step, index, source, target, loss, regret)


@subroutine
def _visit(job: NearJob, work: WalkWork, step: int, line: int, state: int, regret: float) -> None:
    """Offer every move out of a state that has this regret."""
    count = search_moves(job, work, work.tape[line], 0, state)[0]
    best = work.move_worths[best_move(work, count)]
    for move in range(count):
        loss = best - work.move_worths[move]
        if regret + loss <= job.safe_below[0]:
            _offer(job, step, state, work.move_targets[move], loss, regret + loss)


@partial(GroupKernel, NearJob)
def near_kernel(job: NearJob, work: WalkWork, used: int) -> None:
    """Write the moves of each step.

    Bounds:
        The one row keeps all its positions, so ``work.lengths[0]`` is ``time``. A step's count is at most ``k``, and
        the targets below it have been written, and are states.
    """
    run_backward(job, work, used)
    for state in range(job.tables.num_states):
        job.least[state] = math.inf
    job.safe_below[0], line = math.inf, 0
    for step in range(work.lengths[0]):
        job.counts[step], line = 0, enter_walk_step(job, work, step, line)
        if step == 0:
            _visit(job, work, step, line, 0, 0.0)
            continue
        entered, regrets = job.targets[step - 1], job.regrets[(step - 1) & 1]
        for index in range(job.counts[step - 1]):
            job.least[entered[index]] = min(job.least[entered[index]], regrets[index])
        for index in range(job.counts[step - 1]):
            regret, job.least[entered[index]] = job.least[entered[index]], math.inf
            if regret < math.inf and regret <= job.safe_below[0]:
                _visit(job, work, step, line, entered[index], regret)
