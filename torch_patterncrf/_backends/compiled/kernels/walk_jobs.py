"""The jobs that walk the tape from a row's start to its end: the best labelling, samples, and the k best labellings.

Each keeps the state that a labelling has reached, and chooses among the moves out of it (see ``moves.py``). They write
labels at the kept positions of the rows whose ``value`` is finite, and nowhere else.

Bounds:
    These hold for all three kernels. A state is 0 or a move's target, so it is below ``num_states``. A label is written
    only while ``step < work.lengths[lane]``, so the step's position has been set, and it is below ``time``.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...._language import IGNORE_INDEX
from ..machine import Doubles, Int32s, Int64s, Several, claim, inline, makes, scratch, subroutine, writes
from .backward import run_backward
from .inputs import ROWS_FAILED
from .jobs import GroupKernel, Job
from .moves import WalkWork, best_move, enter_walk_step, search_moves


@inline
def _keep_feasible(job: Job, work: WalkWork, lane: int) -> bool:
    """Whether a lane's row has a labelling to walk. If it has none, it is counted as failed."""
    if job.value[work.rows[lane]] > -math.inf:
        return True
    claim(job.inputs.counters, ROWS_FAILED)
    return False


class DecodeWork(WalkWork):
    """Working memory with room for one labelling in each lane."""

    states: Int64s = scratch("route.width")
    """The state that each lane has reached, or -1 if its row has no labelling."""


class DecodeJob(Job):
    """Viterbi's walk, in the max semiring: the best move at each step."""

    work: Several[DecodeWork]
    labels: Int64s = makes("inputs.num_rows, inputs.time", gaps=f"{IGNORE_INDEX}")


@partial(GroupKernel, DecodeJob)
def decode_kernel(job: DecodeJob, work: DecodeWork, used: int) -> None:
    """Write the best labelling of each row of a group.

    Bounds:
        See the top of this file. A state of -1 is never followed.
    """
    run_backward(job, work, used)
    for lane in range(used):
        work.states[lane] = 0 if _keep_feasible(job, work, lane) else -1
    line = 0
    for step in range(work.lengths[0]):
        line = enter_walk_step(job, work, step, line)
        for lane in range(used):
            if step < work.lengths[lane] and work.states[lane] >= 0:
                row = work.rows[lane]
                work.states[lane] = state = search_moves(job, work, work.tape[line], lane, work.states[lane])[1]
                job.labels[row][job.inputs.positions[row][step]] = job.tables.state_label[state]


class SampleJob(Job):
    """Exact samples: each draws its move at each step in proportion to the moves' worths."""

    work: Several[WalkWork]
    num_samples: int
    labels: Int64s = makes("num_samples, inputs.num_rows, inputs.time", gaps=f"{IGNORE_INDEX}")
    seeds: Int64s = writes("inputs.num_rows")
    """The state of each row's random numbers, so that a row's samples do not depend on its group or thread."""
    states: Int32s = scratch("inputs.num_rows, num_samples")
    """The state that each sample has reached."""


@subroutine
def _draw_move(job: SampleJob, work: WalkWork, row: int, count: int) -> int:
    """Draw one of the ``count >= 1`` listed moves, and return its target. It overwrites their worths."""
    worths, total = work.move_worths, 0.0
    peak = 0.0 if job.route.scaled else worths[best_move(work, count)]
    for move in range(count):
        total += worths[move] if job.route.scaled else math.exp(worths[move] - peak)
        worths[move] = total
    # The row's next number from SplitMix64 (Steele, Lea and Flood, 2014).
    bits = np.uint64(job.seeds[row]) + np.uint64(0x9E3779B97F4A7C15)
    job.seeds[row] = np.int64(bits)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    mark = total * np.float64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
    drawn = 0
    for move in range(count - 1):
        drawn += 1 if worths[move] <= mark else 0
    return int(work.move_targets[drawn])


@partial(GroupKernel, SampleJob)
def sample_kernel(job: SampleJob, work: WalkWork, used: int) -> None:
    """Write the samples of each row of a group.

    Bounds:
        See the top of this file. A row's ``states`` are set and read under the same condition, that its value is
        above ``-inf``.
    """
    run_backward(job, work, used)
    for lane in range(used):
        for sample in range(job.num_samples if _keep_feasible(job, work, lane) else 0):
            job.states[work.rows[lane]][sample] = 0
    line = 0
    for step in range(work.lengths[0]):
        line = enter_walk_step(job, work, step, line)
        for lane in range(used):
            row = work.rows[lane]
            if step < work.lengths[lane] and job.value[row] > -math.inf:
                states, position = job.states[row], job.inputs.positions[row][step]
                for sample in range(job.num_samples):
                    count = search_moves(job, work, work.tape[line], lane, states[sample])[0]
                    # A state can lack a move only by underflow. The sum job that ran before has then sent the row to
                    # a later tier, whose samples replace these.
                    states[sample] = state = _draw_move(job, work, row, count) if count else 0
                    job.labels[sample][row][position] = job.tables.state_label[state]


