"""The two jobs that do not run the circuit, and so need no tiers, groups or tape: the lattice and the words' gains."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._circuit import depths
from ..._inputs import Batch
from ..._models import Model, word_parents
from ..protocol import Alignments, Gradient
from .kernels import GainJob, LatticeJob, LatticeWork, gain_kernel, lattice_kernel
from .launch import shape_of
from .machine import Several, ceil_div
from .routes import LABEL_SUMS, first_tier, gain_route, lattice_route, smallest_block
from .tabulate import tables_for

_SHARE_BYTES = 2**22
"""A thread keeps at most so much of a row's shares, unless its checkpoints would then be larger."""
_THREAD_WORK = 20_000
"""The places times steps, or the columns times cells, that repay waking a thread."""


def _num_threads(work: int, most: int) -> int:
    return max(1, min(torch.get_num_threads(), most, work // _THREAD_WORK))


def alignments(batch: Batch, tokens: Tensor, best: bool, gradient: Gradient | None) -> Alignments:
    """See ``Backend.alignments``."""
    shape, (_, potentials, weight, mask, _, _) = shape_of(batch), batch
    # Any tables hold the automaton. These are the ones that log Z has made.
    tables = batch.circuit.table(tables_for, smallest_block(LABEL_SUMS, shape, first_tier(LABEL_SUMS, shape)))
    route, places = lattice_route(shape.double_inputs), min(tokens.shape[1], shape.time) + 1
    num_vectors, num_threads = ceil_div(places, route.width), _num_threads(shape.rows * shape.time * places, shape.rows)
    segment = max(1, math.isqrt(shape.time), min(shape.time, _SHARE_BYTES // (num_vectors * route.vector_bytes)))
    own = LatticeWork.lay_out(route, time=shape.time, num_vectors=num_vectors, segment=segment)
    work = Several([LatticeWork(own) for _ in range(num_threads)])
    layout = LatticeJob.lay_out(
        route,
        tables=tables.layout,
        num_rows=shape.rows,
        time=shape.time,
        wide=shape.wide,
        has_mask=mask is not None,
        num_tokens=tokens.shape[1],
        best=best,
        has_gradient=gradient is not None,
        num_threads=num_threads,
        work=work.layout,
    )
    job, (marginals, counts) = LatticeJob(layout, tables=tables, work=work), gradient or (None, None)
    results = job.bind(
        potentials=potentials,
        weight=potentials.new_zeros(batch.model.num_columns) if weight is None else weight,
        mask=mask,
        tokens=tokens,
        marginals=marginals,
        counts=counts,
        counters=tokens.new_zeros(2),
    )
    lattice_kernel(job, num_threads)
    return Alignments(results["total"], results.get("frames"))


def _word_tree(model: Model) -> dict[str, Any]:
    """The tables of a ``GainJob``."""
    parents = model.table(word_parents)
    depth = depths(np.append(0, np.maximum(parents + 1, 0)))[1:]  # One more node is the root of them all.
    return {"parents": parents.astype(np.int32), "order": np.argsort(-depth, kind="stable").astype(np.int32)}


def word_gains(model: Model, marginals: Tensor) -> Tensor:
    """See ``Backend.word_gains``."""
    cells = marginals.flatten(0, 1)
    job = GainJob.of(
        gain_route(marginals.dtype == torch.float64),
        num_cells=len(cells),
        num_columns=model.num_columns,
        marginals=cells,
        counter=cells.new_zeros(1, dtype=torch.int64),
        **model.table(_word_tree),
    )
    gain_kernel(job, _num_threads(cells.numel(), len(cells)))
    gains: Tensor = job.gains.view_as(marginals)
    return gains
