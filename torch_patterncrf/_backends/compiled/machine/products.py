"""Work on whole arrays in the route's semiring: a matrix product with its sums in registers, and exponentials.

The matrix comes in panels, ``[outputs / PANEL, inputs, PANEL]``, so that it is read in the order in which it lies.
Several rows share each of its numbers; a row that runs alone takes a panel's outputs as its lanes instead.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .arithmetic import emit_plus, emit_times, emit_zero
from .compiler import when
from .elementary import Emitter
from .simd import INT64, emitter
from .types import Record, Scalars, Vectors

PANEL = 32
_SUMS = 8
"""Enough to hide the latency of an addition."""


@intrinsic
def _sum_some(typer: Any, outputs: Any, inputs: Any, matrix: Any, offset: Any, num_inputs: Any, first: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        outputs, inputs, matrix, offset, num_inputs, first = values
        route, scalar = signature.args[0].route, matrix.type.pointee
        alone = route.width == 1
        emit = Emitter(builder, ir.VectorType(scalar, PANEL if alone else route.width), route)
        sums = [cgutils.alloca_once_value(builder, emit_zero(emit)) for _ in range(1 if alone else _SUMS)]
        within = builder.urem(first, INT64(PANEL))
        start = builder.gep(
            builder.gep(matrix, [offset]), [builder.add(builder.mul(builder.sub(first, within), num_inputs), within)]
        )
        with cgutils.for_range(builder, num_inputs) as loop:
            value = builder.load(builder.gep(inputs, [loop.index]), align=4)
            line = builder.gep(start, [builder.mul(loop.index, INT64(PANEL))])
            if alone:
                value = emit.spread(builder.extract_element(value, INT64(0)))
                weights = [builder.load(builder.bitcast(line, emit.floats.as_pointer()), align=4)]
            else:
                weights = [emit.spread(builder.load(builder.gep(line, [INT64(index)]))) for index in range(_SUMS)]
            for total, weight in zip(sums, weights, strict=True):
                builder.store(emit_plus(emit, builder.load(total), emit_times(emit, weight, value)), total)
        results = builder.bitcast(builder.gep(outputs, [first]), emit.floats.as_pointer())
        for index, total in enumerate(sums):
            builder.store(builder.load(total), builder.gep(results, [INT64(index)]), align=4)

    return types.none(outputs, inputs, matrix, types.int64, types.int64, types.int64), lower


@when(lambda route: route.dense)
def multiply(
    job: Record, outputs: Vectors, num_outputs: int, inputs: Vectors, num_inputs: int, matrix: Scalars, offset: int
) -> None:
    """``outputs[j] = sum of inputs[i] * matrix[i, j]``, with the matrix at ``offset``. It may fill the last panel."""
    first = 0
    while first < num_outputs:
        _sum_some(outputs, inputs, matrix, offset, num_inputs, first)
        first += PANEL if job.route.width == 1 else _SUMS


@intrinsic
def from_scores(typer: Any, vectors: Any, count: Any) -> Any:
    """``from_score`` in place. A row that runs alone takes them as its lanes, and may overwrite up to 7 more."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        route, emit = vectors.route, emitter(context, builder, vectors.vector)
        at_once = _SUMS if route.width == 1 and not route.dual else 1
        if at_once > 1:
            emit = Emitter(builder, ir.VectorType(emit.floats.element, at_once), route)
        chunks = builder.udiv(builder.add(values[1], INT64(at_once - 1)), INT64(at_once))
        with cgutils.for_range(builder, chunks if route.scaled else INT64(0)) as loop:
            address = builder.gep(builder.bitcast(values[0], emit.floats.as_pointer()), [loop.index])
            builder.store(emit.exp(builder.load(address, align=4)), address, align=4)

    return types.none(vectors, types.int64), lower
