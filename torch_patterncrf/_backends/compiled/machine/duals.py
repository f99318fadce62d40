"""Dual numbers: a vector twice as wide, whose second half is the derivative of the first along some direction.

With them the kernel that gives the gradient of log Z also gives the product of its Hessian with that direction.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir

from .elementary import Emitter
from .types import Route


def _picked(builder: Any, left: Any, right: Any, lanes: range) -> Any:
    """A vector of some lanes of two others, which are counted as if ``right`` followed ``left``."""
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


class DualEmitter(Emitter):
    """Writes the instructions for dual numbers. Plain numbers have derivative 0, and comparisons ignore derivatives."""

    def __init__(self, builder: Any, floats: Any, route: Route) -> None:
        super().__init__(builder, floats, route)
        self._half = Emitter(builder, ir.VectorType(floats.element, route.width), route)

    def _split(self, dual: Any) -> list[Any]:
        dual, width = self.real(dual), self.route.width
        return [_picked(self.builder, dual, dual, range(start, start + width)) for start in (0, width)]

    def _join(self, value: Any, slope: Any = 0) -> Any:
        return _picked(self.builder, self._half.real(value), self._half.real(slope), range(2 * self.route.width))

    def real(self, value: Any) -> Any:
        return self._join(value) if isinstance(value, int | float) else value

    def spread(self, scalar: Any) -> Any:
        return self._join(self._half.spread(scalar))

    def constant(self, value: Any) -> Any:
        return self._join(self._split(value)[0])

    def _termwise(self, name: str, left: Any, right: Any) -> Any:
        return self._join(*map(getattr(self._half, name), self._split(left), self._split(right)))

    def add(self, left: Any, right: Any) -> Any:
        return self._termwise("add", left, right)

    def sub(self, left: Any, right: Any) -> Any:
        return self._termwise("sub", left, right)

    def mul(self, left: Any, right: Any) -> Any:
        (a, da), (b, db), half = self._split(left), self._split(right), self._half
        return self._join(half.mul(a, b), half.add(half.mul(a, db), half.mul(da, b)))

    def reciprocal(self, value: Any) -> Any:
        (a, da), half = self._split(value), self._half
        result = half.reciprocal(a)
        return self._join(result, half.mul(half.mul(da, result), half.sub(0, result)))

    def gt(self, left: Any, right: Any) -> Any:
        holds = self._half.gt(self._split(left)[0], self._split(right)[0])
        return self._join(holds, holds)

    def exp(self, x: Any) -> Any:
        value, slope = self._split(x)
        return self._join(value := self._half.exp(value), self._half.mul(value, slope))

    def log(self, x: Any) -> Any:
        """The logarithm of the value, with derivative 0: no kernel reads the derivative of a logarithm."""
        return self._join(self._half.log(self._split(x)[0]))
