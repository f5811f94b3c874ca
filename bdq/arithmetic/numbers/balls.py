"""Numbers with bounds on their errors, and the search for a calculation whose bounds are small enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.arrays import Numbers, Scalar, below_range, ldexp, left_range, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS, MAX_BITS, ZERO_BITS
from bdq.arithmetic.numbers.underflow import SMALLEST
from bdq.arithmetic.numbers.zeros import near_zero
from bdq.core.errors import PrecisionError, UndefinedError

DOUBLES = Numbers(np.float64, 128)


class Imprecise(Exception):
    """The numbers in use have too few digits, or too small a range, to go on."""


def _times(left: Scalar, right: Scalar) -> Scalar:
    return left and right and left * right


@dataclass(frozen=True)
class Ball:
    """``rounding`` bounds the error that more digits would shrink, and ``missing`` that of a truncation."""

    value: Scalar
    rounding: Scalar = 0
    missing: Scalar = 0

    @property
    def error(self) -> Scalar:
        return self.rounding + self.missing

    @property
    def most(self) -> Scalar:
        return abs(self.value) + self.error

    def causing(self, bound: Scalar) -> "Ball":
        """An error that this loss of a truncation causes. If the loss has underflowed, only wider numbers help."""
        return Ball(mpfr(0), bound) if self.value < self.rounding and bound < INFINITY else Ball(mpfr(0), 0, bound)

    def __bool__(self) -> bool:
        return bool(self.most)

    def __add__(self, other: "Ball") -> "Ball":
        return Ball(self.value + other.value, self.rounding + other.rounding, self.missing + other.missing)

    def __sub__(self, other: "Ball") -> "Ball":
        return self + other * -1

    def __mul__(self, other: Any) -> "Ball":
        other = other if isinstance(other, Ball) else Ball(other)
        rounding = _times(self.rounding, other.most) + _times(other.rounding, abs(self.value))
        missing = _times(self.missing, other.most) + _times(other.missing, abs(self.value))
        return Ball(_times(self.value, other.value), rounding, missing)

    def __truediv__(self, other: "Ball") -> "Ball":
        if not self or gmpy2.is_infinite(self.value):
            return self
        if gmpy2.is_infinite(other.value):
            return Ball(mpfr(0))
        if not other.error < abs(other.value) / 2:
            is_coarse = other.rounding >= other.missing
            return Ball(mpfr(0), INFINITY if is_coarse else 0, 0 if is_coarse else INFINITY)
        slope = 1 / (abs(other.value) * (abs(other.value) - other.error))
        return self * Ball(1 / other.value, other.rounding * slope, other.missing * slope)


def rounding_of(numbers: Numbers, growth: float) -> Scalar:
    return ldexp(mpfr(growth), -numbers.bits)


def underflow_of(numbers: Numbers) -> Scalar:
    """The most that one operation can lose to underflow."""
    return mpfr(0) if numbers.is_big else ldexp(1, np.finfo(numbers.dtype).minexp)


def _wider(numbers: Numbers, needed: float) -> Numbers:
    longer = Numbers(np.longdouble, 128)
    return longer if numbers.bits < longer.bits >= needed else Numbers(object, (int(needed) + 8) // 64 * 64 + 64)


Reading = Callable[[Numbers, int], Ball]
"""A value, from the type of number to use and from how often a truncation has been doubled."""


def refined(reading: Reading, bits: int, exactly: Callable[[], mpq | None] = lambda: None) -> Scalar:
    """The value with this many correct bits. Floats come first in any case: they find the truncation cheaply.

    If it seems to be 0, then ``exactly()`` gives it as a fraction, or None where that cannot be had.
    """
    numbers, doublings = DOUBLES, 0
    while numbers.precision <= MAX_BITS:
        with scalars(numbers.precision), np.errstate(all="ignore"):
            try:
                ball = reading(numbers, doublings)
            except Imprecise:
                ball = Ball(mpfr(0), INFINITY)
            size, allowed = abs(ball.value), ldexp(abs(ball.value), -bits - 1)
            if gmpy2.is_nan(size):
                raise UndefinedError("This mean has an infinite part of each sign, so it has no value.")
            if max(ball.rounding, ball.missing) <= allowed:
                if numbers.is_big and not size and left_range():
                    raise below_range()
                return ball.value
            if bits <= FLOAT_BITS and ball.most < SMALLEST:
                return mpfr(0)
            is_resolved = ball.rounding < size / 2
            if ball.missing > allowed and (is_resolved or ball.missing > ball.rounding):
                doublings += 1
            elif not is_resolved and numbers.bits > bits + ZERO_BITS and ball.most < ldexp(1, -ZERO_BITS):
                fraction = exactly()
                return mpfr(near_zero(bits) if fraction is None else fraction)
            elif is_resolved:
                numbers = _wider(numbers, max(numbers.bits + 1 + float(gmpy2.log2(ball.rounding / allowed)), bits))
            elif numbers.bits > 8 * (bits + ZERO_BITS):
                break
            else:
                numbers = _wider(numbers, max(2 * numbers.bits if numbers.is_big else numbers.bits + 1, bits + 8))
    raise PrecisionError("No working precision gives the digits of this value. It may lie at the edge of divergence.")
