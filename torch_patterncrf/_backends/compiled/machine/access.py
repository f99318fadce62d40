"""How compiled code reads records and indexes their buffers. All of it follows the declarations of ``buffers``.

A record is one pointer, and a field is loaded where it is used. A buffer with one axis is a bare pointer. A buffer
with several is a *grid*: a pointer together with the sizes of its axes.
"""

from __future__ import annotations

import operator
from functools import cache, reduce
from typing import Any, get_args, get_origin

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from .records import Record, Several
from .simd import INT64, Routed, VectorsType, VectorType, declare
from .types import Route, Vectors, item_dtype


class RecordType(Routed):
    """Numba's type for a record of one class on one route."""

    def __init__(self, record: type[Record], route: Route) -> None:
        self.record: Any = record
        super().__init__(record.__name__, route)


class _RouteType(Routed):
    """The type of ``record.route``. The type says all; the value is never read."""


class _GridType(types.Type):
    def __init__(self, pointer: Any, rank: int) -> None:
        self.pointer, self.rank, self.shape = pointer, rank, types.UniTuple(types.int64, rank)
        super().__init__(f"Grid{rank}_{pointer}")


@register_model(_RouteType)
@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, record: Routed) -> None:
        super().__init__(manager, record, INT64.as_pointer())


@register_model(_GridType)
class _GridModel(models.StructModel):
    def __init__(self, manager: Any, grid: _GridType) -> None:
        super().__init__(manager, grid, [("flat", grid.pointer), ("shape", grid.shape)])


def _buffer_type(pointer: Any, rank: int) -> Any:
    return pointer if rank == 1 else _GridType(pointer, rank)


def _buffer_value(builder: Any, pointer: Any, shape: list[Any]) -> Any:
    """The LLVM value of a buffer that starts at the pointer."""
    if len(shape) == 1:
        return pointer
    return cgutils.make_anonymous_struct(builder, [pointer, cgutils.pack_array(builder, shape)])


def _grid_parts(builder: Any, grid: Any) -> tuple[Any, list[Any]]:
    """The pointer and the shape of a grid's LLVM value."""
    return builder.extract_value(grid, 0), cgutils.unpack_tuple(builder, builder.extract_value(grid, 1))


@cache
def _field_type(record: Any, route: Route, name: str) -> Any:
    if name == "route":
        return _RouteType("Route", route)
    field = record.fields[name]
    if field.kind is int:
        return types.int64
    if get_origin(field.kind) is Several:
        return types.CPointer(RecordType(get_args(field.kind)[0], route))
    if field.buffer is None:
        return RecordType(field.kind, route)
    if field.kind is Vectors:
        return _buffer_type(VectorsType(VectorType(route)), len(field.axes))
    dtype = item_dtype(field.kind, route)
    return _buffer_type(types.CPointer(types.uint8 if dtype == "bool" else getattr(types, dtype)), len(field.axes))


@infer_getattr
class _RecordAttributes(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return _field_type(record.record, record.route, name)


@lower_getattr_generic(RecordType)
def _load_field(context: Any, builder: Any, record: RecordType, address: Any, name: str) -> Any:
    def load(word: int, kind: Any) -> Any:
        pointer = builder.bitcast(builder.gep(address, [INT64(word)]), context.get_value_type(kind).as_pointer())
        value = builder.load(pointer)
        # No kernel writes to a record. Saying so lets LLVM move the load out of a loop that stores elsewhere.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if name == "route":
        return address
    field, kind = record.record.fields[name], _field_type(record.record, record.route, name)
    if not isinstance(kind, _GridType):
        return load(field.word, kind)
    words = enumerate(field.axes, field.word + 1)
    shape = [INT64(int(axis)) if axis.isdigit() else load(word, types.int64) for word, axis in words]
    return _buffer_value(builder, load(field.word, kind.pointer), shape)


@infer_getattr
class _RouteAttributes(AttributeTemplate):
    key = _RouteType

    def generic_resolve(self, route: _RouteType, name: str) -> Any:
        return types.boolean if isinstance(getattr(route.route, name), bool) else types.int64


@lower_getattr_generic(_RouteType)
def _route_constant(context: Any, builder: Any, route: _RouteType, address: Any, name: str) -> Any:
    value = getattr(route.route, name)
    return ir.IntType(1 if isinstance(value, bool) else 64)(int(value))


@infer_getattr
class _GridAttributes(AttributeTemplate):
    key = _GridType

    def generic_resolve(self, grid: _GridType, name: str) -> Any:
        joined = _buffer_type(grid.pointer, grid.rank - 1)
        return {"flat": grid.pointer, "shape": grid.shape, "size": types.int64, "by_cell": joined}[name]


@lower_getattr_generic(_GridType)
def _grid_attribute(context: Any, builder: Any, kind: _GridType, grid: Any, name: str) -> Any:
    pointer, shape = _grid_parts(builder, grid)
    if name == "size":
        return reduce(builder.mul, shape)
    if name == "by_cell":
        return _buffer_value(builder, pointer, [builder.mul(shape[0], shape[1]), *shape[2:]])
    return pointer if name == "flat" else builder.extract_value(grid, 1)


declare(
    operator.getitem, lambda grid, _: _buffer_type(grid.pointer, grid.rank - 1) if type(grid) is _GridType else None
)


@lower_builtin(operator.getitem, _GridType, types.Integer)
def _index_grid(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer, (_, *inner) = _grid_parts(builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    return _buffer_value(builder, builder.gep(pointer, [reduce(builder.mul, inner, index)]), inner)
