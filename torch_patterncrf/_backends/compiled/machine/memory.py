"""What the kernels need of the machine: transposes, prefetching, atomic counters, yielding, the floating-point mode.

A tensor holds a row's columns side by side, and a kernel wants one column of several rows side by side, one row in
each lane. :func:`read_columns` and :func:`write_columns` transpose between the two.
"""

from __future__ import annotations

import ctypes
import platform
import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import subroutine
from .records import Record
from .simd import INT32, INT64, convert
from .types import Floats, Int64s, Route, Vectors

_FLUSH_DENORMALS = 0x8040
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose a square of vectors, by swapping its off-diagonal parts of size 1, then 2, then 4, and so on."""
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


def _tile_addresses(builder: Any, values: Any, route: Route) -> tuple[list[Any], list[Any]]:
    """The two sides of a *tile*, which is ``width`` columns from ``column`` on for each of ``width`` lanes.

    Returns:
        A pointer into ``vectors`` for each column, and a pointer into ``matrix`` for each lane.
    """
    vectors, matrix, indices, num_columns, column, part = values
    matrix_side = ir.VectorType(matrix.type.pointee, route.width).as_pointer()
    vector_side = ir.VectorType(vectors.type.pointee.element, route.width).as_pointer()
    in_vectors, in_matrix = [], []
    for offset in range(route.width):
        start = builder.mul(builder.load(builder.gep(indices, [INT64(offset)])), num_columns)
        in_matrix.append(builder.bitcast(builder.gep(matrix, [builder.add(start, column)]), matrix_side))
        vector = builder.gep(vectors, [builder.add(column, INT64(offset))])
        in_vectors.append(builder.gep(builder.bitcast(vector, vector_side), [part]))
    return in_vectors, in_matrix


def _move_tile(builder: Any, sources: list[Any], targets: list[Any]) -> None:
    loaded = [convert(builder, builder.load(source, align=4), targets[0].type.pointee) for source in sources]
    # The last lane is stored first: an idle lane has the index of lane 0, which then overwrites what it wrote.
    for value, target in reversed(list(zip(_transposed(builder, loaded), targets, strict=True))):
        builder.store(value, target, align=4)


@intrinsic
def _read_tile(typer: Any, vectors: Any, matrix: Any, indices: Any, num_columns: Any, column: Any, part: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        in_vectors, in_matrix = _tile_addresses(builder, values, vectors.route)
        _move_tile(builder, in_matrix, in_vectors)

    return types.none(vectors, matrix, indices, types.int64, types.int64, types.int64), lower


@intrinsic
def _write_tile(typer: Any, vectors: Any, matrix: Any, indices: Any, num_columns: Any, column: Any, part: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        in_vectors, in_matrix = _tile_addresses(builder, values, vectors.route)
        _move_tile(builder, in_vectors, in_matrix)

    return types.none(vectors, matrix, indices, types.int64, types.int64, types.int64), lower


@subroutine
def read_columns(job: Record, vectors: Vectors, matrix: Floats, indices: Int64s, part: int) -> None:
    """``vectors[column, lane] = matrix[indices[lane]][column]``, for every column of the matrix and every lane.

    Args:
        part: 0 to fill the values, or 1 to fill the derivatives of dual numbers.

    Bounds:
        The caller gives ``vectors`` with at least ``matrix.shape[1]`` items, and one index below ``matrix.shape[0]``
        for each lane. Columns move in tiles only if there are enough for one, and the last tile is shifted back to
        end at the last column. A rest of very few columns moves number by number, and so do those of a single lane.
    """
    width, num_columns, done = job.route.width, matrix.shape[1], 0
    while 1 < width <= num_columns and num_columns - done > width // 8:
        first = done if done + width < num_columns else num_columns - width
        _read_tile(vectors, matrix.flat, indices, num_columns, first, part)
        done += width
    first_row = matrix[indices[0]]  # Looked up before the loop, so that LLVM vectorises the copy of a single lane.
    while done < num_columns:
        vectors[done, part * width] = first_row[done]
        for lane in range(1, width):
            vectors[done, part * width + lane] = matrix[indices[lane]][done]
        done += 1


@subroutine
def write_columns(job: Record, vectors: Vectors, matrix: Floats, indices: Int64s, part: int) -> None:
    """``matrix[indices[lane]][column] = vectors[column, lane]``, with the bounds of :func:`read_columns`.

    ``part`` is as there. Where several lanes have the same index, the first of them wins.
    """
    width, num_columns, done = job.route.width, matrix.shape[1], 0
    while 1 < width <= num_columns and num_columns - done > width // 8:
        first = done if done + width < num_columns else num_columns - width
        _write_tile(vectors, matrix.flat, indices, num_columns, first, part)
        done += width
    first_row = matrix[indices[0]]
    while done < num_columns:
        for lane in range(width - 1, 0, -1):
            matrix[indices[lane]][done] = vectors[done, part * width + lane]
        first_row[done] = vectors[done, part * width]
        done += 1


def _fetch_line(builder: Any, address: Any, offset: int = 0) -> None:
    start = builder.bitcast(address, cgutils.voidptr_t)
    function_type = ir.FunctionType(ir.VoidType(), [start.type, INT32, INT32, INT32])
    function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
    # The three numbers mean: for reading, into the second-level cache, as data.
    builder.call(function, [builder.gep(start, [INT64(offset)]), INT32(0), INT32(2), INT32(1)])


@intrinsic
def prefetch(typer: Any, vectors: Any, count: Any) -> Any:
    """Ask the processor to fetch a constant number of vectors. This is no access, so any address is safe."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for line in range(count.literal_value * context.get_abi_sizeof(values[0].type.pointee) // 64):
            _fetch_line(builder, values[0], 64 * line)

    return (types.none(vectors, count), lower) if isinstance(count, types.IntegerLiteral) else None


