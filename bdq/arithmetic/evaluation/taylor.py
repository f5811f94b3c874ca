"""A smooth formula in the time t as a polynomial on a short step, right to the working precision.

The coefficients come from the usual recurrences for power series. What is left out is bounded by Cauchy's estimate:
if f differs from f(c) by at most r on the complex disc of the radius 8h about c, its m-th term on a step h is at
most r/8^m. Arithmetic on discs gives r. All numbers are scalars of the present precision.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache, reduce
from itertools import islice, zip_longest
from typing import NamedTuple

import gmpy2
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Scalar, ldexp
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.core.errors import ModelError, PrecisionError
from bdq.symbols import t

Polynomial = list[Scalar]  # In x from 0 to 1, where the time is c + hx. The constant comes first.
Integrals = Mapping[sp.Symbol, tuple[Scalar, sp.Expr]]  # Further symbols, each with its value at c and its slope.

GUARD = 160  # Further bits of precision, for formulas that cancel near their zeros, as 1 - cos(t) does.
MAX_STEPS = 20_000
_FORECAST_AFTER = 200  # Steps. By then, a forecast of the rest costs little beside them.
_FORECAST_PLACES = 7
_FORECAST_STEPS = 24
# The functions that are expanded as integrals of their derivatives.
_BY_SLOPE = {sp.log: gmpy2.log, sp.erf: gmpy2.erf, sp.atan: gmpy2.atan, sp.atanh: gmpy2.atanh}
_X = sp.Dummy()
_NONE: Integrals = {}


class Singular(PrecisionError):
    """A formula is not smooth at ``time``."""

    def __init__(self, time: float) -> None:
        super().__init__(time)
        self.time = time

    def __str__(self) -> str:
        return f"A rate is infinite, not real or not smooth near t = {self.time:.6g}, and bdq cannot follow it there."


@lru_cache(maxsize=4096)
def _number(expression: sp.Expr, precision: int) -> Scalar:
    return value_of(expression)


@lru_cache(maxsize=4096)
def _operation(expression: sp.Expr) -> tuple[str, tuple[sp.Expr, ...]]:
    """The name of the outermost operation, which is a method of `_Expansion` and of `_Discs`, and its arguments."""
    if expression.is_Symbol:
        return "symbol", ()
    if not expression.free_symbols:
        return "number", ()
    if expression.is_Pow and expression.exp.free_symbols:
        return "exp", (expression.exp * sp.log(expression.base),)
    if isinstance(expression, sp.sinh | sp.cosh | sp.tanh):
        return _operation(expression.rewrite(sp.exp, deep=False))
    if type(expression) in _BY_SLOPE:
        argument = expression.args[0]
        derivative = expression.func(_X).diff(_X).xreplace({_X: argument})
        return "primitive", (argument, derivative)
    if not isinstance(expression, sp.Add | sp.Mul | sp.Pow | sp.exp | sp.sin | sp.cos):
        raise ModelError(f"bdq cannot follow {type(expression).__name__} of the time t. Write the rate without it.")
    return type(expression).__name__.lower(), expression.args


def _is_positive_integer(exponent: sp.Expr) -> bool:
    return bool(exponent.is_Integer and exponent > 0)


def slope_of(series: Polynomial) -> Polynomial:
    """The derivative with respect to x."""
    return [k * x for k, x in enumerate(series)][1:] or [mpfr(0)]


def _convolution(left: Polynomial, right: Polynomial, k: int) -> Scalar:
    """The k-th coefficient of a product."""
    first = max(0, k - len(right) + 1)
    end = min(k + 1, len(left))
    return gmpy2.fsum([left[j] * right[k - j] for j in range(first, end)])


class _Expansion:
    """The first ``terms`` Taylor coefficients of formulas. Each operation takes those of its arguments."""

    def __init__(self, centre: Scalar, step: Scalar, terms: int, integrals: Integrals) -> None:
        self.step = step
        self.terms = terms
        self.integrals = integrals
        self.known: dict[sp.Expr, Polynomial] = {t: [centre, step]}

    def of(self, expression: sp.Expr) -> Polynomial:
        if expression not in self.known:
            name, args = _operation(expression)
            self.known[expression] = getattr(self, name)(expression, *map(self.of, args))
        return self.known[expression]

    def _integral(self, first: Scalar, slope: Polynomial) -> Polynomial:
        return [first, *(x / k for k, x in enumerate(slope[: self.terms - 1], 1))]

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        return [_convolution(left, right, k) for k in range(min(len(left) + len(right) - 1, self.terms))]

    def number(self, expression: sp.Expr) -> Polynomial:
        return [_number(expression, gmpy2.get_context().precision)]

    def symbol(self, expression: sp.Symbol) -> Polynomial:
        value, slope = self.integrals[expression]
        return self._integral(value, [self.step * x for x in self.of(slope)])

    def primitive(self, expression: sp.Expr, inner: Polynomial, derivative: Polynomial) -> Polynomial:
        """From F(f)' = F'(f) f'."""
        first = _BY_SLOPE[type(expression)](inner[0])
        return self._integral(first, self._product(derivative, slope_of(inner)))

    def add(self, _: sp.Expr, *parts: Polynomial) -> Polynomial:
        return [gmpy2.fsum(x) for x in zip_longest(*parts, fillvalue=0)]

    def mul(self, _: sp.Expr, *parts: Polynomial) -> Polynomial:
        return reduce(self._product, parts)

    def pow(self, expression: sp.Expr, base: Polynomial, exponent: Polynomial) -> Polynomial:
        """From f (f^e)' = e f' f^e, or by repeated squares where the base may be 0 at the centre."""
        if _is_positive_integer(expression.exp):
            power = base
            for bit in f"{int(expression.exp):b}"[1:]:
                power = self._product(power, power)
                if bit == "1":
                    power = self._product(power, base)
            return power
        (e,) = exponent
        power = [base[0] ** e]
        slope = slope_of(base)
        for k in range(1, self.terms):
            total = (e + 1) * _convolution(slope, power, k - 1) - k * _convolution(base[1:], power, k - 1)
            power.append(total / (k * base[0]))
        return power

    def exp(self, _: sp.Expr, inner: Polynomial) -> Polynomial:
        """From exp(f)' = f' exp(f)."""
        exponential = [gmpy2.exp(inner[0])]
        slope = slope_of(inner)
        for k in range(1, self.terms):
            exponential.append(_convolution(slope, exponential, k - 1) / k)
        return exponential

    def sin(self, expression: sp.Expr, inner: Polynomial) -> Polynomial:
        """From sin(f)' = f' cos(f) and cos(f)' = -f' sin(f)."""
        sine = [gmpy2.sin(inner[0])]
        cosine = [gmpy2.cos(inner[0])]
        slope = slope_of(inner)
        for k in range(1, self.terms):
            sine.append(_convolution(slope, cosine, k - 1) / k)
            cosine.append(-_convolution(slope, sine, k - 1) / k)
        return sine if isinstance(expression, sp.sin) else cosine

    cos = sin


