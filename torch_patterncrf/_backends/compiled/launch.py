"""From a batch to a kernel's call: its route and tables, its steps and weights, its segments and its threads."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._inputs import Batch, check_tag_range
from .kernels import LONGEST, NUM_STEPS, ROWS_FAILED, GroupKernel, Inputs, Tables, prepare_kernel
from .machine import YIELD_ADDRESS, Route, ceil_div
from .routes import PATTERN_SUMS, Shape, Tier, choose_route, first_tier, serial_route, smallest_block, wants_helper
from .tabulate import tables_for
from .workspace import Workspace

_TAPE_BYTES = 2**26
"""A group's tape may take this much. A longer one is cut into segments, which are small enough to stay in cache."""
_THREAD_WORK = 5_000
"""The number of vector operations that repay waking a thread."""


class Order(NamedTuple):
    """What the backend asks for. With a circuit and the shape of a batch, it settles all of a job but the scores."""

    task: str
    """One of the tasks of ``routes.py``."""
    kernel: GroupKernel
    numbers: tuple[tuple[str, int], ...] = ()
    """The numbers that the kernel's kind of job adds to ``Job``, by name."""
    reads_back: tuple[str, ...] = ()
    """The buffers that the job or its inputs own, and that the caller needs afterwards."""
    route: Route | None = None
    """The route of a kernel that has only one. The task then only chooses the block."""


class Plan(NamedTuple):
    """What was chosen for a launch. It holds nothing large of its own, so a backward pass may keep it."""

    shape: Shape
    tier: Tier
    tables: Tables
    route: Route
    serial_route: Route
    """That of the kernels which run before and after the job."""
    is_kept: bool
    """Whether the launch will run again, on later batches of this shape."""
    count_jobs: dict[Any, Any]
    """The records that have added up this launch's flows, for the next time. See ``flows.py``."""


class Outcome(NamedTuple):
    """A job that has run."""

    results: dict[str, Any]
    """By name, the tensors that the job makes, and those of the order's ``reads_back`` that it has.

    If a row has failed, it also holds the ``status`` of a job that has one.
    """
    succeeded: bool
    """Whether no row has failed."""
    plan: Plan


def shape_of(batch: Batch) -> Shape:
    """What the route tables need to know of a batch."""
    rows, time, columns = batch.potentials.shape
    return Shape(rows, time, columns != batch.model.num_labels, batch.potentials.dtype == torch.float64)


