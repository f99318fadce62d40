"""SIMD vectors for Numba, as explicit LLVM types: one row in each lane.

LLVM's auto-vectoriser cannot prove that the rows are independent of each other, so the kernels use vectors themselves.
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
from numba.extending import lower_builtin, models, register_model

from .elementary import Emitter
from .pairs import DualEmitter, ExtendedEmitter
from .types import Lanes, Route

INT32, INT64 = ir.IntType(32), ir.IntType(64)


class Routed(types.Type):
    """A Numba type that includes the route, so a function learns the route from the types of its arguments."""

    def __init__(self, name: str, route: Route) -> None:
        self.route = route
        super().__init__("_".join(map(str, (name, *route))))


class VectorType(Routed):
    """The type of :class:`Lanes`, or of the booleans from comparing them."""

    def __init__(self, route: Route, dtype: Any = None) -> None:
        self.dtype = dtype or (types.float64 if route.double else types.float32)
        super().__init__(f"Lanes_{self.dtype}", route)


class VectorsType(Routed):
    """The type of :class:`Vectors` with one axis."""

    def __init__(self, vector: VectorType) -> None:
        self.vector = vector
        super().__init__("Vectors", vector.route)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.route.width * (1 + vector.route.paired)))


@register_model(VectorsType)
class _VectorsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: VectorsType) -> None:
        super().__init__(manager, pointer, manager.lookup(pointer.vector).get_value_type().as_pointer())


def convert(builder: Any, value: Any, target: Any) -> Any:
    """An LLVM vector in the precision of the LLVM type ``target``."""
    if value.type == target:
        return value
    return builder.fpext(value, target) if target.element == ir.DoubleType() else builder.fptrunc(value, target)


def lanes_of(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """An LLVM vector of some lanes of another."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(INT32, len(lanes))(lanes))


def concatenated(builder: Any, vectors: list[Any], route: Route) -> Any:
    """A power of two of LLVM vectors as one. Of pairs, it has all the first parts before all the second."""
    while len(vectors) > 1:
        size = vectors[0].type.count
        step = size // 2 if route.paired else size
        lanes = [side + start + lane for start in range(0, size, step) for side in (0, size) for lane in range(step)]
        order = ir.VectorType(INT32, 2 * size)(lanes)
        vectors = [builder.shuffle_vector(*both, order) for both in zip(vectors[::2], vectors[1::2], strict=True)]
    return vectors[0]


def emitter_class(route: Route) -> Any:
    """The kind of :class:`Emitter` for the route's numbers."""
    return DualEmitter if route.dual else ExtendedEmitter if route.extended else Emitter


def emitter(context: Any, builder: Any, vector: VectorType) -> Emitter:
    """What writes the arithmetic for vectors of this type."""
    return emitter_class(vector.route)(builder, context.get_value_type(vector), vector.route)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: VectorType) -> Any:
    """An operand of the type ``given`` as a vector of the type ``vector``, or ``None`` if it is a record."""
    if isinstance(given, VectorType):
        return value if given.dtype == types.boolean else convert(builder, value, context.get_value_type(vector))
    if isinstance(given, Routed):
        return None
    return emitter(context, builder, vector).spread(context.cast(builder, value, given, vector.dtype))


def _first_vector(*given: Any) -> Any:
    """The first vector of floats among the types or, failing that, the vector of the first that has a route."""
    vectors = [kind for kind in given if isinstance(kind, VectorType) and kind.dtype != types.boolean]
    return next(iter(vectors or [VectorType(kind.route) for kind in given if isinstance(kind, Routed)]), None)


def declare(function: Any, result: Callable[..., Any]) -> None:
    """Tell Numba the type of a function's result.

    Args:
        result: Maps the types of the arguments to that of the result, or to ``None`` if it does not apply to them.
    """

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            returned = result(*arguments)
            return None if returned is None else returned(*arguments)

    infer_global(function, types.Function(Template))


