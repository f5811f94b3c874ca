"""Arithmetic on values that know how many of their bits are correct (significance arithmetic).

Rational arithmetic stays exact. Every other value carries an estimate of its correct bits, which sums and
ill-conditioned functions lower. All of it happens at the thread's working precision. Where a result has no real
value, the operation raises ``ZeroDivisionError``.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import gmpy2
from gmpy2 import mpq

from bdq.arithmetic.numbers.precision import Real, context, real, working
from bdq.core.errors import Error, PrecisionError

EQUAL_BITS = 2000  # At this working precision, a comparison that still cancels is a tie.
_EXACT_BITS = 20_000  # Powers and factorials beyond this size are rounded.
_MAX_MAGNITUDE = 20_000  # exp(x) is refused for x beyond 2 to this power.
_LARGEST_EXACT_FACTORIAL = 300


class Approximate(NamedTuple):
    """A number other than 0, and how many of its leading bits are correct.

    With no correct bit, ``value`` is a bound on the size, so that a larger sum can absorb it.
    """

    value: Real
    correct: float


Value: TypeAlias = mpq | Approximate


class TooCoarse(Exception):
    """The working precision is too low to go on, as when a divisor has no correct bit."""


class RoundedZero(TooCoarse):
    """A function is 0 at a rounded argument, as log is at 1."""


def rounded(value: Value) -> Approximate:
    """The value at the working precision."""
    return value if type(value) is Approximate else Approximate(real(value), context().prec)


def as_value(number: Real, correct: float) -> Value:
    """A computed number with so many correct bits. If it is 0, the caller knows that to be exact."""
    return Approximate(number, correct) if number else mpq(0)


def index_of(value: Value) -> int:
    """A state, or a limit of a sum, which only an exact number can be."""
    if isinstance(value, Approximate):
        raise ZeroDivisionError
    return int(value)


def _ordered(number: Real) -> Real:
    """A number that is about to be compared or rounded, which a complex one and NaN cannot be."""
    if number.imag or context().isnan(number):
        raise ZeroDivisionError
    return number.real


def _length_in_bits(value: mpq) -> int:
    return value.numerator.bit_length() + value.denominator.bit_length()


def _check_magnitude(number: Real) -> None:
    if context().isfinite(number) and context().mag(number) > _MAX_MAGNITUDE:
        raise PrecisionError("An exponent is too large to work with.")


def add(terms: list[Value]) -> Value:
    """The sum. Its absolute error is at most the largest of a term, times their number."""
    inexact = [term for term in terms if type(term) is Approximate]
    exact = sum((term for term in terms if type(term) is not Approximate), mpq(0))
    if not inexact:
        return exact
    ctx = context()
    if exact:
        inexact.append(rounded(exact))
    total = ctx.fsum(term.value for term in inexact)
    if not ctx.isfinite(total):
        return Approximate(total, ctx.prec)
    log_error = max(ctx.mag(term.value) - int(term.correct) for term in inexact if term.value)
    correct = ctx.mag(total) - log_error - math.log2(len(inexact)) if total else 0
    if correct < 1:
        return Approximate(ctx.ldexp(1, log_error + 2), 0)
    return Approximate(total, correct)


def multiply(factors: list[Value]) -> Value:
    """The product. Its relative error is at most the largest of a factor, times their number."""
    exact = math.prod((x for x in factors if type(x) is not Approximate), start=mpq(1))
    inexact = [x for x in factors if type(x) is Approximate]
    if not inexact or (not exact and all(context().isfinite(x.value) for x in inexact)):
        return exact
    correct = min(context().prec, *(x.correct for x in inexact)) - math.log2(len(inexact))
    return Approximate(math.prod((x.value for x in inexact), start=real(exact)), max(correct, 0))


def negated(value: Value) -> Value:
    return multiply([mpq(-1), value])


def difference(left: Value, right: Value) -> Value:
    return add([left, negated(right)])


def _rational_power(base: mpq, exponent: mpq) -> mpq | None:
    """The power, if it is a fraction of modest length."""
    if abs(exponent.numerator) * _length_in_bits(base) > _EXACT_BITS:
        return None
    if exponent.denominator == 1:
        return base**exponent.numerator
    if base < 0 or exponent.denominator >= 100:
        return None
    top, is_top_exact = gmpy2.iroot(base.numerator, exponent.denominator)
    bottom, is_bottom_exact = gmpy2.iroot(base.denominator, exponent.denominator)
    return mpq(top, bottom) ** exponent.numerator if is_top_exact and is_bottom_exact else None


def power(base: Value, exponent: Value) -> Value:
    """base^exponent. The relative error of b^e is e times that of b, plus e log b times that of e."""
    is_exponent_exact = type(exponent) is not Approximate
    if is_exponent_exact and exponent == 0:
        return mpq(1)
    if type(base) is not Approximate:
        if base == 1 or (base == 0 and _ordered(rounded(exponent).value) > 0):
            return base
        if base == 0:
            raise ZeroDivisionError
        exact = _rational_power(base, exponent) if is_exponent_exact else None
        if exact is not None:
            return exact
    ctx = context()
    integer = int(exponent) if not isinstance(exponent, Approximate) and exponent.denominator == 1 else None
    b, e = rounded(base), rounded(exponent)
    if b.correct < 8 and (integer is None or integer < 0):
        raise TooCoarse
    if not ctx.isfinite(b.value):
        return as_value(b.value**e.value, b.correct)
    _check_magnitude(e.value)
    lost = max(0, ctx.mag(e.value))
    correct = b.correct - lost
    if integer is not None:
        return Approximate(b.value**integer, max(correct, 0))
    correct = min(correct, e.correct - lost - abs(ctx.mag(b.value)).bit_length())
    return Approximate(b.value**e.value, max(correct, 0))


def exponential(value: Value) -> Value:
    """exp(x). Its relative error is the absolute error of x."""
    if type(value) is not Approximate and not value:
        return mpq(1)
    ctx = context()
    x = rounded(value)
    _check_magnitude(x.value)
    magnitude = ctx.mag(x.value)
    lost = max(0, magnitude) if ctx.isfinite(x.value) else 0
    if x.correct < lost + 2 and magnitude > -8:
        raise TooCoarse
    gained = max(0, -magnitude)
    return as_value(ctx.exp(x.value), min(ctx.prec, x.correct - lost + gained))


def _off_poles(function: Callable[..., Real], points: list[Real]) -> Real:
    """The value of a special function. mpmath reports a pole as a ValueError."""
    try:
        return function(*points)
    except Error:
        raise
    except ValueError as error:
        raise ZeroDivisionError from error


def apply(function: Callable[..., Real], args: list[Value]) -> Value:
    """The value of a special function. Its sensitivity to inexact arguments is measured by nudging them.

    Each is nudged by itself, since a common factor would not move their ratios, nor a difference that cancels.
    """
    ctx = context()
    inexact = [x for x in args if type(x) is Approximate]
    correct = min([ctx.prec, *(x.correct for x in inexact)])
    if correct < 16:
        raise TooCoarse
    nudge_bits = int(correct) - 8
    trusts_ties = ctx.prec >= EQUAL_BITS
    exact_bits = sum(_length_in_bits(x) for x in args if type(x) is not Approximate)
    with working(ctx.prec + min(_EXACT_BITS, exact_bits)):
        points = [rounded(x).value for x in args]
        for point in points:
            _check_magnitude(point)
        value = _off_poles(function, points)
        if inexact and ctx.isinf(value) and all(map(ctx.isfinite, points)) and not trusts_ties:
            raise TooCoarse  # An argument may have been rounded onto a pole.
        if not inexact or not ctx.isfinite(value):
            return as_value(value, correct)
        if not value:
            raise RoundedZero
        nudge = 1 - ctx.ldexp(1, -nudge_bits)
        change = ctx.zero
        for k, arg in enumerate(args):
            if type(arg) is Approximate:
                nudged = [*points[:k], points[k] * nudge, *points[k + 1 :]]
                change += abs(_off_poles(function, nudged) / value - 1)
    lost = max(0, ctx.mag(change) + nudge_bits) if change else 0
    return Approximate(value, max(0, correct - 1 - lost))


def factorial(value: Value) -> Value:
    """x!, which is infinite at the negative integers."""
    if isinstance(value, Approximate) or value.denominator != 1 or value > _LARGEST_EXACT_FACTORIAL:
        return apply(context().factorial, [value])
    if value < 0:
        return Approximate(context().inf, context().prec)
    return mpq(gmpy2.fac(value.numerator))


def sign(value: Value) -> int:
    """-1, 0 or 1. A value that has still cancelled at `EQUAL_BITS`, which are 600 digits, counts as 0."""
    if type(value) is not Approximate:
        return gmpy2.sign(value)
    if value.correct >= 2:
        return int(context().sign(_ordered(value.value)))
    if context().prec < EQUAL_BITS:
        raise TooCoarse
    return 0


def absolute(value: Value) -> Value:
    return multiply([mpq(sign(value)), value])


def floor(value: Value) -> mpq:
    if not isinstance(value, Approximate):
        return mpq(value.numerator // value.denominator)
    if value.correct < context().mag(value.value) + 8:
        raise TooCoarse
    nearest = mpq(int(context().nint(_ordered(value.value))))
    return nearest - 1 if sign(difference(value, nearest)) < 0 else nearest


def ceiling(value: Value) -> mpq:
    return -floor(negated(value))


def remainder(value: Value, modulus: Value) -> Value:
    quotient = floor(multiply([value, power(modulus, mpq(-1))]))
    return difference(value, multiply([modulus, quotient]))


def extreme(direction: int, values: list[Value]) -> Value:
    """The largest value for the direction 1, and the least for -1."""
    best = values[0]
    for value in values[1:]:
        if sign(difference(value, best)) == direction:
            best = value
    return best
