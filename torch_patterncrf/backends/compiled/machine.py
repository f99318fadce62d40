"""What the kernels need below Python: raw pointers, transposes, an atomic counter, and how they are compiled."""

from __future__ import annotations

import platform
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import INT32, INT64, Vector, Vectors, convert, vector_of

_FLUSH_DENORMALS = 0x8040
_PREFETCH_BYTES = 3072
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")

# Kernels allocate nothing, so they do without reference counts.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
inline: Callable[..., Any] = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
subroutine: Callable[..., Any] = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
pasted: Callable[..., Any] = numba.njit(inline="always", **_OPTIONS)
"""For a thin wrapper of a large function: compiled on its own, it would have LLVM go over all of that again."""

# Numba checks only an entry point's own file for changes, so the cache is named for all of them.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """An entry point. It releases the GIL, and is cached on disk if any cache folder can be written."""
    function.__qualname__ += f"_{_SOURCES:08x}"
    options = {"nogil": True, **_OPTIONS}
    try:
        compiled: Callable[..., Any] = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        compiled = numba.njit(**options)(function)
    return compiled


@intrinsic
def pointers(typer: Any, ring: Any, record: Any) -> Any:
    """The named tuple with unchecked pointers for its arrays; ``[n, lanes]`` arrays become pointers to vectors.

    An array is seven machine words to pass and a pointer one, and the kernels pass dozens at every step.
    Numba cannot load a bool through a pointer, so flags are bytes.
    """

    def pointer_type(field: Any) -> Any:
        if not isinstance(field, types.Array):
            return field
        return Vectors(Vector(field.dtype, vector_of(ring).width)) if field.ndim == 2 else types.CPointer(field.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fields = cgutils.unpack_tuple(builder, values[1])
        for index, (given, wanted) in enumerate(zip(record, signature.return_type, strict=True)):
            if isinstance(given, types.Array):
                data = context.make_array(given)(context, builder, fields[index]).data
                fields[index] = builder.bitcast(data, context.get_value_type(wanted))
        return context.make_tuple(builder, signature.return_type, fields)

    return types.BaseTuple.from_types(list(map(pointer_type, record)), record.instance_class)(ring, record), lower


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


def _block_addresses(builder: Any, values: Any, width: int) -> tuple[list[Any], list[Any]]:
    vectors, matrix, rows, num_columns, column = values
    row_type = ir.VectorType(matrix.type.pointee, width).as_pointer()
    starts = (builder.mul(builder.load(builder.gep(rows, [INT64(lane)])), num_columns) for lane in range(width))
    in_matrix = [builder.bitcast(builder.gep(matrix, [builder.add(start, column)]), row_type) for start in starts]
    return [builder.gep(vectors, [builder.add(column, INT64(offset))]) for offset in range(width)], in_matrix


def _move_block(builder: Any, sources: list[Any], targets: list[Any]) -> None:
    loaded = [convert(builder, builder.load(source, align=4), targets[0].type.pointee) for source in sources]
    # Last lane first: a lane without a row of its own points at lane 0's, which then overwrites it.
    for value, target in reversed(list(zip(_transposed(builder, loaded), targets, strict=True))):
        builder.store(value, target, align=4)


@intrinsic
def _read_block(typer: Any, vectors: Any, matrix: Any, rows: Any, num_columns: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _move_block(builder, *reversed(_block_addresses(builder, values, vectors.vector.width)))

    return types.none(vectors, matrix, rows, types.int64, types.int64), lower


@intrinsic
def _write_block(typer: Any, vectors: Any, matrix: Any, rows: Any, num_columns: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _move_block(builder, *_block_addresses(builder, values, vectors.vector.width))

    return types.none(vectors, matrix, rows, types.int64, types.int64), lower


@subroutine
def read_columns(ring: Any, vectors: Any, matrix: Any, rows: Any, num_columns: int) -> None:
    """``vectors[column, lane] = matrix[rows[lane], column]``."""
    width = len(ring.lanes)
    if num_columns >= width:
        for column in range(0, num_columns, width):
            _read_block(vectors, matrix, rows, num_columns, min(column, num_columns - width))
    else:
        for column in range(num_columns):
            for lane in range(width):
                vectors[column, lane] = matrix[rows[lane] * num_columns + column]


@subroutine
def write_columns(ring: Any, vectors: Any, matrix: Any, rows: Any, num_columns: int) -> None:
    """``matrix[rows[lane], column] = vectors[column, lane]``; of lanes with the same row, the first wins."""
    width = len(ring.lanes)
    if num_columns >= width:
        for column in range(0, num_columns, width):
            _write_block(vectors, matrix, rows, num_columns, min(column, num_columns - width))
    else:
        for column in range(num_columns):
            for lane in range(width - 1, -1, -1):
                matrix[rows[lane] * num_columns + column] = vectors[column, lane]


@intrinsic
def prefetch(typer: Any, vectors: Any) -> Any:
    """Ask for the memory some way past a pointer that is moving up. Any address is safe."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.gep(builder.bitcast(values[0], cgutils.voidptr_t), [INT64(_PREFETCH_BYTES)])
        function_type = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        builder.call(function, [address, INT32(0), INT32(2), INT32(1)])  # To read, into the second-level data cache.

    return types.none(vectors), lower


@intrinsic
def claim(typer: Any, counter: Any) -> Any:
    """Atomically, ``counter[0]++``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", values[0], INT64(1), "monotonic")

    return types.int64(counter), lower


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