class _Disc(NamedTuple):
    """A disc of complex numbers about a real centre."""

    centre: Scalar
    radius: Scalar

    @property
    def largest(self) -> Scalar:
        return abs(self.centre) + self.radius

    def times(self, other: "_Disc") -> "_Disc":
        radius = abs(self.centre) * other.radius + abs(other.centre) * self.radius + self.radius * other.radius
        return _Disc(self.centre * other.centre, radius)


class _Discs:
    """Discs that hold the values of formulas for all t in one disc. Near a singularity, a radius is infinite or NaN."""

    def __init__(self, time: _Disc, integrals: Integrals) -> None:
        self.time = time
        self.integrals = integrals

    def of(self, expression: sp.Expr) -> _Disc:
        name, args = _operation(expression)
        return getattr(self, name)(expression, *map(self.of, args))

    def number(self, expression: sp.Expr) -> _Disc:
        return _Disc(_number(expression, gmpy2.get_context().precision), mpfr(0))

    def symbol(self, expression: sp.Symbol) -> _Disc:
        if expression == t:
            return self.time
        value, slope = self.integrals[expression]
        return _Disc(value, self.time.radius * self.of(slope).largest)

    def primitive(self, expression: sp.Expr, inner: _Disc, derivative: _Disc) -> _Disc:
        return _Disc(_BY_SLOPE[type(expression)](inner.centre), inner.radius * derivative.largest)

    def add(self, _: sp.Expr, *parts: _Disc) -> _Disc:
        return _Disc(gmpy2.fsum([part.centre for part in parts]), sum(part.radius for part in parts))

    def mul(self, _: sp.Expr, *parts: _Disc) -> _Disc:
        return reduce(_Disc.times, parts)

    def pow(self, expression: sp.Expr, base: _Disc, exponent: _Disc) -> _Disc:
        """By the mean value theorem, or by |(1 + u)^e - 1| ≤ (1 - |u|)^-|e| - 1."""
        e = exponent.centre
        value = base.centre**e
        if _is_positive_integer(expression.exp):
            return _Disc(value, e * base.radius * base.largest ** (e - 1))
        if not base.centre:
            return _Disc(value, INFINITY)
        return _Disc(value, abs(value) * gmpy2.expm1(-abs(e) * gmpy2.log1p(-base.radius / abs(base.centre))))

    def exp(self, _: sp.Expr, inner: _Disc) -> _Disc:
        value = gmpy2.exp(inner.centre)
        return _Disc(value, gmpy2.expm1(inner.radius) * value)

    def sin(self, _: sp.Expr, inner: _Disc) -> _Disc:
        return _Disc(gmpy2.sin(inner.centre), gmpy2.expm1(inner.radius))

    def cos(self, _: sp.Expr, inner: _Disc) -> _Disc:
        return _Disc(gmpy2.cos(inner.centre), gmpy2.expm1(inner.radius))


