"""Interval arithmetic. MPFR rounds each end outwards, so the true value always lies inside."""

from dataclasses import dataclass

import gmpy2
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.arrays import Scalar

PRECISION = 256
INFINITY = mpfr("inf")

_DOWN = gmpy2.context(precision=PRECISION, round=gmpy2.RoundDown)
_UP = gmpy2.context(precision=PRECISION, round=gmpy2.RoundUp)


class Unbounded(Exception):
    """Nothing is known of a value: it may lie anywhere, or not exist."""


@dataclass(frozen=True, slots=True)
class Interval:
    """An infinite end is never attained, so 0 times it is 0."""

    low: Scalar
    high: Scalar

    def __post_init__(self) -> None:
        if not self.low <= self.high:  # NaN, as from the logarithm of a negative number
            raise Unbounded

    @staticmethod
    def of(low: int | mpq, high: int | mpq | None) -> "Interval":
        """From exact ends. None is infinite."""
        return Interval(mpfr(low, context=_DOWN), INFINITY if high is None else mpfr(high, context=_UP))

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(_DOWN.add(self.low, other.low), _UP.add(self.high, other.high))

    def __neg__(self) -> "Interval":
        return Interval(_DOWN.minus(self.high), _UP.minus(self.low))

    def __abs__(self) -> "Interval":
        turned = -self
        return Interval(max(self.low, turned.low, mpfr(0)), max(self.high, turned.high))

    def __mul__(self, other: "Interval") -> "Interval":
        pairs = [(x, y) if x and y else (mpfr(0), 0) for x in (self.low, self.high) for y in (other.low, other.high)]
        return Interval(min(_DOWN.mul(*pair) for pair in pairs), max(_UP.mul(*pair) for pair in pairs))

    def __or__(self, other: "Interval") -> "Interval":
        return Interval(min(self.low, other.low), max(self.high, other.high))

    def inverse(self) -> "Interval":
        if self.high < 0:
            return -(-self).inverse()
        if self.low < 0 or not self.high:
            raise Unbounded
        return Interval(_DOWN.div(1, self.high), _UP.div(1, self.low) if self.low else INFINITY)

    def __pow__(self, exponent: mpq) -> "Interval":
        if exponent < 0:
            return (self**-exponent).inverse()
        if exponent.denominator != 1:
            return (self.rising("log") * Interval.of(exponent, exponent)).rising("exp")
        base = self if exponent.numerator % 2 else abs(self)
        return Interval(_DOWN.pow(base.low, exponent.numerator), _UP.pow(base.high, exponent.numerator))

    def rising(self, name: str) -> "Interval":
        """A function of MPFR's that does not fall on this interval."""
        return Interval(getattr(_DOWN, name)(self.low), getattr(_UP, name)(self.high))

    def wave(self, name: str) -> "Interval":
        """The sine or the cosine, whose slope is at most 1."""
        width = _UP.sub(self.high, self.low)
        if not width < 1:
            return Interval.of(-1, 1)
        value = Interval(self.low, self.low).rising(name) + Interval(_DOWN.minus(width), width)
        return Interval(max(value.low, mpfr(-1)), min(value.high, mpfr(1)))