def _segment_steps(tables: Tables, route: Route, time: int) -> int:
    """The steps between two checkpoints, which is the whole row if its tape fits.

    Otherwise it is at least the square root of the length, below which the checkpoints would outgrow the tape.
    """
    line_bytes = (tables.num_states + tables.num_labels + 1) * route.vector_bytes
    if time * line_bytes <= _TAPE_BYTES:
        return max(1, time)
    return max(1, _TAPE_BYTES // 16 // line_bytes, math.isqrt(time))


def _num_threads(tables: Tables, route: Route, shape: Shape) -> int:
    """As many of torch's threads as have a group, and enough work to repay waking them."""
    groups = ceil_div(shape.rows, route.width)
    operations = groups * shape.time * (tables.num_used_entries + tables.num_gates + 4 * tables.num_states)
    # The operations of a row that runs alone are on single numbers, and count for an eighth.
    repaid = operations // (8 * _THREAD_WORK if route.width == 1 else _THREAD_WORK)
    return max(1, min(torch.get_num_threads(), groups, repaid))


class Launch:
    """The records of one job, laid out for a circuit and a shape of batch. It can run on one batch after another."""

    def __init__(self, order: Order, batch: Batch, tier: Tier | None, has_tags: bool, workspace: Workspace) -> None:
        task, kernel, shape = order.task, order.kernel, shape_of(batch)
        self.order, tier = order, tier or first_tier(task, shape)
        tables = batch.circuit.table(tables_for, smallest_block(task, shape, tier))
        route = order.route or choose_route(task, shape, tier, tables.num_sources)
        shared_weights = not route.wide
        layout = Inputs.lay_out(
            serial_route(route),
            tables=tables.layout,
            num_rows=shape.rows,
            time=shape.time,
            wide=shape.wide,
            has_mask=batch.mask is not None,
            has_tags=has_tags,
            as_probabilities=shared_weights and not route.maximal,
            parts=1 + (shared_weights and route.paired),
            has_direction=shared_weights and route.dual,
            for_backward=shared_weights,
            for_forward=shared_weights and not route.walks,
        )
        self.inputs = inputs = Inputs(layout, tables=tables)
        self._counters = memoryview(inputs.array("counters"))

        can_have_helper = torch.get_num_threads() > 1 and YIELD_ADDRESS != 0
        has_helper = can_have_helper and wants_helper(shape, min(tables.num_sources, tables.num_targets))
        num_threads = 2 if has_helper else _num_threads(tables, route, shape)
        by_pattern = task == PATTERN_SUMS or (route.dual and route.wide)
        segment = _segment_steps(tables, route, shape.time)
        num_checkpoints = max(0, shape.time - 1) // segment
        work = workspace.divide(kernel.work, route, tables, by_pattern, num_threads, segment, num_checkpoints)
        layout = kernel.record.lay_out(
            route,
            inputs=inputs.layout,
            tables=tables.layout,
            work=work.layout,
            by_pattern=by_pattern,
            segment=segment,
            num_threads=num_threads,
            has_helper=has_helper,
            yield_address=YIELD_ADDRESS,
            **dict(order.numbers),
        )
        self.job: Any = kernel.record(layout, inputs=inputs, tables=tables, work=work)
        is_kept = workspace.may_keep(inputs.layout.num_bytes + layout.num_bytes, work)
        self.plan = Plan(shape, tier, tables, route, inputs.route, is_kept, {})
        self._reads_back = [(name, self._owned(name)) for name in order.reads_back if self._owned(name) is not None]

    def _owned(self, name: str) -> Any:
        """The array of that name in the job or its inputs, or ``None`` if they lack it."""
        record = self.job if name in self.job.fields else self.inputs
        return record.array(name) if name in record.layout.extents else None

    def run(self, batch: Batch, tags: Tensor | None, direction: Tensor | None, buffers: dict[str, Any]) -> Outcome:
        """Find the batch's steps and weights, and run the job on every row. See :func:`run_job`."""
        inputs, job, counters = self.inputs, self.job, self._counters
        _, potentials, weight, mask, _, _ = batch
        if weight is None:
            weight = potentials.new_zeros(batch.model.num_columns)
        inputs.bind(potentials=potentials, weight=weight, mask=mask, tags=tags, direction=direction)
        prepare_kernel(inputs)
        if (num_steps := counters[NUM_STEPS]) < 0:
            assert tags is not None
            check_tag_range(tags, batch.full_mask(), batch.model.num_labels)
            raise RuntimeError("the tags were changed while they were being read")
        if num_steps != inputs.num_rows * counters[LONGEST]:  # Otherwise all rows are equally long, and so in order.
            inputs.array("order")[:] = (-inputs.array("lengths")).argsort(kind="stable")

        results = job.bind(**buffers)
        if num_steps != inputs.num_rows * inputs.time:
            job.fill_gaps()
        self.order.kernel(job, job.num_threads)
        inputs.bound = job.bound = None

        for name, array in self._reads_back:
            results[name] = torch.from_numpy(array.copy() if self.plan.is_kept else array)
        if not (succeeded := not counters[ROWS_FAILED]) and "status" in job.fields:
            results["status"] = torch.tensor(job.array("status"), device="cpu")
        return Outcome(results, succeeded, self.plan)


def run_job(
    order: Order,
    batch: Batch,
    tier: Tier | None = None,
    tags: Tensor | None = None,
    weight_direction: Tensor | None = None,
    **buffers: Tensor,
) -> Outcome:
    """Run a job on a batch. Laying a small one out takes longer than running it, so the thread keeps its launch.

    Args:
        tier: By default the first one for this task and batch.
        tags: ``[batch, time]`` int64 gold labels. Positions with a tag of -100 are taken out.
        weight_direction: ``[patterns]``: the derivative of each weight, for a job in dual numbers that is not wide.
        buffers: The tensors that the kernel's kind of job reads, beyond its inputs.
    """
    workspace, potentials = Workspace.take(), batch.potentials
    launches = workspace.launches(batch.model)
    key = order, tier, potentials.shape, potentials.dtype, batch.mask is None, tags is None, torch.get_num_threads()
    if (launch := launches.get(key)) is None:
        launch = Launch(order, batch, tier, tags is not None, workspace)
        if launch.plan.is_kept:
            workspace.launches(batch.model)[key] = launch
    outcome: Outcome = launch.run(batch, tags, weight_direction, buffers)
    workspace.give_back()
    return outcome
