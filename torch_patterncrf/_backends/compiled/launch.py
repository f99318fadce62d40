"""From tensors to a kernel call: the route, memory and threads. None of these choices depends on timing."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._inputs import Batch, check_tag_range
from ..._runtime.threads import run_together
from ..protocol import Gradient
from .kernels import FAILURES, KEPT, LONGEST, OUT_OF_RANGE, Inputs, Job, Tables, prepare_kernel
from .machine import Kernel, Route
from .tables import tables
from .workspace import Workspace, vector_bytes

_TAPE_BYTES = 2**26
"""What a group's messages may take before they are checkpointed, in segments small enough to stay in cache."""
_THREAD_WORK = 5_000
"""The vector operations that repay waking a thread. Those of a row that runs alone count for an eighth."""
_SUMMARY = FAILURES + 1
_SMALLEST_BLOCKS = 12, 24, 72
"""The sources and targets that repay a product and its gradient: for walks and few long rows, few rows, and many."""
_ON_CPU = torch.from_numpy(np.empty(0))
_PLAIN_ROUTES = [[Route("scaled", 1, double, inputs) for inputs in (False, True)] for double in (False, True)]
"""Of the kernels that run before and after a job."""


def in_memory(tensor: Tensor) -> Tensor:
    """A contiguous tensor whose address a kernel can read. The caller's own is left exactly as it is."""
    if type(tensor) in (Tensor, torch.nn.Parameter) and tensor.data_ptr() and not tensor.is_neg():
        return tensor.contiguous()
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())


def new_tensor(shape: tuple[int, ...], dtype: torch.dtype, zeros: bool = False) -> Tensor:
    """For a kernel to fill. A large one comes from NumPy, which asks for huge pages: faults would outlast the work."""
    if math.prod(shape) < 2**19:
        return _ON_CPU.new_zeros(shape, dtype=dtype) if zeros else _ON_CPU.new_empty(shape, dtype=dtype)
    return torch.from_numpy((np.zeros if zeros else np.empty)(shape, str(dtype).removeprefix("torch.")))


def _width(rows: int, semiring: str, double: bool, circuit: Tables, rare: bool) -> int:
    """The rows in a group. A large block fills the lanes by itself. Half a vector lets two threads share 16 rows.

    Each width is compiled on its own, so a ``rare`` route does without the one that gains least.
    """
    if semiring == "log" or (rare and rows <= 16 and not circuit.block.num_sources):
        return 8
    return 1 if rows <= (6 if circuit.block.num_sources >= 32 else 2) else 8 if double or rows <= 16 else 16


