"""From a batch to a kernel's call: its route and tables, its steps and weights, its segments and its threads."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._circuit import Circuit
from ..._inputs import Batch, check_tag_range
from .kernels import LONGEST, NUM_STEPS, ROWS_FAILED, GroupKernel, Inputs, Tables, prepare_kernel
from .machine import YIELD_ADDRESS, Layout, Route, ceil_div
from .routes import PATTERN_SUMS, Shape, Tier, choose_route, first_tier, serial_route, smallest_block, wants_helper
from .tabulate import tables_for
from .workspace import Workspace, in_memory

_TAPE_BYTES = 2**26
"""A group's tape may take this much. A longer one is cut into segments, which are small enough to stay in cache."""
_THREAD_WORK = 5_000
"""The number of vector operations that repay waking a thread."""
_KEPT_PLANS = 1024


def shape_of(batch: Batch) -> Shape:
    """What the route tables need to know of a batch."""
    rows, time, columns = batch.potentials.shape
    return Shape(rows, time, columns != batch.model.num_labels, batch.potentials.dtype == torch.float64)


class Plan(NamedTuple):
    """All that a task, a circuit and a batch's shape settle. It is worked out once, and kept with the circuit."""

    task: str
    shape: Shape
    tier: Tier
    tables: Tables
    route: Route
    by_pattern: bool
    """Whether the job writes a marginal for every pattern, and not only for every label."""
    wants_helper: bool
    inputs: Layout
    line_bytes: int
    """What one step of a group takes of the tape."""
    num_groups: int
    step_operations: int
    """About how many vector operations one step of all groups takes."""


def _plans(circuit: Circuit) -> dict[tuple[Any, ...], Plan]:
    return {}


def _make_plan(task: str, batch: Batch, tier: Tier | None, has_tags: bool) -> Plan:
    shape = shape_of(batch)
    tier = tier or first_tier(task, shape)
    tables = batch.circuit.table(tables_for, smallest_block(task, shape, tier))
    route, shared_weights = choose_route(task, shape, tier, tables.num_sources), not shape.wide
    inputs = Inputs.lay_out(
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
    num_groups = ceil_div(shape.rows, route.width)
    operations = num_groups * (tables.num_used_entries + tables.num_gates + 4 * tables.num_states)
    return Plan(
        task=task,
        shape=shape,
        tier=tier,
        tables=tables,
        route=route,
        by_pattern=task == PATTERN_SUMS or (route.dual and route.wide),
        wants_helper=bool(YIELD_ADDRESS) and wants_helper(shape, min(tables.num_sources, tables.num_targets)),
        inputs=inputs,
        line_bytes=(tables.num_states + tables.num_labels + 1) * route.vector_bytes,
        num_groups=num_groups,
        # The operations of a row that runs alone are on single numbers, and count for an eighth.
        step_operations=operations // 8 if route.width == 1 else operations,
    )


def _segment_steps(plan: Plan, longest: int) -> int:
    """The steps between two checkpoints. A row that is no longer needs none.

    It is at least the square root of the positions, below which the checkpoints would outgrow the tape.
    """
    time = plan.shape.time
    if time * plan.line_bytes <= _TAPE_BYTES:  # The longest row would do too, but would need a layout for each length.
        return time or 1
    fitting = longest if longest * plan.line_bytes <= _TAPE_BYTES else _TAPE_BYTES // 16 // plan.line_bytes
    return max(fitting, math.isqrt(time))


def _num_threads(plan: Plan, longest: int) -> int:
    """A row's thread and its helper, or as many of torch's threads as have a group and enough work to repay waking."""
    wanted = 2 if plan.wants_helper else min(plan.num_groups, plan.step_operations * longest // _THREAD_WORK)
    return min(wanted, torch.get_num_threads()) if wanted > 1 else 1


class Launch:
    """A batch that is ready for one job. Make that job with :meth:`new_job`, and then :meth:`run` it.

    Args:
        task: One of the tasks of ``routes.py``.
        tier: By default the first one for this task and batch.
        tags: ``[batch, time]`` int64 gold labels. Positions with a tag of -100 are taken out.
        direction: ``[patterns]``: the derivative of each weight, for a job in dual numbers that is not wide.

    Attributes:
        all_kept: Whether every position is a step, so that a kernel writes every cell of its results.
        succeeded: After :meth:`run`, whether no row has failed.
    """

    def __init__(
        self,
        task: str,
        batch: Batch,
        tier: Tier | None = None,
        tags: Tensor | None = None,
        direction: Tensor | None = None,
    ) -> None:
        model, potentials, weight, mask, _, _ = self.batch = batch
        plans = model.circuit.table(_plans)
        key = task, tier, potentials.shape, potentials.dtype, mask is None, tags is None
        if (plan := plans.get(key)) is None:
            if len(plans) >= _KEPT_PLANS:
                plans.clear()
            plan = plans[key] = _make_plan(task, batch, tier, tags is not None)
        self.plan = plan
        self.inputs = inputs = Inputs(
            plan.inputs,
            tables=plan.tables,
            potentials=in_memory(potentials),
            weight=potentials.new_zeros(model.num_columns) if weight is None else in_memory(weight),
            mask=None if mask is None else in_memory(mask),
            tags=None if tags is None else in_memory(tags),
            direction=None if direction is None else in_memory(direction),
        )
        prepare_kernel(inputs)
        self._counters = counters = inputs.array("counters")
        num_steps, self._longest = counters.item(NUM_STEPS), counters.item(LONGEST)
        if num_steps < 0:
            assert tags is not None
            check_tag_range(tags, batch.full_mask(), model.num_labels)
            raise RuntimeError("the tags were changed while they were being read")
        self.all_kept = num_steps == inputs.num_rows * inputs.time
        if num_steps != inputs.num_rows * self._longest:  # Otherwise all rows are equally long, and so in order.
            inputs.array("order")[:] = (-inputs.array("lengths")).argsort(kind="stable")

    def new_job(self, kernel: GroupKernel, buffers: dict[str, Tensor] | None = None, /, **numbers: int) -> Any:
        """The record for a kernel, with its results allocated but not yet written.

        Args:
            buffers: The tensors that its kind adds to :class:`Job`, apart from those that it makes.
            numbers: The numbers that its kind adds.
        """
        plan, segment = self.plan, _segment_steps(self.plan, self._longest)
        num_threads = _num_threads(plan, self._longest)
        self._kernel, self._workspace = kernel, Workspace.take()
        num_checkpoints = max(0, plan.shape.time - 1) // segment
        work = self._workspace.divide(
            kernel.work, plan.route, plan.tables, plan.by_pattern, num_threads, segment, num_checkpoints
        )
        layout = kernel.record.lay_out(
            plan.route,
            inputs=plan.inputs,
            tables=plan.tables.layout,
            work=work.layout,
            by_pattern=plan.by_pattern,
            segment=segment,
            num_threads=num_threads,
            has_helper=plan.wants_helper and num_threads > 1,
            yield_address=YIELD_ADDRESS,
            **numbers,
        )
        return kernel.record(layout, inputs=self.inputs, tables=plan.tables, work=work, **(buffers or {}))

    def run(self, job: Any) -> None:
        """Run the job that :meth:`new_job` gave on every row."""
        self._kernel(job, job.num_threads)
        self._workspace.give_back()
        del job.work, self._workspace  # Both may be kept for the results, and must not keep the working memory.
        self.succeeded = not self._counters.item(ROWS_FAILED)
