"""Arithmetic on LLVM vectors.

The C library's ``exp`` and ``log`` take one number at a time, so they are written out here as polynomials. They are
right to a few units of the last digit.
"""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from .types import Route

_LN2_HIGH = 0.693359375
"""The leading bits of log 2. They are so few that their product with an exponent is exact."""
_LN2_LOW = -2.1219444005469058277e-4


class Emitter:
    """Writes the instructions for one vector type. Python numbers stand for constants."""

    def __init__(self, builder: Any, floats: Any, route: Route) -> None:
        self.builder, self.floats, self.route = builder, floats, route
        self.double = floats.element == ir.DoubleType()
        self.mantissa_bits, self.bias = (52, 1023) if self.double else (23, 127)
        self.integers = ir.VectorType(ir.IntType(64 if self.double else 32), floats.count)

    def real(self, value: Any) -> Any:
        """A Python number as a constant vector. An LLVM vector is returned as it is."""
        return self.floats([float(value)] * self.floats.count) if isinstance(value, int | float) else value

    def spread(self, scalar: Any) -> Any:
        """A vector with one LLVM number in every lane."""
        first = self.builder.insert_element(self.floats(None), scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self.floats.count)(None))

    def constant(self, value: Any) -> Any:
        """The value without any derivative that it carries."""
        return value

    def pair(self, first: Any, second: Any) -> Any:
        """A number from two plain ones, which are its parts. Here it has only the first."""
        return first

    def _integer(self, value: int) -> Any:
        return self.integers([value] * self.floats.count)

    def instruction(self, name: str, left: Any, right: Any) -> Any:
        # Contraction into fused multiply-adds is the only liberty taken; infinities and NaN keep their meaning.
        return getattr(self.builder, name)(self.real(left), self.real(right), flags=["contract"])

    def add(self, left: Any, right: Any) -> Any:
        return self.instruction("fadd", left, right)

    def sub(self, left: Any, right: Any) -> Any:
        return self.instruction("fsub", left, right)

    def mul(self, left: Any, right: Any) -> Any:
        return self.instruction("fmul", left, right)

    def mul_add(self, left: Any, right: Any, total: Any) -> Any:
        return self.add(self.mul(left, right), total)

    def reciprocal(self, value: Any) -> Any:
        return self.instruction("fdiv", 1, value)

    def gt(self, left: Any, right: Any) -> Any:
        return self.builder.fcmp_ordered(">", self.real(left), self.real(right))

    def lt(self, left: Any, right: Any) -> Any:
        return self.gt(right, left)

    def select(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        return self.builder.select(condition, self.real(if_true), self.real(if_false))

    def maximum(self, left: Any, right: Any) -> Any:
        return self.select(self.gt(left, right), left, right)

    def minimum(self, left: Any, right: Any) -> Any:
        return self.select(self.gt(left, right), right, left)

    def _polynomial(self, x: Any, coefficients: list[float]) -> Any:
        result = self.real(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            result = self.add(self.mul(result, x), coefficient)
        return result

    def rounded(self, x: Any) -> Any:
        """The nearest whole number."""
        name = f"llvm.rint.v{self.floats.count}f{64 if self.double else 32}"
        function_type = ir.FunctionType(self.floats, [self.floats])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, function_type, name), [x])

    def power_of_two(self, count: Any, unit: float) -> Any:
        """``2 ** (unit * count)`` for a whole exponent that does not overflow. It is 0 for NaN and on underflow."""
        # Adding this leaves the exponent in the low bits, with its bias.
        rounder = (1.5 * 2.0**self.mantissa_bits + self.bias) / unit
        bits = self.builder.bitcast(self.add(self.maximum(count, -self.bias / unit), rounder), self.integers)
        return self.builder.bitcast(self.builder.shl(bits, self._integer(self.mantissa_bits)), self.floats)

    def take_apart(self, x: Any) -> tuple[Any, Any]:
        """The mantissa, from 1 to 2, and the whole exponent of a number that is positive, finite and normal."""
        builder, bits = self.builder, self.builder.bitcast(x, self.integers)
        fraction = builder.and_(bits, self._integer(2**self.mantissa_bits - 1))
        mantissa = builder.or_(fraction, builder.bitcast(self.real(1), self.integers))
        # In the low bits of this float, a whole number adds itself to the float's value.
        large = 2.0**self.mantissa_bits
        biased = builder.lshr(bits, self._integer(self.mantissa_bits))
        exponent = builder.bitcast(builder.or_(biased, builder.bitcast(self.real(large), self.integers)), self.floats)
        return builder.bitcast(mantissa, self.floats), self.sub(exponent, large + self.bias)

    def less_powers_of_two(self, x: Any, count: Any, unit: float = 1) -> Any:
        """``x - unit * count * log(2)``, without losing the digits that cancel."""
        return self.mul_add(count, -unit * _LN2_LOW, self.mul_add(count, -unit * _LN2_HIGH, x))

    def exp(self, x: Any) -> Any:
        """The exponential of arguments that are at most about 0.

        It gives 0 for NaN, and wherever the result would be below 8 times the smallest normal number.
        """
        # Adding this rounds to an integer and leaves it, biased as an exponent, in the low bits.
        rounder = 1.5 * 2.0**self.mantissa_bits + self.bias
        shifted = self.add(self.mul(x, 1 / math.log(2)), rounder)
        exponent = self.sub(shifted, rounder)
        rest = self.less_powers_of_two(x, exponent)
        series = self._polynomial(rest, [1 / math.factorial(n) for n in range(14 if self.double else 8)])
        power = self.builder.shl(self.builder.bitcast(shifted, self.integers), self._integer(self.mantissa_bits))
        result = self.builder.fmul(series, self.builder.bitcast(power, self.floats))
        return self.select(self.gt(x, (3 - self.bias) * math.log(2)), result, 0)

    def log(self, x: Any) -> Any:
        """The logarithm of arguments that are positive, finite and normal."""
        builder = self.builder
        bits, shift = builder.bitcast(x, self.integers), self._integer(self.mantissa_bits)
        # The power of two that leaves a mantissa between the square roots of 1/2 and 2.
        exponent = builder.ashr(builder.sub(bits, builder.bitcast(self.real(math.sqrt(0.5)), self.integers)), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), self.floats)
        ratio = builder.fdiv(self.sub(mantissa, 1), self.add(mantissa, 1))
        series = self._polynomial(self.mul(ratio, ratio), [2 / (2 * n + 1) for n in range(11 if self.double else 5)])
        return self.add(self.mul(builder.sitofp(exponent, self.floats), math.log(2)), self.mul(ratio, series))