def _carve(
    rows: int, time: int, num_entries: int, num_placed: int, double: bool
) -> tuple[Any, int, int, int, int, int]:
    """The arrays of :class:`Inputs` in one allocation, since each would take as long as many steps of a small chain.

    Returns its 64-bit words, and the addresses of four arrays by row, the totals, the positions and the two of weights.
    """
    itemsize = 8 if double else 4
    before, shared_bytes = 8 * (_SUMMARY + 4 * rows + num_entries + 3), (num_entries + 32 - num_entries % 16) * itemsize
    words = np.empty((before + 4 * rows * time + shared_bytes + num_placed * itemsize) // 8 + 9, np.int64)
    start = words.ctypes.data
    shared = start + before + 4 * rows * time
    shared += -shared % 64
    return words, start + 8 * _SUMMARY, start + 8 * (_SUMMARY + 4 * rows), start + before, shared, shared + shared_bytes


class Launch:
    """A batch made ready for the kernels of one route.

    Args:
        walk: The labellings to find for each row, if the job is a walk.
        per_pattern: Whether the marginals of all columns are wanted at each position.
        direction: For dual numbers, the slopes of the potentials and of each row's weights. With ``restarts``, which
            makes it a route for spans, 1 for each label that is allowed.
        centred: Whether the direction's mean is 0 at each position.
    """

    def __init__(
        self,
        batch: Batch,
        tags: Tensor | None,
        semiring: str,
        double: bool,
        *,
        walk: int = 0,
        per_pattern: bool = False,
        direction: Gradient | None = None,
        centred: bool = False,
        restarts: Tensor | None = None,
    ) -> None:
        rows, time, num_columns = batch.potentials.shape
        double_inputs, wide = batch.potentials.dtype == torch.float64, batch.is_wide()
        dual, spans = direction is not None and restarts is None, restarts is not None
        self.batch, self.plain_route = batch, _PLAIN_ROUTES[double][double_inputs]
        smallest = _SMALLEST_BLOCKS[0 if walk or (rows <= 2 and time > 512) else 1 if rows <= 6 else 2]
        blocked = not (wide or dual or per_pattern or semiring == "log")
        self.tables = circuit = batch.circuit.table(tables, smallest if blocked else None)
        listing = walk > 1 or (walk > 0 and semiring != "max")
        width = _width(rows, semiring, double, circuit, dual or spans or listing)
        self.route = Route(semiring, width, double, double_inputs, wide, dual, spans, listing)

        extra = {} if batch.mask is None else {"has_mask": True, "mask": in_memory(batch.mask)}
        if tags is not None:
            extra |= {"has_tags": True, "tags": in_memory(tags)}
        if direction is not None:
            by_position, by_row = (None if part is None else in_memory(part) for part in direction)
            extra |= {"direction": by_position, "direction_by_row": by_row, "centred": centred, "restarts": restarts}
        num_placed = 0 if wide or dual else circuit.first_arc if walk else circuit.num_places
        words, lengths, totals, positions, shared, placed = _carve(rows, time, circuit.num_entries, num_placed, double)
        self._words, self._lengths = words, lengths
        self.inputs = Inputs(
            tables=circuit,
            num_rows=rows,
            time=time,
            num_columns=num_columns,
            potentials=in_memory(batch.potentials),
            weight=batch.potentials.new_zeros(circuit.num_columns) if batch.weight is None else in_memory(batch.weight),
            exponentiate=semiring == "scaled" and not (wide or dual),
            summary=words,
            lengths=lengths,
            order=lengths + 8 * rows,
            positions=positions,
            totals=totals,
            shared=shared,
            shared_vectors=shared,
            num_placed=num_placed,
            placed=placed,
            **extra,
        )
        prepare_kernel[self.plain_route](self.inputs.address)
        kept, self._longest = words.item(KEPT), words.item(LONGEST)
        if tags is not None and kept < 0:
            check_tag_range(tags, batch.full_mask(), circuit.num_labels)
        self.all_kept = kept == rows * time
        if kept != rows * self._longest:
            self._by_row(1)[:] = (-self._by_row(0)).argsort(kind="stable")
        self.value = batch.potentials.new_empty(rows, dtype=torch.float64)

    def _by_row(self, index: int) -> Any:
        """The lengths, the order, the errors or the statuses."""
        return self._words[_SUMMARY + index * self.inputs.num_rows :][: self.inputs.num_rows]

    @property
    def errors(self) -> Tensor:
        """``[batch]``: the range guard's bounds."""
        return torch.from_numpy(self._by_row(2).view(np.float64))

    @property
    def status(self) -> Tensor:
        """``[batch]``."""
        return torch.from_numpy(self._by_row(3))

    def run(self, kernel: Kernel, **outputs: Any) -> None:
        """Call a kernel on every row, and set ``succeeded`` to whether it did on all."""
        circuit, longest, size = self.tables, self._longest, vector_bytes(self.route)
        row_bytes = circuit.row_size * size
        fits = longest * row_bytes <= _TAPE_BYTES
        segment = max(1, longest if fits else max(_TAPE_BYTES // 16 // row_bytes, math.isqrt(longest)))
        tape_bytes = (segment + longest // segment + 5) * row_bytes + circuit.num_spilled * size
        groups = -(-self.inputs.num_rows // self.route.width)
        alone = self.route.width == 1
        work = groups * longest * (circuit.num_used + circuit.num_gates + 4 * circuit.num_states)
        num_threads = max(1, min(torch.get_num_threads(), groups, work // (_THREAD_WORK * (8 if alone else 1))))

        workspace = Workspace.take()
        job = Job(
            inputs=self.inputs,
            tables=circuit,
            segment=segment,
            num_checkpoints=longest // segment + 2,
            num_threads=num_threads,
            work=workspace.divided(circuit, self.route, num_threads, tape_bytes),
            value=self.value,
            errors=self._lengths + 16 * self.inputs.num_rows,
            status=self._lengths + 24 * self.inputs.num_rows,
            **outputs,
        )
        run_together(kernel[self.route], job, num_threads)
        workspace.give_back()
        self.succeeded = not self._words.item(FAILURES)

    def out_of_range(self) -> Tensor:
        """``[batch]``: the rows that the range guard has rejected."""
        return self.status == OUT_OF_RANGE
