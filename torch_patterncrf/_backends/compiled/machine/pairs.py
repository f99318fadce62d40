"""Numbers of two *parts*: a vector twice as wide, with the first part of every lane and then the second.

- A **dual** number is a value and its derivative along some direction. With these, the kernel that gives the gradient
  of log Z also gives the product of its Hessian with that direction.
- An **extended** number is a mantissa and an exponent, both floats. It has the range of a logarithm, and unlike
  logarithms two of them are added without ``exp`` or ``log``.

On either route, a plain number such as a score or a length is a first part, and its second part is 0.
"""

from __future__ import annotations

import math
import sys
from typing import Any

from llvmlite import ir

from .elementary import Emitter
from .types import Route


def _picked(builder: Any, left: Any, right: Any, lanes: range) -> Any:
    """A vector of some lanes of two others, which are counted as if ``right`` followed ``left``."""
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


class PairEmitter(Emitter):
    """Writes the instructions for plain numbers on a route with pairs. They read only the first parts."""

    def __init__(self, builder: Any, floats: Any, route: Route) -> None:
        super().__init__(builder, floats, route)
        self.part = Emitter(builder, ir.VectorType(floats.element, floats.count // 2), route)

    def split(self, pair: Any) -> list[Any]:
        pair, width = self.real(pair), self.part.floats.count
        return [_picked(self.builder, pair, pair, range(start, start + width)) for start in (0, width)]

    def join(self, first: Any, second: Any = 0) -> Any:
        return _picked(self.builder, self.part.real(first), self.part.real(second), range(self.floats.count))

    def real(self, value: Any) -> Any:
        return self.join(value) if isinstance(value, int | float) else value

    def spread(self, scalar: Any) -> Any:
        return self.join(self.part.spread(scalar))

    def constant(self, value: Any) -> Any:
        return self.join(self.split(value)[0])

    def pair(self, first: Any, second: Any) -> Any:
        return self.join(self.split(first)[0], self.split(second)[0])

    def instruction(self, name: str, left: Any, right: Any) -> Any:
        return self.join(self.part.instruction(name, self.split(left)[0], self.split(right)[0]))

    def gt(self, left: Any, right: Any) -> Any:
        holds = self.part.gt(self.split(left)[0], self.split(right)[0])
        return self.join(holds, holds)

    def select(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        holds = self.split(condition)[0]
        both = zip(self.split(if_true), self.split(if_false), strict=True)
        return self.join(*(self.part.select(holds, *parts) for parts in both))


class DualEmitter(PairEmitter):
    """Writes the instructions for dual numbers. Comparisons ignore the derivatives."""

    def add(self, left: Any, right: Any) -> Any:
        return self.join(*map(self.part.add, self.split(left), self.split(right)))

    def sub(self, left: Any, right: Any) -> Any:
        return self.join(*map(self.part.sub, self.split(left), self.split(right)))

    def mul(self, left: Any, right: Any) -> Any:
        (a, da), (b, db), part = self.split(left), self.split(right), self.part
        return self.join(part.mul(a, b), part.add(part.mul(a, db), part.mul(da, b)))

    def mul_add(self, left: Any, right: Any, total: Any) -> Any:
        (a, da), (b, db), (c, dc), part = self.split(left), self.split(right), self.split(total), self.part
        return self.join(part.mul_add(a, b, c), part.mul_add(a, db, part.mul_add(da, b, dc)))

    def reciprocal(self, value: Any) -> Any:
        (a, da), part = self.split(value), self.part
        result = part.reciprocal(a)
        return self.join(result, part.mul(part.mul(da, result), part.sub(0, result)))

    def exp(self, x: Any) -> Any:
        value, slope = self.split(x)
        return self.join(value := self.part.exp(value), self.part.mul(value, slope))

    def log(self, x: Any) -> Any:
        """The logarithm of the value, with derivative 0: no kernel reads the derivative of a logarithm."""
        return self.join(self.part.log(self.split(x)[0]))


_UNIT = 2.0
"""The exponent counts in so many powers of two. In single ones, that of the lowest finite score would overflow."""
LOG_UNIT = _UNIT * math.log(2)
"""The score that an exponent of 1 stands for."""


class ExtendedEmitter(PairEmitter):
    """Writes the semiring of extended numbers: ``(m, e)`` stands for ``m * 2 ** (_UNIT * e)``.

    ``_UNIT * e`` is a whole number, and zero is ``(0, -inf)``. A mantissa may be far from 1, but it must not underflow.
    So a kernel calls ``normalised`` on whatever it carries from one step to the next.
    """

    def _scaled(self, mantissa: Any, exponent: Any) -> Any:
        """``mantissa * 2 ** (_UNIT * exponent)`` as one float. It is 0 if the exponent is very low or NaN."""
        return self.part.mul(mantissa, self.part.power_of_two(exponent, _UNIT))

    def plus(self, left: Any, right: Any) -> Any:
        (a, a_exponent), (b, b_exponent), part = self.split(left), self.split(right), self.part
        exponent = part.maximum(a_exponent, b_exponent)
        terms = self._scaled(a, part.sub(a_exponent, exponent)), self._scaled(b, part.sub(b_exponent, exponent))
        return self.join(part.add(*terms), exponent)

    def times(self, left: Any, right: Any) -> Any:
        (a, a_exponent), (b, b_exponent) = self.split(left), self.split(right)
        return self.join(self.part.mul(a, b), self.part.add(a_exponent, b_exponent))

    def normalised(self, value: Any) -> Any:
        """The same number with a mantissa from 1 to 2. If the exponent has overflowed to ``-inf``, it is zero."""
        (mantissa, exponent), part = self.split(value), self.part
        mantissa, power = part.take_apart(mantissa)
        return self.join(
            part.select(part.gt(exponent, -math.inf), mantissa, 0), part.mul_add(power, 1 / _UNIT, exponent)
        )

    def reciprocal(self, value: Any) -> Any:
        mantissa, exponent = self.split(self.normalised(value))
        return self.join(self.part.reciprocal(mantissa), self.part.sub(0, exponent))

    def exp(self, x: Any) -> Any:
        """The extended number for a plain score of any size. It is zero for NaN."""
        score, part = self.split(x)[0], self.part
        exponent = part.rounded(part.mul(score, 1 / LOG_UNIT))
        # Of a huge score, the rest is nothing but rounding error, and may be of any size.
        rest = part.less_powers_of_two(score, exponent, _UNIT)
        mantissa = part.exp(part.select(part.gt(rest, 1), 0, part.maximum(rest, -1)))
        return self.select(self.gt(x, -math.inf), self.join(mantissa, exponent), self.join(0, -math.inf))

    def log(self, x: Any) -> Any:
        """The plain score for an extended number above zero."""
        mantissa, exponent = self.split(x)
        score = self.part.mul_add(exponent, LOG_UNIT, self.part.log(mantissa))
        return self.join(self.part.maximum(score, -sys.float_info.max))  # Rounding can take the lowest score to -inf.

    def probability(self, value: Any) -> Any:
        """The plain number for an extended one, but at most 1. Among huge scores, rounding can make it far larger."""
        (mantissa, exponent), part = self.split(value), self.part
        plain = self._scaled(mantissa, part.minimum(exponent, 64))
        return self.join(part.minimum(plain, 1))
