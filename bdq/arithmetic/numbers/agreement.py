"""Values whose formulas subtract: they are worked out at rising accuracies until two agree."""

from collections.abc import Callable

import gmpy2
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Scalar, ldexp, scalars
from bdq.arithmetic.numbers.precision import ZERO_BITS
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS
from bdq.core.errors import PrecisionError

_SLOW = 4  # Rounds in which a value has its size, but not yet its digits.


def agreed(read: Callable[[int], Scalar], bits: int, scale: Scalar) -> Scalar:
    """The value of ``read(accuracy)``, once two accuracies agree on ``bits`` bits of it.

    ``scale`` is the size of the terms that the value is a difference of, or 0 if nothing is subtracted. Two accuracies
    can lose the same small part whole, so their agreement counts only where the higher one reaches down to the value.
    In particular, two zeros prove nothing: the caller must know the values that are 0 by structure.
    """
    accuracy = first = (bits + 55) // 32 * 32
    before, slow = read(accuracy), 0
    while slow < _SLOW and accuracy <= 8 * (first + ZERO_BITS):
        accuracy = (accuracy * 4 // 3 + 31) // 32 * 32
        value = read(accuracy)
        with scalars(accuracy):
            gap = 0 if value == before else abs(value - before)
            noise = ldexp(scale, -accuracy)
            if max(gap, noise) <= ldexp(abs(value), -bits - 4):
                return value
            if bits <= MACHINE_BITS and abs(value) + noise < ldexp(1, -NEGLIGIBLE_BITS):
                return mpfr(0)  # It underflows.
            slow += noise < gap < abs(value) / 4
        before = value
    raise PrecisionError("No two working precisions agree on the digits of this value. Use simulate().")


def fixed_point(function: Callable[[Scalar], Scalar], bits: int) -> Scalar:
    """The x in (0, 1) with function(x) = x, for a generating function whose mean is above 1.

    It is the zero of (function(x) - x)/(1 - x), which the Illinois method keeps inside a bracket.
    """

    def gap(x: Scalar) -> Scalar:
        return (function(x) - x) / (1 - x)

    low, high = mpfr(0), mpfr(0.5)
    left, right, kept = gap(low), gap(high), 0
    while right > 0:
        low, left, high = high, right, 1 - (1 - high) ** 2
        if high == 1:
            raise PrecisionError("The load is not below 1, or too close to it, so the root cannot be told from 1.")
        right = gap(high)
    for _ in range(40 + 2 * bits):
        x = (low * right - high * left) / (right - left)
        if not low < x < high or high - low <= ldexp(x, -bits) or not (value := gap(x)):
            return x
        if value > 0:
            low, left, right, kept = x, value, right / 2 if kept > 0 else right, 1
        else:
            high, right, left, kept = x, value, left / 2 if kept < 0 else left, -1
    return gmpy2.sqrt(low * high)
