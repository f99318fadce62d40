"""The semirings of the kernels. A kernel is compiled once for each, and the branches below fold away."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .elementary import exp, log
from .machine import inline
from .simd import full, maximum, select, to_double, vector_of


class Scaled(NamedTuple):
    """Probabilities, rescaled at every step: fast, and limited in range."""

    lanes: tuple[Any, ...]
    """One float per lane. Only its type matters: it gives the vectors' width and precision."""


class Log(NamedTuple):
    """Log-probabilities: any range, at an ``exp`` and a ``log`` for each addition."""

    lanes: tuple[Any, ...]


class Max(NamedTuple):
    """Best scores."""

    lanes: tuple[Any, ...]


def _property_of_type(holds: Callable[[Any], bool]) -> Any:
    @intrinsic
    def constant(typer: Any, ring: Any) -> Any:
        return types.boolean(ring), lambda *_: cgutils.true_bit if holds(ring) else cgutils.false_bit

    return constant


is_scaled = _property_of_type(lambda ring: ring.instance_class is Scaled)
is_max = _property_of_type(lambda ring: ring.instance_class is Max)
is_single = _property_of_type(lambda ring: vector_of(ring).dtype == types.float32)


@inline
def zero(ring: Any) -> Any:
    return full(ring, 0.0 if is_scaled(ring) else -math.inf)


@inline
def one(ring: Any) -> Any:
    return full(ring, 1.0 if is_scaled(ring) else 0.0)


@inline
def plus(ring: Any, left: Any, right: Any) -> Any:
    if is_scaled(ring):
        return left + right
    larger = maximum(left, right)
    if is_max(ring):
        return larger
    # Where both are -inf the difference is NaN, which exp takes to 0.
    return larger + log(1.0 + exp(select(left > right, right, left) - larger))


@inline
def times(ring: Any, left: Any, right: Any) -> Any:
    return left * right if is_scaled(ring) else left + right


@inline
def inverse(ring: Any, value: Any) -> Any:
    """Of zero it is zero, so that a lane that has ended or died stays free of NaN."""
    return select(value > zero(ring), 1.0 / value if is_scaled(ring) else 0.0 - value, zero(ring))


@inline
def from_score(ring: Any, score: Any) -> Any:
    """A score of at most 0 as an element."""
    return exp(score) if is_scaled(ring) else score


@inline
def to_score(ring: Any, value: Any) -> Any:
    """An element as a float64 score."""
    wide = to_double(value)
    return select(wide > 0.0, log(wide), -math.inf) if is_scaled(ring) else wide


@inline
def to_probability(ring: Any, value: Any) -> Any:
    """An element that is at most one, but for rounding, as a plain number."""
    return value if is_scaled(ring) else exp(select(value > 0.0, 0.0, value))
