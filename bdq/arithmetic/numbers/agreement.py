"""Values whose formulas subtract: they are worked out at rising accuracies until two agree."""

from collections.abc import Callable

import gmpy2
from gmpy2 import mpfr

from bdq.arithmetic.numbers.acceptance import Retry, until_accepted
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Scalar, ldexp, scalars
from bdq.arithmetic.numbers.precision import ZERO_BITS
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS
from bdq.core.errors import PrecisionError

_MAX_SLOW_ROUNDS = 4  # Rounds in which a value has its size, but not yet its digits.


class Agreement:
    """The test that two accuracies agree on ``bits`` bits of a value, from the accuracy ``first`` on.

    ``scale`` is the size of the terms that the value is a difference of, or 0 if nothing is subtracted. Two accuracies
    can lose the same small part whole, so their agreement counts only where the higher one reaches down to the value.
    In particular, two zeros prove nothing: the caller must know the values that are 0 by structure.

    A subclass may choose other accuracies and limits.
    """

    def __init__(self, bits: int, scale: Scalar, first: int) -> None:
        self.bits = bits
        self.scale = scale
        self.first = first
        self._previous: Scalar | None = None
        self._slow_rounds = 0

    def value(self, read: Callable[[int], Scalar]) -> Scalar:
        """The accepted value of ``read(accuracy)``. A NaN agrees with nothing."""
        return until_accepted(read, self._test, self.first)

    def raised(self, accuracy: int) -> int:
        """The accuracy to try after this one."""
        return (accuracy * 4 // 3 + 31) // 32 * 32

    def underflow_scale(self) -> Scalar:
        """The scale of the noise, in the test that a value lies below all floats."""
        return self.scale

    def check_progress(self, accuracy: int, is_resolved: bool) -> None:
        """Refuse if it is no use to go on. A value is resolved if the noise lies below the bits that are wanted."""
        if self._slow_rounds >= _MAX_SLOW_ROUNDS or accuracy > 8 * (self.first + ZERO_BITS):
            raise PrecisionError("No two working precisions agree on the digits of this value. Use simulate().")

    def _test(self, accuracy: int, value: Scalar) -> Scalar | Retry[int]:
        previous = self._previous
        self._previous = value
        if previous is None:
            return Retry(self.raised(accuracy))
        with scalars(accuracy):
            gap = 0 if value == previous else abs(value - previous)
            noise = ldexp(self.scale, -accuracy)
            allowed = ldexp(abs(value), -self.bits - 4)
            is_resolved = noise <= allowed
            if is_resolved and gap <= allowed:
                return value
            if self.bits <= MACHINE_BITS:
                bound = abs(value) + ldexp(self.underflow_scale(), -accuracy)
                if bound < ldexp(1, -NEGLIGIBLE_BITS):
                    return mpfr(0)
            if noise < gap < abs(value) / 4:
                self._slow_rounds += 1
        self.check_progress(accuracy, is_resolved)
        return Retry(self.raised(accuracy))


def agreed(read: Callable[[int], Scalar], bits: int, scale: Scalar) -> Scalar:
    """The value of ``read(accuracy)``, once two accuracies agree on ``bits`` bits of it. See `Agreement`."""
    return Agreement(bits, scale, first=(bits + 55) // 32 * 32).value(read)


def fixed_point(function: Callable[[Scalar], Scalar], bits: int) -> Scalar:
    """The x in (0, 1) with function(x) = x, for a generating function whose mean is above 1.

    It is the zero of (function(x) - x)/(1 - x), which the Illinois method keeps inside a bracket.
    """

    def gap(x: Scalar) -> Scalar:
        return (function(x) - x) / (1 - x)

    low, high = mpfr(0), mpfr(0.5)
    at_low, at_high = gap(low), gap(high)
    while at_high > 0:
        low, at_low = high, at_high
        high = 1 - (1 - high) ** 2
        if high == 1:
            raise PrecisionError("The load is not below 1, or too close to it, so the root cannot be told from 1.")
        at_high = gap(high)

    last_moved = None
    for _ in range(40 + 2 * bits):
        x = (low * at_high - high * at_low) / (at_high - at_low)
        if not low < x < high or high - low <= ldexp(x, -bits):
            return x
        at_x = gap(x)
        if not at_x:
            return x
        if at_x > 0:
            low, at_low = x, at_x
            if last_moved == "low":  # An end that stays twice counts half.
                at_high /= 2
            last_moved = "low"
        else:
            high, at_high = x, at_x
            if last_moved == "high":
                at_low /= 2
            last_moved = "high"
    return gmpy2.sqrt(low * high)
