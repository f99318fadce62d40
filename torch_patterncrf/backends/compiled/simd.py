"""SIMD vectors for Numba, as explicit LLVM types: one sequence per lane.

The auto-vectoriser cannot prove that the circuit's gathers and scatters are independent, so the kernels say so.
LLVM splits a vector that is wider than the processor's, so the code runs anywhere.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

INT32, INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    """``width`` floats, or the booleans from comparing them. Supports ``+ - * / < > ==`` with vectors or scalars."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}x{width})")


class Vectors(types.Type):
    """An unchecked pointer to vectors: ``p[i]`` is one vector, ``p[i, lane]`` one float, ``p + i`` a later pointer."""

    def __init__(self, vector: Vector) -> None:
        self.vector = vector
        super().__init__(f"Vectors({vector})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.width))


@register_model(Vectors)
class _VectorsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: Vectors) -> None:
        super().__init__(manager, pointer, manager.lookup(pointer.vector).get_value_type().as_pointer())


def convert(builder: Any, value: Any, target: Any) -> Any:
    """An LLVM vector in the precision of the LLVM type ``target``."""
    if value.type == target:
        return value
    return builder.fpext(value, target) if target.element == ir.DoubleType() else builder.fptrunc(value, target)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    target = context.get_value_type(vector)
    if isinstance(given, Vector):
        return convert(builder, value, target)
    first = builder.insert_element(target(None), context.cast(builder, value, given, vector.dtype), INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, vector.width)(None))


def _operands(context: Any, builder: Any, values: Any, given: Any) -> list[Any]:
    """All the values as vectors like the first that is one."""
    vector = _first_vector(given)
    return [_as_vector(context, builder, value, kind, vector) for value, kind in zip(values, given, strict=True)]


def _first_vector(given: Any) -> Any:
    return next((kind for kind in given if isinstance(kind, Vector)), None)


def _declare(function: Any, result: Callable[..., Any]) -> None:
    """Type an operator: ``result`` maps argument types to the result's, or to ``None`` if it does not apply."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            returned = result(*arguments)
            return None if returned is None else returned(*arguments)


def _elementwise(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    def result(*given: Any) -> Any:
        vector = _first_vector(given)
        return Vector(types.boolean, vector.width) if vector is not None and compares else vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, values, signature.args))

    _declare(function, result)
    for given in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *given)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    # Contraction into fused multiply-adds is the only liberty taken; infinities and NaN keep their meaning.
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _name, _llvm_name in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _elementwise(getattr(operator, _name), _instruction(_llvm_name))
    _elementwise(getattr(operator, f"i{_name}"), _instruction(_llvm_name))
for _name, _symbol in ("lt", "<"), ("gt", ">"), ("eq", "=="):
    _elementwise(getattr(operator, _name), _comparison(_symbol), compares=True)


def _item_type(container: Any, index: Any) -> Any:
    if isinstance(container, Vectors):
        return container.vector if isinstance(index, types.Integer) else container.vector.dtype
    return container.dtype if isinstance(container, Vector) else None


_declare(operator.getitem, _item_type)
_declare(operator.setitem, lambda pointer, index, value: types.none if isinstance(pointer, Vectors) else None)
_declare(operator.add, lambda pointer, *offset: pointer if isinstance(pointer, Vectors) else None)


@lower_builtin(operator.add, Vectors, types.Integer)
def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


@lower_builtin(operator.getitem, Vectors, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


@lower_builtin(operator.setitem, Vectors, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    value = _as_vector(context, builder, values[2], signature.args[2], signature.args[0].vector)
    builder.store(value, _address(context, builder, signature, values), align=4)


def _lane_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = signature.args[0].vector
    parts = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    index, lane = (context.cast(builder, value, kind, types.intp) for value, kind in parts)
    floats = builder.bitcast(builder.gep(values[0], [index]), context.get_value_type(vector.dtype).as_pointer())
    return builder.gep(floats, [lane])


@lower_builtin(operator.getitem, Vectors, types.BaseTuple)
def _load_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_lane_address(context, builder, signature, values))


@lower_builtin(operator.setitem, Vectors, types.BaseTuple, types.Number)
def _store_lane(context: Any, builder: Any, signature: Any, values: Any) -> None:
    value = context.cast(builder, values[2], signature.args[2], signature.args[0].vector.dtype)
    builder.store(value, _lane_address(context, builder, signature, values))


@lower_builtin(operator.getitem, Vector, types.Integer)
def _extract(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


@intrinsic
def select(typer: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Lane by lane, ``if_true if condition else if_false``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_operands(context, builder, values[1:], signature.args[1:]))

    return _first_vector((if_true, if_false))(condition, if_true, if_false), lower


@intrinsic
def maximum(typer: Any, left: Any, right: Any) -> Any:
    """Lane by lane; ``right`` where either is NaN."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = _operands(context, builder, values, signature.args)
        return builder.select(builder.fcmp_ordered(">", first, second), first, second)

    return _first_vector((left, right))(left, right), lower


def vector_of(ring: Any) -> Vector:
    """The vector type of a semiring, whose only field is a tuple of one float per lane."""
    return Vector(ring[0].dtype, ring[0].count)


@intrinsic
def full(typer: Any, ring: Any, value: Any) -> Any:
    """A vector of the semiring's width and precision with ``value`` in every lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[1], value, signature.return_type)

    return vector_of(ring)(ring, value), lower


@intrinsic
def to_double(typer: Any, vector: Any) -> Any:
    """The same lanes in float64."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], vector, signature.return_type)

    return Vector(types.float64, vector.width)(vector), lower
