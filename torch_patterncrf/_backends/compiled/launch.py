"""From tensors to a kernel call: the route, memory and threads."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._inputs import Batch, check_tag_range
from ..._runtime.threads import run_together
from .kernels import Inputs, Job, prepare_kernel
from .machine import Kernel, Route
from .tables import tables
from .workspace import Workspace, vector_bytes

_TAPE_BYTES = 2**26
"""What a group's messages may take before they are checkpointed, in segments small enough to stay in cache."""
_THREAD_WORK = 20_000
"""The vector operations that repay waking a thread."""
_MOST_ALONE = 2
"""So few rows run one at a time, without vectors."""


def in_memory(tensor: Tensor) -> Tensor:
    """A contiguous tensor whose address a kernel can read. The caller's own is left exactly as it is."""
    if type(tensor) in (Tensor, torch.nn.Parameter) and tensor.data_ptr() and not tensor.is_neg():
        return tensor.contiguous()
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())


def precision(double: bool, double_inputs: bool) -> Route:
    """The route of the kernels that run on one thread, which have no vectors."""
    return Route(double=double, double_inputs=double_inputs)


class Launch:
    """A batch made ready for the kernels of one semiring and precision."""

    def __init__(self, batch: Batch, tags: Tensor | None, semiring: str, double: bool) -> None:
        rows, time, num_columns = batch.potentials.shape
        double_inputs, wide = batch.potentials.dtype == torch.float64, batch.is_wide()
        width = 1 if rows <= _MOST_ALONE and semiring != "log" else 8 if double else 16
        self.route = Route(semiring, width, double, double_inputs, wide)
        self.tables = circuit = batch.circuit.table(tables)
        weight = batch.potentials.new_zeros(circuit.num_columns) if batch.weight is None else in_memory(batch.weight)
        lengths = np.empty(rows + 2, np.int64)
        self.inputs = Inputs(
            tables=circuit,
            num_rows=rows,
            time=time,
            num_columns=num_columns,
            potentials=in_memory(batch.potentials),
            weight=weight,
            has_mask=batch.mask is not None,
            mask=None if batch.mask is None else in_memory(batch.mask),
            has_tags=tags is not None,
            tags=None if tags is None else in_memory(tags),
            exponentiate=semiring == "scaled" and not wide,
            lengths=lengths,
            positions=np.empty(rows * time, np.int32),
            totals=np.empty(circuit.num_entries + 3),
            shared=np.empty(circuit.num_entries, np.float64 if double else np.float32),
        )
        prepare_kernel[precision(double, double_inputs)](self.inputs.address)
        kept, self._longest = lengths[rows:].tolist()
        if tags is not None and kept < 0:
            check_tag_range(tags, batch.full_mask(), circuit.num_labels)
        self.all_kept = kept == rows * time
        self._order = np.arange(rows) if self.all_kept else (-lengths[:rows]).argsort(kind="stable")
        self.value = batch.potentials.new_empty(rows, dtype=torch.float64)
        self.status = np.empty(rows, np.uint8)

    def run(self, kernel: Kernel, per_pattern: bool = False, **outputs: Any) -> bool:
        """Call a kernel on every row, and return whether it succeeded on all."""
        circuit, longest, size = self.tables, self._longest, vector_bytes(self.route)
        row_bytes = circuit.row_size * size
        fits = longest * row_bytes <= _TAPE_BYTES
        segment = max(1, longest if fits else max(_TAPE_BYTES // 16 // row_bytes, math.isqrt(longest)))
        tape_bytes = (segment + longest // segment + 5) * row_bytes + circuit.num_inner * size
        groups = -(-self.inputs.num_rows // self.route.width)
        work = groups * longest * (circuit.num_flows + circuit.num_gates + 4 * circuit.num_states)
        num_threads = max(1, min(torch.get_num_threads(), groups, work // _THREAD_WORK))

        workspace, counters = Workspace.take(), np.zeros(3, np.int64)
        job = Job(
            inputs=self.inputs,
            tables=circuit,
            order=self._order,
            segment=segment,
            num_threads=num_threads,
            work=workspace.divided(circuit, self.route, per_pattern or self.route.wide, num_threads, tape_bytes),
            counters=counters,
            value=self.value,
            status=self.status,
            **outputs,
        )
        run_together(kernel[self.route], job, num_threads)
        workspace.give_back()
        return not counters[2]
