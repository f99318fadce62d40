"""Keeps a query right in a file that is converted to float16 after the export.

A converter turns every float32 value into float16, and leaves float64 alone. The recursion cannot run in float16: a
state that the rules need later may trail the best state by thousands, where float16 has no fractions, or by more than
65,504, where it has only ``-inf``. So a float32 query is written twice, and the graph takes the float64 copy if it
finds that it has been converted. The two copies share their tables.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from onnxscript import ir

from ._graph import Graph, Value

_FLOAT32, _FLOAT64 = ir.DataType.FLOAT, ir.DataType.DOUBLE
_HIGHEST_FLOAT16 = 65504.0
_ONE_IN_FLOAT16 = 1 + 2**-20
"""A number that float32 can tell from 1, and that float16 rounds to 1."""


def safe_from_float16(op: Graph, potentials: Value, write: Callable[[], Value]) -> Value:
    """Return the result of the query that ``write`` writes. It is called once for each dtype that the graph needs.

    The potentials may have become float16 by the time the graph runs, so ``write`` must cast its scores to ``op.real``.
    """
    if op.real != _FLOAT32:
        return write()
    # This 0 is a sum of none of the potentials. With a constant, an optimiser that ran before the conversion would
    # settle the condition and drop the float64 copy.
    zero = op.ReduceSum(op.Slice(potentials, [0], [0], [2]), [0, 1, 2], keepdims=0)
    more, one = (op.CastLike(number, potentials) for number in (_ONE_IN_FLOAT16, 1.0))
    is_converted = op.LessOrEqual(op.Add(zero, more), one)
    result = op.either(is_converted, op.branch(lambda: _narrowed(op, write()), _FLOAT64), op.branch(write, _FLOAT32))
    return op.CastLike(result, potentials) if result.dtype == _FLOAT32 else result


def _narrowed(op: Graph, result: Value) -> Value:
    """Cast a float64 result to the dtype that becomes float16, with NaN for a finite number that will not fit there.

    A log Z below -65,504 would otherwise become ``-inf``, which says that the row has no feasible labelling.
    """
    if result.dtype != _FLOAT64:
        return result
    size = op.Abs(result)
    overflows = op.And(op.Less(_HIGHEST_FLOAT16, size), op.Less(size, math.inf))
    return op.Cast(op.Where(overflows, math.nan, result), to=_FLOAT32)