@intrinsic
def prefetch_item(typer: Any, numbers: Any, index: Any) -> Any:
    """The same for the cache line of ``numbers[index]``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _fetch_line(builder, builder.gep(values[0], [values[1]]))

    return types.none(numbers, types.int64), lower


@intrinsic
def claim(typer: Any, counters: Any, index: Any) -> Any:
    """Add one to ``counters[index]`` atomically, and return what it was before."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", builder.gep(values[0], [values[1]]), INT64(1), "monotonic")

    return types.int64(counters, types.int64), lower


@intrinsic
def observe(typer: Any, counters: Any, index: Any) -> Any:
    """Read ``counters[index]``. Whatever the thread that has set it wrote before that can then be read too."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.gep(values[0], [values[1]]), "acquire", 8)

    return types.int64(counters, types.int64), lower


@intrinsic
def change(typer: Any, counters: Any, index: Any, old: Any, new: Any) -> Any:
    """Set ``counters[index]`` to ``new`` atomically if it is ``old``, and return whether it was."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = builder.cmpxchg(builder.gep(values[0], [values[1]]), values[2], values[3], "acq_rel", "acquire")
        return builder.extract_value(result, 1)

    return types.boolean(counters, types.int64, types.int64, types.int64), lower


def _find_yield() -> int:
    try:
        if sys.platform == "win32":
            return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value or 0
        return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0
    except (OSError, AttributeError):
        return 0


YIELD_ADDRESS = _find_yield()
"""Where the system's function is that lets another thread have this one's processor, or 0 if there is none.

It differs between processes, so a kernel must find it in a record, and not as a constant in its machine code.
"""


@intrinsic
def call_at(typer: Any, address: Any) -> Any:
    """Call the C function at an address. It takes no argument, and its result is dropped."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.call(builder.inttoptr(values[0], ir.FunctionType(INT32, []).as_pointer()), [])

    return types.none(types.int64), lower


def _control_register(builder: Any, name: str, word: Any) -> None:
    """Store the SSE control register in memory (``stmxcsr``) or load it from there (``ldmxcsr``), on x86 only."""
    if _IS_X86:
        address = builder.bitcast(word, cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [address.type])
        builder.call(cgutils.get_or_insert_function(builder.module, function_type, f"llvm.x86.sse.{name}"), [address])


@intrinsic
def flush_denormals(typer: Any) -> Any:
    """Treat denormals, which are many times slower on x86, as 0. Returns the mode for :func:`restore_mode`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = cgutils.alloca_once_value(builder, INT32(0))
        _control_register(builder, "stmxcsr", word)
        mode = builder.load(word)
        builder.store(builder.or_(mode, INT32(_FLUSH_DENORMALS)), word)
        _control_register(builder, "ldmxcsr", word)
        return mode

    return types.int32(), lower


@intrinsic
def restore_mode(typer: Any, mode: Any) -> Any:
    """Undo :func:`flush_denormals`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, values[0]))

    return types.none(types.int32), lower