class RankJob(Job):
    """The ``k`` best labellings, in the max semiring.

    A *candidate* is a labelling of the steps so far. Its *regret* is how far its best completion falls short of the
    best labelling. Its best move adds no regret, and each other move starts a new candidate. So it is enough to keep
    the ``k`` candidates of least regret. The three ``scratch`` buffers list each row's candidates by rising regret.
    """

    work: Several[WalkWork]
    k: int
    labels: Int64s = makes("k, inputs.num_rows, inputs.time", gaps=f"{IGNORE_INDEX}")
    """The best labelling comes first, and the others in any order."""
    found: Int64s = makes("inputs.num_rows")
    """The number of candidates that each row has."""
    regrets: Doubles = scratch("inputs.num_rows, k")
    states: Int32s = scratch("inputs.num_rows, k")
    """The state that the candidate has reached. It is ``~state`` for one that was started at the current step."""
    outputs: Int32s = scratch("inputs.num_rows, k")
    """The index along the first axis of ``labels`` at which the candidate's labels are."""

    requires = (*Job.requires, "k >= 1")


@subroutine
def _branch(job: RankJob, work: WalkWork, row: int, position: int, parent: int, count: int) -> int:
    """Start a candidate for each listed move but the best, if it is among the best ``k``. Return the best's target.

    A new candidate takes a free output or, once there are ``k``, the output of the worst, which is dropped.

    Bounds:
        ``parent < found <= k``, and the outputs of the candidates are the numbers below ``found`` in some order. A new
        candidate's regret is at least its parent's, so the insertion stops before ``index`` reaches ``parent``.
    """
    regrets, states, outputs = job.regrets[row], job.states[row], job.outputs[row]
    best = best_move(work, count)
    for move in range(count):
        regret, found = regrets[parent] + (work.move_worths[best] - work.move_worths[move]), job.found[row]
        if move == best or not regret < (regrets[found - 1] if found == job.k else math.inf):
            continue
        if found < job.k:
            index, output, job.found[row] = found, found, found + 1
        else:
            index, output = found - 1, outputs[found - 1]
        labels, inherited = job.labels[output][row], job.labels[outputs[parent]][row]
        for earlier in range(position):
            labels[earlier] = inherited[earlier]
        labels[position] = job.tables.state_label[work.move_targets[move]]
        while regrets[index - 1] > regret:
            regrets[index], states[index], outputs[index] = regrets[index - 1], states[index - 1], outputs[index - 1]
            index -= 1
        regrets[index], states[index], outputs[index] = regret, ~work.move_targets[move], output
    return int(work.move_targets[best])


@partial(GroupKernel, RankJob)
def rank_kernel(job: RankJob, work: WalkWork, used: int) -> None:
    """Write the best ``k`` labellings of each row of a group, or as many as it has.

    Bounds:
        See the top of this file. ``k >= 1``, so each row has a candidate 0, and ``candidate < found <= k``.
    """
    run_backward(job, work, used)
    for lane in range(used):
        row = work.rows[lane]
        job.found[row] = 1 if _keep_feasible(job, work, lane) else 0
        job.regrets[row][0], job.states[row][0], job.outputs[row][0] = 0.0, 0, 0
    line = 0
    for step in range(work.lengths[0]):
        line = enter_walk_step(job, work, step, line)
        for lane in range(used):
            row, candidate = work.rows[lane], 0
            states = job.states[row]
            # New candidates are inserted after their parent, so this loop meets them too.
            while step < work.lengths[lane] and candidate < job.found[row]:
                if states[candidate] < 0:
                    states[candidate] = ~states[candidate]
                else:
                    position = job.inputs.positions[row][step]
                    count = search_moves(job, work, work.tape[line], lane, states[candidate])[0]
                    states[candidate] = state = _branch(job, work, row, position, candidate, count) if count else 0
                    job.labels[job.outputs[row][candidate]][row][position] = job.tables.state_label[state]
                candidate += 1
