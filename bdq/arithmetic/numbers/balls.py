"""Numbers with bounds on their errors, and the search for a calculation whose bounds are small enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.acceptance import Retry, until_accepted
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
    """The product, where 0 times infinity is 0."""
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
        """An upper bound on the absolute value."""
        return abs(self.value) + self.error

    def causing(self, bound: Scalar) -> "Ball":
        """The ball 0 ± bound, where this ball is the probability that a truncation loses and the bound follows from it.

        The bound counts as ``missing``, unless that probability has underflowed: then only wider numbers shrink it.
        """
        has_underflowed = self.value < self.rounding and bound < INFINITY
        return Ball(mpfr(0), rounding=bound) if has_underflowed else Ball(mpfr(0), missing=bound)

    def __bool__(self) -> bool:
        return bool(self.most)

    def __add__(self, other: "Ball") -> "Ball":
        return Ball(self.value + other.value, self.rounding + other.rounding, self.missing + other.missing)

    def __sub__(self, other: "Ball") -> "Ball":
        return self + other * -1

    def __mul__(self, other: "Ball | Scalar") -> "Ball":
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
            if other.rounding >= other.missing:
                return Ball(mpfr(0), rounding=INFINITY)
            return Ball(mpfr(0), missing=INFINITY)
        slope = 1 / (abs(other.value) * (abs(other.value) - other.error))
        return self * Ball(1 / other.value, other.rounding * slope, other.missing * slope)


def rounding_of(numbers: Numbers, growth: float) -> Scalar:
    """The relative error of so many roundings."""
    return ldexp(mpfr(growth), -numbers.bits)


def underflow_of(numbers: Numbers) -> Scalar:
    """The most that one operation can lose to underflow."""
    return mpfr(0) if numbers.is_big else ldexp(1, np.finfo(numbers.dtype).minexp)


def _wider(numbers: Numbers, needed: float) -> Numbers:
    """The cheapest type with the needed bits, among long doubles that are wider than these numbers, and ``mpfr``."""
    long_doubles = Numbers(np.longdouble, 128)
    if long_doubles.bits > numbers.bits and long_doubles.bits >= needed:
        return long_doubles
    return Numbers(object, (int(needed) + 8) // 64 * 64 + 64)


class _Effort(NamedTuple):
    """The type of number to use, and how often a truncation has been doubled."""

    numbers: Numbers
    doublings: int


def _no_precision_suffices() -> PrecisionError:
    return PrecisionError("No working precision gives the digits of this value. It may lie at the edge of divergence.")


def refined(
    compute: Callable[[Numbers, int], Ball], bits: int, exactly: Callable[[], mpq | None] = lambda: None
) -> Scalar:
    """The value of ``compute(numbers, doublings of the truncation)``, once its ball leaves this many correct bits.

    Floats come first in any case: they find the truncation cheaply. If the value seems to be 0, then ``exactly()``
    gives it as a fraction, or None where that cannot be had.
    """

    def attempt(effort: _Effort) -> tuple[Ball, bool]:
        """The ball, and whether the work has left the range of ``mpfr``."""
        if effort.numbers.precision > MAX_BITS:
            raise _no_precision_suffices()
        with scalars(effort.numbers.precision), np.errstate(all="ignore"):
            try:
                ball = compute(effort.numbers, effort.doublings)
            except Imprecise:
                ball = Ball(mpfr(0), rounding=INFINITY)
            return ball, left_range()

    def test(effort: _Effort, result: tuple[Ball, bool]) -> Scalar | Retry[_Effort]:
        ball, has_left_range = result
        with scalars(effort.numbers.precision), np.errstate(all="ignore"):
            if has_left_range and effort.numbers.is_big and not ball:
                raise below_range()
            return _verdict(ball, effort, bits, exactly)

    return until_accepted(attempt, test, _Effort(DOUBLES, 0))


def _verdict(ball: Ball, effort: _Effort, bits: int, exactly: Callable[[], mpq | None]) -> Scalar | Retry[_Effort]:
    """The value if the ball is small enough, or else the effort that shrinks the error which matters."""
    numbers, doublings = effort
    size = abs(ball.value)
    allowed = ldexp(size, -bits - 1)
    if gmpy2.is_nan(size):
        raise UndefinedError("This mean has an infinite part of each sign, so it has no value.")
    if max(ball.rounding, ball.missing) <= allowed:
        return ball.value
    if bits <= FLOAT_BITS and ball.most < SMALLEST:
        return mpfr(0)

    is_resolved = ball.rounding < size / 2
    if ball.missing > allowed and (is_resolved or ball.missing > ball.rounding):
        return Retry(_Effort(numbers, doublings + 1))
    if is_resolved:
        lacking_bits = float(gmpy2.log2(ball.rounding / allowed))
        return Retry(_Effort(_wider(numbers, max(numbers.bits + 1 + lacking_bits, bits)), doublings))

    # Rounding hides even the size of the value.
    if numbers.bits > bits + ZERO_BITS and ball.most < ldexp(1, -ZERO_BITS):
        fraction = exactly()
        return mpfr(near_zero(bits) if fraction is None else fraction)
    if numbers.bits > 8 * (bits + ZERO_BITS):
        raise _no_precision_suffices()
    needed = 2 * numbers.bits if numbers.is_big else numbers.bits + 1
    return Retry(_Effort(_wider(numbers, max(needed, bits + 8)), doublings))
