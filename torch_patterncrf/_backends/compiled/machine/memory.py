"""What the kernels need below Python: transposes, an atomic counter, and the processor's floating-point mode."""

from __future__ import annotations

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import subroutine
from .simd import INT32, INT64, convert
from .types import Floats, Int64s, Record, Route, Vectors

_FLUSH_DENORMALS = 0x8040
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Swap the off-diagonal blocks of size 1, 2, 4, ..."""
    width, size = len(rows), 1
    while size < width:
        low = [lane + width - size if lane & size else lane for lane in range(width)]
        high = [lane + width if lane & size else lane + size for lane in range(width)]
        rows = [
            builder.shuffle_vector(
                rows[row & ~size], rows[row | size], ir.VectorType(INT32, width)(high if row & size else low)
            )
            for row in range(width)
        ]
        size *= 2
    return rows


def _block_addresses(builder: Any, values: Any, route: Route) -> tuple[list[Any], list[Any]]:
    vectors, matrix, rows, num_columns, column, part = values
    row_type, half = (
        ir.VectorType(item, route.width).as_pointer() for item in (matrix.type.pointee, vectors.type.pointee.element)
    )
    starts = (builder.mul(builder.load(builder.gep(rows, [INT64(lane)])), num_columns) for lane in range(route.width))
    in_matrix = [builder.bitcast(builder.gep(matrix, [builder.add(start, column)]), row_type) for start in starts]
    wholes = (builder.gep(vectors, [builder.add(column, INT64(offset))]) for offset in range(route.width))
    return [builder.gep(builder.bitcast(whole, half), [part]) for whole in wholes], in_matrix


def _move_block(builder: Any, sources: list[Any], targets: list[Any]) -> None:
    loaded = [convert(builder, builder.load(source, align=4), targets[0].type.pointee) for source in sources]
    # Last lane first: a lane without a row of its own points at lane 0's, which then overwrites it.
    for value, target in reversed(list(zip(_transposed(builder, loaded), targets, strict=True))):
        builder.store(value, target, align=4)


@intrinsic
def _read_block(typer: Any, vectors: Any, matrix: Any, rows: Any, num_columns: Any, column: Any, part: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _move_block(builder, *reversed(_block_addresses(builder, values, vectors.route)))

    return types.none(vectors, matrix, rows, types.int64, types.int64, types.int64), lower


@intrinsic
def _write_block(typer: Any, vectors: Any, matrix: Any, rows: Any, num_columns: Any, column: Any, part: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _move_block(builder, *_block_addresses(builder, values, vectors.route))

    return types.none(vectors, matrix, rows, types.int64, types.int64, types.int64), lower


@subroutine
def read_columns(job: Record, vectors: Vectors, matrix: Floats, rows: Int64s, num_columns: int, part: int) -> None:
    """``vectors[column, lane] = matrix[rows[lane], column]``. Part 1 is the derivative of a dual number."""
    width, column = job.route.width, 0
    while num_columns - column > width // 8 and num_columns >= width:
        _read_block(
            vectors, matrix, rows, num_columns, column if column + width < num_columns else num_columns - width, part
        )
        column += width
    for rest in range(column, num_columns):
        for lane in range(width):
            vectors[rest, part * width + lane] = matrix[rows[lane] * num_columns + rest]


@subroutine
def write_columns(job: Record, vectors: Vectors, matrix: Floats, rows: Int64s, num_columns: int) -> None:
    """The inverse, with the derivatives of dual numbers. Of lanes with the same row, the first wins."""
    width, column, part = job.route.width, 0, 1 if job.route.dual else 0
    while num_columns - column > width // 8 and num_columns >= width:
        _write_block(
            vectors, matrix, rows, num_columns, column if column + width < num_columns else num_columns - width, part
        )
        column += width
    for rest in range(column, num_columns):
        for lane in range(width - 1, -1, -1):
            matrix[rows[lane] * num_columns + rest] = vectors[rest, part * width + lane]


@intrinsic
def prefetch(typer: Any, vectors: Any, count: Any) -> Any:
    """Ask for the memory of a constant number of vectors. Any address is safe."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start = builder.bitcast(values[0], cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [start.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for line in range(count.literal_value * context.get_abi_sizeof(values[0].type.pointee) // 64):
            # To read, into the second-level data cache.
            builder.call(function, [builder.gep(start, [INT64(64 * line)]), INT32(0), INT32(2), INT32(1)])

    return (types.none(vectors, count), lower) if isinstance(count, types.IntegerLiteral) else None


@intrinsic
def claim(typer: Any, counters: Any, index: Any) -> Any:
    """Atomically, ``counters[index]++``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", builder.gep(values[0], [values[1]]), INT64(1), "monotonic")

    return types.int64(counters, types.int64), lower


def _control_register(builder: Any, name: str, cell: Any) -> None:
    if _IS_X86:
        address = builder.bitcast(cell, cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [address.type])
        builder.call(cgutils.get_or_insert_function(builder.module, function_type, f"llvm.x86.sse.{name}"), [address])


@intrinsic
def flush_denormals(typer: Any) -> Any:
    """Treat denormals, which are many times slower on x86, as 0. Returns the mode for :func:`restore_mode`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell = cgutils.alloca_once_value(builder, INT32(0))
        _control_register(builder, "stmxcsr", cell)
        mode = builder.load(cell)
        builder.store(builder.or_(mode, INT32(_FLUSH_DENORMALS)), cell)
        _control_register(builder, "ldmxcsr", cell)
        return mode

    return types.int32(), lower


@intrinsic
def restore_mode(typer: Any, mode: Any) -> Any:
    """Undo :func:`flush_denormals`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))

    return types.none(types.int32), lower
