"""What every kind of job has, and how threads share one.

A job runs the rows of a batch in *groups* of ``route.width``, one row in each lane of a vector. Each thread takes the
next group from a shared counter until none is left, and works in a :class:`Work` of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, get_args

from ..machine import (
    EXP_CHUNK,
    PANEL,
    Doubles,
    ForAxes,
    Int64s,
    Kernel,
    Lanes,
    Record,
    Several,
    Vectors,
    claim,
    flush_denormals,
    inline,
    makes,
    restore_mode,
    scratch,
    subroutine,
)
from .helper import dismiss_helper, help_first_thread
from .inputs import GROUPS_TAKEN, THREADS_STARTED, Inputs
from .tables import Tables

_LOW_BITS = 2**16 - 1


class Work(Record):
    """One thread's working memory for the first pass. Each kind of job adds what its second pass needs."""

    tables: ForAxes[Tables]
    by_pattern: ForAxes[bool]

    # The group.
    rows: Int64s = scratch("route.width")
    """The row of each lane. A lane that has none is given the row of lane 0, and length 0."""
    lengths: Int64s = scratch("route.width")
    """The steps of each lane. Lane 0 has the most. A lane is *idle* at the steps past its length."""
    length: Vectors = scratch("2")
    """The same lengths as two vectors that add up to them, since float32 cannot hold every length. ``steps_left``
    reads them."""
    largest: Vectors = scratch("1")
    """The largest potential that each lane has read, or ``+inf`` once one was NaN."""
    total: Vectors = scratch("1")
    """The sum over all labellings, scaled as the tape's line for step 0 is."""

    # The current step.
    cells: Int64s = scratch("route.width")
    """The cell that each lane reads and writes. An idle lane is given the cell of lane 0."""
    columns: Vectors = scratch("tables.num_columns + 1 if by_pattern or route.wide else tables.num_labels")
    """The potentials on their way in, and later the marginals on their way out. The extra item belongs to the roots."""
    factors: Vectors = scratch(f"round_up(tables.num_labels, {EXP_CHUNK})")
    """By label: what a message is multiplied with when it enters a state of that label."""
    weights: Vectors = scratch("tables.num_entries", only_if="route.wide")
    """By entry: its weight at this step, which differs between lanes on a wide route."""
    peak: Vectors = scratch("1")
    """The score that ``weigh`` took off those weights, so that none exceeds one. It is 0 in extended numbers."""
    gathered: Vectors = scratch(f"round_up(max(tables.num_sources, tables.num_targets), {PANEL})")
    """The inputs of the block's product, side by side. A helper keeps its outputs here."""
    scale: Vectors = scratch("1")
    """In the first pass: one over the sum of the line that was written last."""

    # The tape, which ``backward.py`` describes.
    segment: int
    """The most steps that the tape can hold. It is at least the job's ``segment``."""
    tape: Vectors = scratch("segment + 2 + ceil_div(tables.num_spilled, tables.num_states), tables.num_states")
    tape_factors: Vectors = scratch("segment + 1, tables.num_labels")
    tape_scales: Vectors = scratch("segment + 1")
    num_checkpoints: int
    """At least the number of segments of a row that keeps all its positions, less one."""
    checkpoints: Vectors = scratch("num_checkpoints, tables.num_states")
    checkpoint_scales: Vectors = scratch("num_checkpoints")


class Job(Record):
    """What a kernel is given, for one shape of batch. Each kind of job adds its own arguments and results."""

    inputs: Inputs
    tables: Tables
    by_pattern: int
    """Whether the job writes a marginal for every pattern, and not only for every label."""
    segment: int
    """The steps between two checkpoints, at least 1. A row that is no longer needs no checkpoint."""
    num_threads: int
    has_helper: int
    """Whether thread 1 takes no group, and helps thread 0 with the block's products instead."""
    yield_address: int
    """``YIELD_ADDRESS``, which both call while they wait for each other."""
    work: Several[Work]
    """One for each of the ``num_threads``."""
    value: Doubles = makes("inputs.num_rows")
    """Log Z of each row, or its best score in the max semiring. It is NaN if the row reads NaN or ``+inf``."""

    requires: ClassVar[tuple[str, ...]] = (
        "segment >= 1 and tables.serial == inputs.tables.serial",
        "len(work) == num_threads and work.count(work[0]) == num_threads",
        "work[0].route == route and work[0].tables.serial == tables.serial and work[0].by_pattern == by_pattern",
        "work[0].segment >= segment and work[0].num_checkpoints >= (inputs.time - 1) // segment",
        "inputs.wide == route.wide",
        "inputs.route.double == route.double and inputs.route.double_inputs == route.double_inputs",
        "not tables.num_sources or route.has_products",
        "not has_helper or (num_threads == 2 and route.width == 1 and tables.num_sources and yield_address)",
        "inputs.parts == 1 + (route.paired and not route.wide)",
        "route.wide or (inputs.for_backward and (inputs.for_forward or route.walks))",
    )


@inline
def take_group(job: Job, work: Work) -> int:
    """Take the next group, and return how many rows it has: ``route.width``, fewer for the last, and then none.

    Bounds:
        ``order`` is read at ``first + lane`` for ``lane < used``, and ``first + used <= num_rows``. It holds each row
        once, by falling length, so lane 0 gets the longest row of the group.
    """
    inputs, width = job.inputs, job.route.width
    first = claim(inputs.counters, GROUPS_TAKEN) * width
    used = width if first + width < inputs.num_rows else inputs.num_rows - first
    if used <= 0:
        return 0
    for lane in range(width):
        work.rows[lane] = row = inputs.order[first + lane if lane < used else first]
        work.lengths[lane] = length = inputs.lengths[row] if lane < used else 0
        work.length[0, lane], work.length[1, lane] = length & ~_LOW_BITS, length & _LOW_BITS
    return used


@inline
def steps_left(work: Work, step: int) -> Lanes:
    """For each lane, its steps from this one on: 1 at its last step, and 0 or less where it is idle.

    Both differences are exact in float32, so their sum is rounded only where it is huge.
    """
    return (work.length[0] - (step & ~_LOW_BITS)) + (work.length[1] - (step & _LOW_BITS))


class GroupKernel(Kernel):
    """The kernel of a kind of job, made from a function ``(job, work, used)`` that does one group of ``used`` rows.

    Attributes:
        work: The class of the working memory that the job declares.
    """

    def __init__(self, job_class: type[Job], run_group: Callable[[Any, Any, int], None]) -> None:
        run_group = subroutine(run_group)

        def run_thread(job: Job) -> None:
            # More threads may start than were asked for. Those have no Work, and return at once.
            thread, mode = claim(job.inputs.counters, THREADS_STARTED), flush_denormals()
            if job.has_helper and thread == 1:
                help_first_thread(job)
            while thread < job.num_threads - job.has_helper:
                used = take_group(job, job.work[thread])
                if not used:
                    dismiss_helper(job)
                    break
                run_group(job, job.work[thread], used)
            restore_mode(mode)

        super().__init__(job_class, run_thread)
        self.work: type[Work] = get_args(job_class.fields["work"].kind)[0]
