"""Operations on whole buffers in the route's semiring: a matrix product, and exponentials.

A matrix from ``inputs`` to ``outputs`` is stored in *panels* of ``PANEL`` outputs, so that the product reads it in the
order in which it lies. Its shape is ``[parts, ceil_div(outputs, PANEL), inputs, PANEL]``:

    the weight of input i in output j  =  matrix[0][j // PANEL][i][j % PANEL]

Dual numbers have their derivatives in ``matrix[1]``. The last panel is filled up with the semiring's zero.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from .arithmetic import emit_zero
from .compiler import inline
from .elementary import Emitter
from .records import Record
from .simd import INT32, INT64, VectorsType, emitter, emitter_class
from .types import Route, Scalars, Vectors

PANEL = 32
_SUMS = 8
"""The most outputs that a group of rows adds up at once. That is enough to hide the latency of an addition."""
EXP_CHUNK = 8
"""How many single numbers :func:`exponentiate` takes as one vector."""


def _outputs_at_once(route: Route) -> int:
    """How many outputs one loop over the inputs adds up. Their sums take at most half of the processor's registers."""
    features = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
    half_of_registers = 1024 if "+avx512f" in features else 256  # In bytes.
    return PANEL if route.width == 1 else max(1, min(_SUMS, half_of_registers // route.vector_bytes))


@intrinsic
def _sum_outputs(typer: Any, outputs: Any, inputs: Any, num_inputs: Any, panel: Any, slopes: Any, within: Any) -> Any:
    """``outputs[j] = sum over i of inputs[i] * panel[i][within + j]``, with the sums kept in registers.

    It does this for as many ``j`` as :func:`_outputs_at_once` says, and returns that number. The lanes of a group share
    each weight. A row that runs alone has no lanes to fill, so it takes all ``PANEL`` outputs as one vector.
    Only dual numbers read ``slopes``, which is the same panel of the derivatives.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        outputs, inputs, num_inputs, *panels, within = values
        route = signature.args[0].route
        alone, parts, number = route.width == 1, 1 + route.dual, panels[0].type.pointee
        plain = Emitter(builder, ir.VectorType(number, PANEL if alone else route.width), route)
        emit = emitter_class(route)(builder, ir.VectorType(number, parts * plain.floats.count), route)

        def joined(vectors: list[Any]) -> Any:
            return emit.join(*vectors) if route.dual else vectors[0]

        def weights(panel: Any, index: Any) -> Any:
            address = builder.gep(panel, [index])
            if alone:
                return builder.load(builder.bitcast(address, plain.floats.as_pointer()), align=4)
            return plain.spread(builder.load(address))

        count = _outputs_at_once(route)
        sums = [cgutils.alloca_once_value(builder, emit_zero(emit)) for _ in range(1 if alone else count)]
        with cgutils.for_range(builder, num_inputs) as loop:
            value = builder.load(builder.gep(inputs, [loop.index]), align=4)
            if alone:
                value = joined([plain.spread(builder.extract_element(value, INT64(part))) for part in range(parts)])
            first = builder.add(within, builder.mul(loop.index, INT64(PANEL)))
            for index, total in enumerate(sums):
                weight = joined([weights(panel, builder.add(first, INT64(index))) for panel in panels[:parts]])
                if route.maximal:
                    builder.store(emit.maximum(builder.load(total), emit.add(weight, value)), total)
                else:
                    builder.store(emit.mul_add(weight, value, builder.load(total)), total)
        for index, total in enumerate(map(builder.load, sums)):
            if alone and route.dual:  # Each output is an item of its own, with its derivative right after its value.
                order = [part * PANEL + output for output in range(PANEL) for part in range(2)]
                total = builder.shuffle_vector(total, total, ir.VectorType(INT32, 2 * PANEL)(order))
            builder.store(
                total, builder.gep(builder.bitcast(outputs, total.type.as_pointer()), [INT64(index)]), align=4
            )
        return INT64(count)

    return types.int64(outputs, inputs, types.int64, panel, slopes, types.int64), lower


@inline
def multiply(job: Record, outputs: Vectors, inputs: Vectors, matrix: Scalars, first: int, stop: int) -> None:
    """``outputs[j] = sum over i of inputs[i] * the weight of i in j``, for ``first <= j < stop``.

    Bounds:
        The caller gives ``inputs`` with ``matrix.shape[2]`` items, a matrix with at least ``ceil_div(stop, PANEL)``
        panels in each part, and ``outputs`` with room for ``round_up(stop, PANEL)`` items, all of which from ``first``
        on may be written. ``first`` starts at a multiple of ``PANEL`` and moves in steps that divide it, so one call of
        ``_sum_outputs`` stays within one panel.
    """
    slopes = matrix[1 if job.route.dual else 0]
    while first < stop:
        own, own_slopes = matrix[0][first // PANEL].flat, slopes[first // PANEL].flat
        first += _sum_outputs(outputs + first, inputs, matrix.shape[2], own, own_slopes, first % PANEL)


@intrinsic
def exponentiate(typer: Any, record: Any, scores: Any, count: Any) -> Any:
    """Replace the first ``count`` items, which are scores of at most about 0, by the semiring's elements for them.

    That changes nothing in the max semiring. The buffer holds ``Vectors`` or ``Scalars``.

    Bounds:
        Items that are single numbers are taken ``EXP_CHUNK`` at a time. So the caller gives a buffer with room for
        ``round_up(count, EXP_CHUNK)`` items, and those past ``count`` are left with garbage.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        route, (_, start, count) = record.route, values
        if route.maximal:
            return
        if isinstance(scores, VectorsType) and (route.width > 1 or route.paired):
            emit, chunks = emitter(context, builder, scores.vector), count
        else:
            number = ir.DoubleType() if route.double else ir.FloatType()
            emit = Emitter(builder, ir.VectorType(number, EXP_CHUNK), route)
            chunks = builder.udiv(builder.add(count, INT64(EXP_CHUNK - 1)), INT64(EXP_CHUNK))
        with cgutils.for_range(builder, chunks) as loop:
            address = builder.gep(builder.bitcast(start, emit.floats.as_pointer()), [loop.index])
            builder.store(emit.exp(builder.load(address, align=4)), address, align=4)

    return types.none(record, scores, types.int64), lower
