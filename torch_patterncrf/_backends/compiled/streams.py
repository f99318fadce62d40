"""A ``Trellis`` whose steps run in the stream kernel."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._circuit import Circuit
from ..._inputs import Batch
from ..trellis import Floats, Trellis
from .kernels import StreamJob, StreamTables, stream_kernel
from .machine import ceil_div
from .routes import STREAM_ROUTE

_ITEMS_PER_ARC = 6
"""The arcs run as a matrix if that has at most so many items for each."""
_LONG_ROW, _FEW_SLOTS = 20_000, 12
"""From so many steps, and up to so many slots, a trellis repays its setting up when it decodes one row."""


class CompiledTrellis(Trellis):
    """It keeps its job from push to push, and binds a new one only when ``Trellis`` has replaced an array."""

    def __init__(self, circuit: Circuit, weight: Floats, with_sums: bool) -> None:
        stream_kernel.machine_code(STREAM_ROUTE)  # If compiling fails, it does so before the stream has begun.
        super().__init__(circuit, weight, with_sums)
        width, sets = STREAM_ROUTE.width, circuit.automaton.step_sets
        num_groups = ceil_div(circuit.num_states, width)
        has_matrix = num_groups * width * circuit.num_slots <= _ITEMS_PER_ARC * len(circuit.arc_set)
        arrays: dict[str, Any] = {"set_parent": sets.parent, "set_column": sets.column, "arc_weights": self.arc_weights}
        arrays |= dict(zip(("first_step", "last_step", "closes"), circuit.fit, strict=True))
        arrays |= {
            name: getattr(circuit, name) for name in ("state_label", "gates", "arc_start", "arc_source", "arc_set")
        }
        self._tables = StreamTables.of(
            STREAM_ROUTE,
            num_labels=circuit.num_labels,
            num_columns=circuit.num_columns,
            num_states=circuit.num_states,
            num_gates=len(circuit.gates),
            num_arcs=len(circuit.arc_set),
            num_sets=len(sets.parent),
            has_matrix=has_matrix,
            num_groups=num_groups,
            **{name: np.ascontiguousarray(array) for name, array in arrays.items()},
        )
        if has_matrix:
            matrix = self._tables.array("matrix")
            matrix[:] = -math.inf
            matrix[circuit.arc_target // width, circuit.arc_source, circuit.arc_target % width] = self.arc_weights
        self._job: Any = None

    def _run(self) -> None:
        job = self._job
        if job is None or job.bound["tape"] is not self.tape or job.bound["staged"] is not self.staged:
            layout = StreamJob.lay_out(
                STREAM_ROUTE,
                tables=self._tables.layout,
                num_lines=len(self.tape),
                num_staged=len(self.staged),
                num_columns=self.staged.shape[1],
                has_sums=int(len(self.sums) > 0),
            )
            job = StreamJob(layout, tables=self._tables)
            job.bind(
                **{name: getattr(self, name) for name in ("registers", "staged", "messages", "sums", "tape", "marks")}
            )
            self._job = job
        stream_kernel(job)


def decode_small(batch: Batch) -> Tensor | None:
    """The ``[1, time]`` best labels of a batch that is one long row under a small circuit, and otherwise ``None``.

    The decode job would use one lane and two passes for it. A faulty row also gives ``None``, for that job to explain.
    """
    rows, time, _ = batch.potentials.shape
    if time < _LONG_ROW or rows != 1 or batch.circuit.num_slots > _FEW_SLOTS or batch.is_wide():
        return None
    if batch.mask is not None or batch.model.label_columns is not None:
        return None
    weight = np.zeros(batch.model.num_columns) if batch.weight is None else batch.weight.double().numpy(force=True)
    if not (weight < math.inf).all():
        return None
    trellis = CompiledTrellis(batch.circuit, weight.ravel(), with_sums=False)
    decided, fault = trellis.push(batch.potentials[0].numpy(force=True))
    if fault or (scores := trellis.messages + trellis.closings()).max() == -math.inf:
        return None
    return torch.cat([torch.from_numpy(decided), torch.from_numpy(trellis.path(int(scores.argmax())))])[None]