def _lowering(emit: Callable[..., Any], dtype: Any = None) -> Callable[..., Any]:
    """What Numba calls to compile an operation: it brings all operands to one vector type and calls ``emit``."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _first_vector(*signature.args) if dtype is None else signature.return_type
        operands = (_as_vector(context, builder, *pair, vector) for pair in zip(values, signature.args, strict=True))
        return emit(emitter(context, builder, vector), *operands)

    return lower


def operation(emit: Callable[..., Any], dtype: Any = None) -> Callable[..., Lanes]:
    """Make a function for kernels from one that takes an :class:`Emitter` and then the operands as vectors.

    Numba does not compile it as a function of its own, which saves much of the time of a first call.
    """

    def function(*arguments: Any) -> Lanes:
        raise NotImplementedError("only compiled code can call this")

    declare(function, lambda *given: VectorType(_first_vector(*given).route, dtype or _first_vector(*given).dtype))
    lower_builtin(function, types.VarArg(types.Any))(_lowering(emit, dtype))
    return function


def _operator(name: str, method: str, dtype: Any = None) -> None:
    """Give vectors the Python operator of this name, by a method of the emitter."""

    def result(*given: Any) -> Any:
        vector = _first_vector(*given) if any(isinstance(kind, VectorType) for kind in given) else None
        return vector if vector is None else VectorType(vector.route, dtype or vector.dtype)

    declare(getattr(operator, name), result)
    for given in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
        lower_builtin(getattr(operator, name), *given)(_lowering(lambda emit, *both: getattr(emit, method)(*both)))


for _name in "add", "sub", "mul":
    _operator(_name, _name)
    _operator(f"i{_name}", _name)
for _name in "lt", "gt":
    _operator(_name, _name, types.boolean)

select = operation(lambda emit, *operands: emit.select(*operands))
"""``select(condition, if_true, if_false)``, lane by lane."""
maximum = operation(lambda emit, *operands: emit.maximum(*operands))
"""``maximum(a, b)`` is the larger of the two in each lane, and ``b`` where either is NaN."""
full = operation(lambda emit, record, value: value)
"""``full(record, value)`` has the value in every lane of the record's route."""
constant = operation(lambda emit, vector: emit.constant(vector))
"""``constant(vector)`` is a dual number with its derivative set to 0. Any other plain number stays as it is."""
pair = operation(lambda emit, record, *parts: emit.pair(*parts))
"""``pair(record, first, second)`` has those two parts in every lane, or just ``first`` on a route without pairs."""
to_double = operation(lambda emit, vector: vector, types.float64)


def _item_type(container: Any, index: Any) -> Any:
    """The type of ``vectors[i]``, ``vectors[i, lane]`` and ``vector[lane]``."""
    if isinstance(container, VectorsType):
        return container.vector if isinstance(index, types.Integer) else container.vector.dtype
    return container.dtype if isinstance(container, VectorType) else None


declare(operator.getitem, _item_type)
declare(operator.setitem, lambda pointer, index, value: types.none if isinstance(pointer, VectorsType) else None)
declare(operator.add, lambda pointer, *offset: pointer if isinstance(pointer, VectorsType) else None)


@lower_builtin(operator.add, VectorsType, types.Integer)
def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


@lower_builtin(operator.getitem, VectorsType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature, values)
    vector = address.type.pointee
    if vector.count > 1:
        return builder.load(address, align=4)
    # LLVM vectorises a loop over plain floats by itself, but not one over vectors of one lane.
    number = builder.load(builder.bitcast(address, vector.element.as_pointer()))
    return builder.insert_element(vector(None), number, INT32(0))


@lower_builtin(operator.setitem, VectorsType, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    value = _as_vector(context, builder, values[2], signature.args[2], signature.args[0].vector)
    address = _address(context, builder, signature, values)
    if value.type.count == 1:  # As in ``_load``.
        value = builder.extract_element(value, INT32(0))
        address = builder.bitcast(address, value.type.as_pointer())
    builder.store(value, address, align=4)


def _lane_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = signature.args[0].vector
    parts = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    index, lane = (context.cast(builder, value, kind, types.intp) for value, kind in parts)
    floats = builder.bitcast(builder.gep(values[0], [index]), context.get_value_type(vector.dtype).as_pointer())
    return builder.gep(floats, [lane])


@lower_builtin(operator.getitem, VectorsType, types.BaseTuple)
def _load_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_lane_address(context, builder, signature, values))


@lower_builtin(operator.setitem, VectorsType, types.BaseTuple, types.Number)
def _store_lane(context: Any, builder: Any, signature: Any, values: Any) -> None:
    value = context.cast(builder, values[2], signature.args[2], signature.args[0].vector.dtype)
    builder.store(value, _lane_address(context, builder, signature, values))


@lower_builtin(operator.getitem, VectorType, types.Integer)
def _extract(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)
