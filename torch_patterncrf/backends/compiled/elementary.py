"""``exp`` and ``log`` on vectors, to within a few units in the last place. LLVM would call libm once per lane."""

from __future__ import annotations

import math
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

_LN2_HIGH = 0.693359375
"""So short that its product with an exponent is exact."""
_LN2_LOW = -2.1219444005469058277e-4


class _Emitter:
    """Arithmetic on one LLVM vector type, with Python numbers as constants."""

    def __init__(self, builder: Any, floats: Any) -> None:
        self.builder, self.floats = builder, floats
        self.double = floats.element == ir.DoubleType()
        self.mantissa_bits, self.bias = (52, 1023) if self.double else (23, 127)
        self.integers = ir.VectorType(ir.IntType(64 if self.double else 32), floats.count)

    def real(self, value: Any) -> Any:
        return self.floats([float(value)] * self.floats.count) if isinstance(value, int | float) else value

    def integer(self, value: int) -> Any:
        return self.integers([value] * self.floats.count)

    def multiply_add(self, left: Any, right: Any, term: Any) -> Any:
        product = self.builder.fmul(self.real(left), self.real(right), flags=["contract"])
        return self.builder.fadd(product, self.real(term), flags=["contract"])

    def polynomial(self, x: Any, coefficients: list[float]) -> Any:
        result = self.real(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            result = self.multiply_add(result, x, coefficient)
        return result


@intrinsic
def exp(typer: Any, vector: Any) -> Any:
    """For arguments up to about 0. A result within 8 times the smallest normal number is 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        emit = _Emitter(builder, x.type)
        # Adding this rounds to an integer and leaves it, biased as an exponent, in the low bits.
        rounder = 1.5 * 2.0**emit.mantissa_bits + emit.bias
        shifted = emit.multiply_add(x, 1 / math.log(2), rounder)
        exponent = builder.fsub(shifted, emit.real(rounder))
        rest = emit.multiply_add(exponent, -_LN2_LOW, emit.multiply_add(exponent, -_LN2_HIGH, x))
        series = emit.polynomial(rest, [1 / math.factorial(n) for n in range(14 if emit.double else 8)])
        power = builder.shl(builder.bitcast(shifted, emit.integers), emit.integer(emit.mantissa_bits))
        result = builder.fmul(series, builder.bitcast(power, emit.floats))
        in_range = builder.fcmp_ordered(">", x, emit.real((3 - emit.bias) * math.log(2)))
        return builder.select(in_range, result, emit.real(0))

    return vector(vector), lower


@intrinsic
def log(typer: Any, vector: Any) -> Any:
    """For positive, finite, normal arguments."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = _Emitter(builder, values[0].type)
        bits, shift = builder.bitcast(values[0], emit.integers), emit.integer(emit.mantissa_bits)
        # The power of two that leaves a mantissa between the square roots of 1/2 and 2.
        exponent = builder.ashr(builder.sub(bits, builder.bitcast(emit.real(math.sqrt(0.5)), emit.integers)), shift)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), emit.floats)
        ratio = builder.fdiv(builder.fsub(mantissa, emit.real(1)), builder.fadd(mantissa, emit.real(1)))
        terms = [2 / (2 * n + 1) for n in range(11 if emit.double else 5)]
        series = builder.fmul(ratio, emit.polynomial(builder.fmul(ratio, ratio), terms))
        return emit.multiply_add(builder.sitofp(exponent, emit.floats), math.log(2), series)

    return vector(vector), lower