def size_of(series: Polynomial) -> Scalar:
    """The sum of the terms' sizes, which bounds the polynomial from 0 to 1."""
    return gmpy2.fsum([abs(x) for x in series])


def value_at(series: Polynomial, x: Scalar) -> Scalar:
    total = mpfr(0)
    for coefficient in reversed(series):
        total = total * x + coefficient
    return total


def trimmed(series: Polynomial, small: Scalar) -> Polynomial:
    """The polynomial without those of its last terms that are no larger than this."""
    degree = max((k for k, x in enumerate(series) if abs(x) > small), default=0)
    return series[: degree + 1]


def expanded(
    function: sp.Expr, centre: Scalar, step: Scalar, bits: int, integrals: Integrals = _NONE
) -> Polynomial | None:
    """The Taylor polynomial of f(centre + step·x), with an error below 2^-bits of its `size_of` for 0 ≤ x ≤ 1.

    None if the step is too long for that.
    """
    value, radius = _Discs(_Disc(centre, 8 * step), integrals).of(function)
    if not (gmpy2.is_finite(value) and gmpy2.is_finite(radius)):
        return None
    if not radius:
        return [value]
    terms = bits // 3 + 8  # By Cauchy's estimate, each term gains three bits.
    most_terms = bits + 240
    while terms <= most_terms:
        series = _Expansion(centre, step, terms, integrals).of(function)
        size = size_of(series)
        needed = math.ceil((bits + 2 + gmpy2.log2(radius / size)) / 3) if size else max(most_terms, terms + 1)
        if len(series) < terms or needed <= terms:
            return trimmed(series, ldexp(size / terms, -bits - 1))
        terms = needed
    return None


def _cancels_little(series: Polynomial) -> bool:
    return size_of(series) <= 4 * max(abs(value_at(series, mpfr(x))) for x in (0, 0.5, 1))


def _steps(
    function: sp.Expr, low: Scalar, high: Scalar, bits: int, integrals: Integrals
) -> Iterator[tuple[Scalar, Scalar, Polynomial]]:
    centre = mpfr(low)
    step = mpfr(high - low)
    while True:
        is_last = step >= high - centre
        if is_last:
            step = high - centre
        series = expanded(function, centre, step, bits, integrals)
        if series is None or not _cancels_little(series):
            step /= 2
            if step < ldexp(centre or min(high, 1), -80):
                raise Singular(float(centre))
            continue
        yield centre, step, series
        if is_last:
            return
        centre += step
        step *= 1.25


def _needs_too_many_steps(function: sp.Expr, low: Scalar, high: Scalar, bits: int) -> bool:
    """Whether most of some short stretches between low and high each need more than their share of `MAX_STEPS`."""
    length = (high - low) * _FORECAST_STEPS / MAX_STEPS
    crowded = 0
    for place in range(_FORECAST_PLACES):
        start = low + (high - low) * (place + mpfr(0.5)) / _FORECAST_PLACES
        try:
            steps = list(islice(_steps(function, start, start + length, bits, _NONE), _FORECAST_STEPS + 1))
            crowded += len(steps) > _FORECAST_STEPS
        except Singular:  # The steps are too short to tell one time from the next.
            crowded += 1
    return crowded > _FORECAST_PLACES // 2


def steps_of(
    function: sp.Expr, low: Scalar, high: Scalar, bits: int, integrals: Integrals = _NONE
) -> Iterator[tuple[Scalar, Scalar, Polynomial]]:
    """Steps from low to high, each with its start, its length and the polynomial."""
    for count, (centre, step, series) in enumerate(_steps(function, low, high, bits, integrals)):
        is_forecast = count == _FORECAST_AFTER and not integrals
        if count == MAX_STEPS or (is_forecast and _needs_too_many_steps(function, centre, mpfr(high), bits)):
            raise PrecisionError(
                f"A rate changes too often to be followed to t = {mpfr(high):.3g} in {MAX_STEPS:,} steps. "
                "Ask for an earlier time."
            )
        yield centre, step, series
