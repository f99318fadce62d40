"""The route's semiring, on vectors.

    semiring   zero   one   plus(a, b)                 times(a, b)   the element for a score s
    scaled     0      1     a + b                      a * b         exp(s)
    log        -inf   0     log(exp(a) + exp(b))       a + b         s
    max        -inf   0     max(a, b)                  a + b         s

Each function here writes instructions with an :class:`Emitter`. A kernel calls it without that first argument, as in
``plus(a, b)``. ``zero(record)`` and ``one(record)`` take any record, only to learn the route from it.
"""

from __future__ import annotations

import math
from functools import partial

from llvmlite.ir import Value
from numba import types

from .elementary import Emitter
from .simd import operation


def emit_zero(emit: Emitter, record: None = None) -> Value:
    return emit.real(0 if emit.route.scaled else -math.inf)


@operation
def one(emit: Emitter, record: None) -> Value:
    return emit.real(1 if emit.route.scaled else 0)


def emit_plus(emit: Emitter, left: Value, right: Value) -> Value:
    if emit.route.scaled:
        return emit.add(left, right)
    larger = emit.maximum(left, right)
    if emit.route.maximal:
        return larger
    # Where both are -inf the difference is NaN, which exp takes to 0.
    smaller = emit.select(emit.gt(left, right), right, left)
    return emit.add(larger, emit.log(emit.add(1, emit.exp(emit.sub(smaller, larger)))))


def emit_times(emit: Emitter, left: Value, right: Value) -> Value:
    return emit.mul(left, right) if emit.route.scaled else emit.add(left, right)


zero, plus, times = operation(emit_zero), operation(emit_plus), operation(emit_times)


@operation
def inverse(emit: Emitter, value: Value) -> Value:
    """One over the value. The inverse of zero is taken to be zero, so that an idle or impossible lane gets no NaN."""
    result = emit.reciprocal(value) if emit.route.scaled else emit.sub(0, value)
    return emit.select(emit.gt(value, emit_zero(emit)), result, emit_zero(emit))


@operation
def from_score(emit: Emitter, score: Value) -> Value:
    """The semiring's element for a score of at most 0."""
    return emit.exp(score) if emit.route.scaled else score


@partial(operation, dtype=types.float64)
def to_score(emit: Emitter, value: Value) -> Value:
    """The score, in float64, that an element of the semiring stands for."""
    return emit.select(emit.gt(value, 0), emit.log(value), -math.inf) if emit.route.scaled else value


@operation
def to_probability(emit: Emitter, value: Value) -> Value:
    """The plain probability that an element stands for. The element may exceed one by rounding only."""
    return value if emit.route.scaled else emit.exp(emit.select(emit.gt(value, 0), 0, value))
