"""Operations on whole buffers in the route's semiring: a matrix product, and exponentials.

A matrix from ``inputs`` to ``outputs`` is stored in *panels* of ``PANEL`` outputs, so that the product reads it in the
order in which it lies. Its shape is ``[ceil_div(outputs, PANEL), inputs, PANEL]``:

    the weight of input i in output j  =  matrix[j // PANEL][i][j % PANEL]

The last panel is filled up with the semiring's zero.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .arithmetic import emit_plus, emit_times, emit_zero
from .buffers import Record
from .compiler import when
from .elementary import Emitter
from .simd import INT64, VectorsType, emitter
from .types import Scalars, Vectors

PANEL = 32
_SUMS = 8
"""How many outputs a group of rows adds up at once. That is enough to hide the latency of an addition."""
EXP_CHUNK = 8
"""How many single numbers :func:`exponentiate` takes as one vector."""


@intrinsic
def _sum_outputs(typer: Any, outputs: Any, inputs: Any, num_inputs: Any, panel: Any, within: Any) -> Any:
    """``outputs[j] = sum over i of inputs[i] * panel[i][within + j]``, with the sums kept in registers.

    A group of rows does this for ``j < _SUMS``, and its lanes share each weight. A row that runs alone has no lanes
    to fill, so it takes all ``PANEL`` outputs as one vector, and ``within`` must be 0.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        outputs, inputs, num_inputs, panel, within = values
        route = signature.args[0].route
        alone = route.width == 1
        emit = Emitter(builder, ir.VectorType(panel.type.pointee, PANEL if alone else route.width), route)
        sums = [cgutils.alloca_once_value(builder, emit_zero(emit)) for _ in range(1 if alone else _SUMS)]
        start = builder.gep(panel, [within])
        with cgutils.for_range(builder, num_inputs) as loop:
            value = builder.load(builder.gep(inputs, [loop.index]), align=4)
            first = builder.gep(start, [builder.mul(loop.index, INT64(PANEL))])
            if alone:
                value = emit.spread(builder.extract_element(value, INT64(0)))
                weights = [builder.load(builder.bitcast(first, emit.floats.as_pointer()), align=4)]
            else:
                weights = [emit.spread(builder.load(builder.gep(first, [INT64(index)]))) for index in range(_SUMS)]
            for total, weight in zip(sums, weights, strict=True):
                builder.store(emit_plus(emit, builder.load(total), emit_times(emit, weight, value)), total)
        results = builder.bitcast(outputs, emit.floats.as_pointer())
        for index, total in enumerate(sums):
            builder.store(builder.load(total), builder.gep(results, [INT64(index)]), align=4)

    return types.none(outputs, inputs, types.int64, panel, types.int64), lower


@when(lambda route: not route.varying and route.semiring != "log")
def multiply(job: Record, outputs: Vectors, num_outputs: int, inputs: Vectors, matrix: Scalars) -> None:
    """``outputs[j] = sum over i of inputs[i] * the weight of i in j``, for ``j < num_outputs``.

    The routes for which this is not compiled never have a matrix.

    Bounds:
        The caller gives ``inputs`` with ``matrix.shape[1]`` items, a matrix with ``ceil_div(num_outputs, PANEL)``
        panels, and ``outputs`` with room for ``round_up(num_outputs, PANEL)`` items, all of which may be written.
        ``first`` moves in steps that divide ``PANEL``, so one call of ``_sum_outputs`` stays within one panel.
    """
    first = 0
    while first < num_outputs:
        _sum_outputs(outputs + first, inputs, matrix.shape[1], matrix[first // PANEL].flat, first % PANEL)
        first += PANEL if job.route.width == 1 else _SUMS


@intrinsic
def exponentiate(typer: Any, record: Any, scores: Any, count: Any) -> Any:
    """Replace the first ``count`` items, which are scores of at most 0, by the semiring's elements for them.

    That changes nothing unless the route is scaled. The buffer holds ``Vectors`` or ``Scalars``.

    Bounds:
        Items that are single numbers are taken ``EXP_CHUNK`` at a time. So the caller gives a buffer with room for
        ``round_up(count, EXP_CHUNK)`` items, and those past ``count`` are left with garbage.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        route, (_, start, count) = record.route, values
        if not route.scaled:
            return
        if isinstance(scores, VectorsType) and (route.width > 1 or route.dual):
            emit, chunks = emitter(context, builder, scores.vector), count
        else:
            number = ir.DoubleType() if route.double else ir.FloatType()
            emit = Emitter(builder, ir.VectorType(number, EXP_CHUNK), route)
            chunks = builder.udiv(builder.add(count, INT64(EXP_CHUNK - 1)), INT64(EXP_CHUNK))
        with cgutils.for_range(builder, chunks) as loop:
            address = builder.gep(builder.bitcast(start, emit.floats.as_pointer()), [loop.index])
            builder.store(emit.exp(builder.load(address, align=4)), address, align=4)

    return types.none(record, scores, types.int64), lower
