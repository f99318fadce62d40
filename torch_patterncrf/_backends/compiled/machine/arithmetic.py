"""The route's semiring. Kernels call these without the emitter; ``zero`` and ``one`` take any record."""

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
    """Of zero it is zero, so that a lane that has ended or died stays free of NaN."""
    result = emit.reciprocal(value) if emit.route.scaled else emit.sub(0, value)
    return emit.select(emit.gt(value, emit_zero(emit)), result, emit_zero(emit))


@operation
def from_score(emit: Emitter, score: Value) -> Value:
    """A score of at most 0 as an element."""
    return emit.exp(score) if emit.route.scaled else score


@partial(operation, dtype=types.float64)
def to_score(emit: Emitter, value: Value) -> Value:
    """An element as a float64 score."""
    return emit.select(emit.gt(value, 0), emit.log(value), -math.inf) if emit.route.scaled else value


@operation
def to_probability(emit: Emitter, value: Value) -> Value:
    """An element that is at most one, but for rounding, as a plain number."""
    return value if emit.route.scaled else emit.exp(emit.select(emit.gt(value, 0), 0, value))
