"""The route's semiring, on vectors.

    semiring   zero   one   plus(a, b)   times(a, b)   the element for a score s
    scaled     0      1     a + b        a * b         exp(s)
    extended   the same, in the extended numbers of ``pairs.py``
    max        -inf   0     max(a, b)    a + b         s

Each function here writes instructions with an :class:`Emitter`. A kernel calls it without that first argument, as in
``plus(a, b)``. ``zero(record)`` and ``one(record)`` take any record, only to learn the route from it.
"""

from __future__ import annotations

import math
from typing import Any

from llvmlite.ir import Value
from numba import types

from .elementary import Emitter
from .simd import operation


def emit_zero(emit: Any, record: None = None) -> Value:
    if emit.route.extended:
        return emit.join(0, -math.inf)
    return emit.real(-math.inf if emit.route.maximal else 0)


@operation
def one(emit: Emitter, record: None) -> Value:
    return emit.real(0 if emit.route.maximal else 1)


@operation
def plus(emit: Any, left: Value, right: Value) -> Value:
    return (emit.plus if emit.route.extended else emit.maximum if emit.route.maximal else emit.add)(left, right)


@operation
def times(emit: Any, left: Value, right: Value) -> Value:
    return (emit.times if emit.route.extended else emit.add if emit.route.maximal else emit.mul)(left, right)


@operation
def normalised(emit: Any, value: Value) -> Value:
    """The same element, fit to be carried on to the next step. Only an extended number needs anything done for that."""
    return emit.normalised(value) if emit.route.extended else value


@operation
def inverse(emit: Emitter, value: Value) -> Value:
    """One over the value. The inverse of zero is taken to be zero, so that an idle or impossible lane gets no NaN."""
    result = emit.sub(0, value) if emit.route.maximal else emit.reciprocal(value)
    return emit.select(emit.gt(value, emit_zero(emit)), result, emit_zero(emit))


@operation
def from_score(emit: Emitter, score: Value) -> Value:
    """The semiring's element for a score, which on a scaled route must be at most 0."""
    return score if emit.route.maximal else emit.exp(score)


def _score(emit: Emitter, value: Value) -> Value:
    return value if emit.route.maximal else emit.select(emit.gt(value, 0), emit.log(value), -math.inf)


as_score = operation(_score)
"""The score that an element of the semiring stands for, in the route's precision."""
to_score = operation(_score, types.float64)
"""The same in float64."""


@operation
def to_probability(emit: Any, value: Value) -> Value:
    """The plain probability that an element stands for. The element may exceed one by rounding only."""
    if emit.route.maximal:
        return emit.exp(emit.select(emit.gt(value, 0), 0, value))
    return emit.probability(value) if emit.route.extended else value


zero = operation(emit_zero)
