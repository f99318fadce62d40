"""Records in compiled code: one pointer each, whose fields are loaded where they are used."""

from __future__ import annotations

import operator
from functools import cache
from typing import Any, get_type_hints

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model

from .simd import INT64, Routed, VectorsType, VectorType, declare
from .types import Record, Route, Vectors


class RecordType(Routed):
    def __init__(self, record: type[Record], route: Route) -> None:
        self.record: Any = record
        super().__init__(record.__name__, route)


class _RouteType(Routed):
    pass


@register_model(_RouteType)
@register_model(RecordType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, record: Routed) -> None:
        super().__init__(manager, record, INT64.as_pointer())


@cache
def _field_type(record: type[Record], route: Route, name: str) -> Any:
    hint = get_type_hints(record, include_extras=True)[name]
    if hint is Route:
        return _RouteType("Route", route)
    if hint is int:
        return types.int64
    if hint is Vectors:
        return VectorsType(VectorType(route))
    if not hasattr(hint, "__metadata__"):
        return RecordType(hint, route)
    (item,) = hint.__metadata__
    double = {"the potentials' dtype": route.double_inputs, "the route's precision": route.double}.get(item)
    return types.CPointer(getattr(types, item) if double is None else types.float64 if double else types.float32)


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:
        return _field_type(record.record, record.route, name)


@infer_getattr
class _Options(AttributeTemplate):
    key = _RouteType

    def generic_resolve(self, route: _RouteType, name: str) -> Any:
        return types.boolean if isinstance(getattr(route.route, name), bool) else types.int64


@lower_getattr_generic(RecordType)
def _load_field(context: Any, builder: Any, record: RecordType, address: Any, name: str) -> Any:
    if name == "route":
        return address
    wanted = context.get_value_type(_field_type(record.record, record.route, name))
    word = builder.load(
        builder.bitcast(builder.gep(address, [INT64(record.record._offsets[name])]), wanted.as_pointer())
    )
    word.set_metadata("invariant.load", builder.module.add_metadata([]))  # So it may move out of a loop that stores.
    return word


@lower_getattr_generic(_RouteType)
def _option(context: Any, builder: Any, route: _RouteType, address: Any, name: str) -> Any:
    value = getattr(route.route, name)
    return ir.IntType(1 if isinstance(value, bool) else 64)(int(value))


declare(operator.getitem, lambda record, index: record if isinstance(record, RecordType) else None)


@lower_builtin(operator.getitem, RecordType, types.Integer)
def _later(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [builder.mul(values[1], INT64(len(signature.args[0].record._offsets)))])
