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
    """The numbers from ``low`` to ``high``. An infinite end is never attained, so 0 times it is 0."""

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
        negated = -self
        return Interval(max(self.low, negated.low, mpfr(0)), max(self.high, negated.high))

    def __mul__(self, other: "Interval") -> "Interval":
        pairs = [(x, y) if x and y else (mpfr(0), 0) for x in (self.low, self.high) for y in (other.low, other.high)]
        return Interval(min(_DOWN.mul(*pair) for pair in pairs), max(_UP.mul(*pair) for pair in pairs))

    def __or__(self, other: "Interval") -> "Interval":
        return Interval(min(self.low, other.low), max(self.high, other.high))

    def minimum(self, other: "Interval") -> "Interval":
        return Interval(min(self.low, other.low), min(self.high, other.high))

    def maximum(self, other: "Interval") -> "Interval":
        return Interval(max(self.low, other.low), max(self.high, other.high))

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
            return self.power(Interval.of(exponent, exponent))
        base = self if exponent.numerator % 2 else abs(self)
        return Interval(_DOWN.pow(base.low, exponent.numerator), _UP.pow(base.high, exponent.numerator))

    def exp(self) -> "Interval":
        return self.rising("exp")

    def log(self) -> "Interval":
        return self.rising("log")

    def power(self, exponent: "Interval") -> "Interval":
        """A power of a base that is not negative."""
        return (self.log() * exponent).exp()

    def remainder(self, modulus: "Interval") -> "Interval":
        """The remainder of a division by a positive modulus."""
        if modulus.low <= 0:
            raise Unbounded
        quotient = (self * modulus.inverse()).rising("rint_floor")
        if quotient.low != quotient.high:
            return Interval(mpfr(0), modulus.high)
        return self + -(quotient * modulus)

    def rising(self, name: str) -> "Interval":
        """The values of MPFR's function of this name, which must not fall on this interval."""
        return Interval(getattr(_DOWN, name)(self.low), getattr(_UP, name)(self.high))

    def wave(self, name: str) -> "Interval":
        """The sine or the cosine, whose slope is at most 1."""
        width = _UP.sub(self.high, self.low)
        if not width < 1:
            return Interval.of(-1, 1)
        value = Interval(self.low, self.low).rising(name) + Interval(_DOWN.minus(width), width)
        return Interval(max(value.low, mpfr(-1)), min(value.high, mpfr(1)))
