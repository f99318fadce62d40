"""From a batch to a kernel's call: its route and tables, its steps and weights, its segments and its threads."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..._inputs import Batch, check_tag_range
from .kernels import LONGEST, NUM_STEPS, ROWS_FAILED, GroupKernel, Inputs, Tables, prepare_kernel
from .machine import Route, ceil_div
from .routes import PATTERN_SUMS, Shape, Tier, choose_route, first_tier, smallest_block, wants_helper
from .tabulate import tables_for
from .workspace import Workspace, in_memory

_TAPE_BYTES = 2**26
"""A group's tape may take this much. A longer one is cut into segments, which are small enough to stay in cache."""
_THREAD_WORK = 5_000
"""The number of vector operations that repay waking a thread."""
_SERIAL_ROUTES = {
    (double, double_inputs): Route("serial", "scaled", 1, double, double_inputs, False)
    for double in (False, True)
    for double_inputs in (False, True)
}
"""The routes of the kernels that run before and after a job, which depend on nothing but its dtypes."""


def shape_of(batch: Batch) -> Shape:
    """What the route tables need to know of a batch."""
    rows, time, columns = batch.potentials.shape
    return Shape(rows, time, columns != batch.model.num_labels, batch.potentials.dtype == torch.float64)


def _segment_steps(tables: Tables, route: Route, longest: int) -> int:
    """The steps between two checkpoints, which is the whole row if its tape fits.

    Otherwise it is at least the square root of the length, below which the checkpoints would outgrow the tape.
    """
    line_bytes = (tables.num_states + tables.num_labels + 1) * route.vector_bytes
    if longest * line_bytes <= _TAPE_BYTES:
        return max(1, longest)
    return max(1, _TAPE_BYTES // 16 // line_bytes, math.isqrt(longest))


def _num_threads(tables: Tables, route: Route, rows: int, longest: int) -> int:
    """As many of torch's threads as have a group, and enough work to repay waking them."""
    groups = ceil_div(rows, route.width)
    operations = groups * longest * (tables.num_used_entries + tables.num_gates + 4 * tables.num_states)
    # The operations of a row that runs alone are on single numbers, and count for an eighth.
    repaid = operations // (8 * _THREAD_WORK if route.width == 1 else _THREAD_WORK)
    return max(1, min(torch.get_num_threads(), groups, repaid))


class Launch:
    """A batch that is ready for one job.

    Args:
        task: One of the tasks of ``routes.py``.
        tier: By default the first one for this task and batch.
        tags: ``[batch, time]`` int64 gold labels. Positions with a tag of -100 are taken out.
        direction: ``[patterns]``: the derivative of each weight, for a job in dual numbers that is not wide.

    Attributes:
        by_pattern: Whether the job writes a marginal for every pattern, and not only for every label.
        all_kept: Whether every position is a step, so that a kernel writes every cell of its results.
        value: ``[batch]``, float64. The job fills it: see ``Job.value``.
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
        shape = shape_of(batch)
        self.task, self.batch, self.tier = task, batch, tier or first_tier(task, shape)
        self.tables = tables = batch.circuit.table(tables_for, smallest_block(task, shape, self.tier))
        self.route = route = choose_route(task, shape, self.tier, tables.num_sources)
        self._wants_helper = wants_helper(shape, min(tables.num_sources, tables.num_targets))
        self.by_pattern = task == PATTERN_SUMS or (route.dual and route.wide)
        shared_weights = not route.wide
        self.inputs = inputs = Inputs(
            _SERIAL_ROUTES[route.double, route.double_inputs],
            tables=tables,
            num_rows=shape.rows,
            time=shape.time,
            wide=shape.wide,
            potentials=in_memory(batch.potentials),
            weight=batch.potentials.new_zeros(tables.num_columns) if batch.weight is None else in_memory(batch.weight),
            has_mask=batch.mask is not None,
            mask=None if batch.mask is None else in_memory(batch.mask),
            has_tags=tags is not None,
            tags=None if tags is None else in_memory(tags),
            as_probabilities=shared_weights and not route.maximal,
            parts=1 + (shared_weights and route.paired),
            has_direction=shared_weights and route.dual,
            direction=None if direction is None else in_memory(direction),
            for_backward=shared_weights,
            for_forward=shared_weights and not route.walks,
        )
        prepare_kernel(inputs)
        self._counters = inputs.array("counters")
        num_steps, self._longest = self._counters.item(NUM_STEPS), self._counters.item(LONGEST)
        if num_steps < 0:
            assert tags is not None
            check_tag_range(tags, batch.full_mask(), tables.num_labels)
            raise RuntimeError("the tags were changed while they were being read")
        self.all_kept = num_steps == shape.rows * shape.time
        if num_steps != shape.rows * self._longest:  # Otherwise all rows are equally long, and so in order already.
            inputs.array("order")[:] = (-inputs.array("lengths")).argsort(kind="stable")
        self.value = batch.potentials.new_empty(shape.rows, dtype=torch.float64)

    def run(self, kernel: GroupKernel, **fields: Any) -> Any:
        """Run a kernel on every row, and return its job. ``fields`` are those that its kind adds to :class:`Job`."""
        tables, route, by_pattern, longest = self.tables, self.route, self.by_pattern, self._longest
        segment = _segment_steps(tables, route, longest)
        has_helper = self._wants_helper and torch.get_num_threads() > 1
        num_threads = 2 if has_helper else _num_threads(tables, route, self.inputs.num_rows, longest)
        workspace = Workspace.take()
        num_checkpoints = max(0, longest - 1) // segment
        job: Any = kernel.record(
            route,
            inputs=self.inputs,
            tables=tables,
            by_pattern=by_pattern,
            segment=segment,
            num_threads=num_threads,
            has_helper=has_helper,
            work=workspace.divide(kernel.work, route, tables, by_pattern, num_threads, segment, num_checkpoints),
            value=self.value,
            **fields,
        )
        kernel(job, num_threads)
        workspace.give_back()
        del job.work  # The job may be kept for its results, and must not keep the working memory with it.
        self.succeeded = not self._counters.item(ROWS_FAILED)
        return job
