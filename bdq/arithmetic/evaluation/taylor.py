"""A smooth formula in the time t as a polynomial on a short step, right to the working precision.

The coefficients come from the usual recurrences for power series. What is left out is bounded by Cauchy's estimate:
if f differs from f(c) by at most r on the complex disc of the radius 8h about c, its m-th term on a step h is at
most r/8^m. Arithmetic on discs gives r. All numbers are scalars of the present precision.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache, reduce
from itertools import islice, zip_longest

import gmpy2
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Scalar, ldexp
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.core.errors import ModelError, PrecisionError
from bdq.symbols import t

Polynomial = list[Scalar]  # In x from 0 to 1, where the time is c + hx. The constant comes first.
Disc = tuple[Scalar, Scalar]  # A real centre, and a radius.
Integrals = Mapping[sp.Symbol, tuple[Scalar, sp.Expr]]  # Further symbols, each with its value at c and its slope.

GUARD = 160  # Further bits of precision, for formulas that cancel near their zeros, as 1 - cos(t) does.
MAX_STEPS = 20_000
_FORECAST_AFTER = 200  # Steps. By then, a forecast of the rest costs little beside them.
_FORECAST_PLACES = 7
_FORECAST_STEPS = 24
_BY_SLOPE = {sp.log: "log", sp.erf: "erf", sp.atan: "atan", sp.atanh: "atanh"}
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
def _plain(expression: sp.Expr) -> tuple[str, tuple[sp.Expr, ...]]:
    """The name of an operation that is known below, and its arguments."""
    if not expression.free_symbols or expression.is_Symbol:
        return "symbol" if expression.is_Symbol else "number", ()
    if expression.is_Pow and expression.exp.free_symbols:
        return "exp", (expression.exp * sp.log(expression.base),)
    if isinstance(expression, sp.sinh | sp.cosh | sp.tanh):
        return _plain(expression.rewrite(sp.exp, deep=False))
    if type(expression) in _BY_SLOPE:
        return "primitive", (expression.args[0], expression.func(_X).diff(_X).xreplace({_X: expression.args[0]}))
    if not isinstance(expression, sp.Add | sp.Mul | sp.Pow | sp.exp | sp.sin | sp.cos):
        raise ModelError(f"bdq cannot follow {type(expression).__name__} of the time t. Write the rate without it.")
    return type(expression).__name__.lower(), expression.args


def slope_of(series: Polynomial) -> Polynomial:
    return [k * x for k, x in enumerate(series)][1:] or [mpfr(0)]


def _term(left: Polynomial, right: Polynomial, k: int) -> Scalar:
    """The k-th coefficient of a product."""
    return gmpy2.fsum([left[j] * right[k - j] for j in range(max(0, k - len(right) + 1), min(k + 1, len(left)))])


class _Series:
    def __init__(self, centre: Scalar, step: Scalar, terms: int, integrals: Integrals) -> None:
        self.step, self.terms, self.integrals = step, terms, integrals
        self.known: dict[sp.Expr, Polynomial] = {t: [centre, step]}

    def of(self, expression: sp.Expr) -> Polynomial:
        if expression not in self.known:
            name, args = _plain(expression)
            self.known[expression] = getattr(self, name)(expression, *map(self.of, args))
        return self.known[expression]

    def number(self, expression: sp.Expr) -> Polynomial:
        return [_number(expression, gmpy2.get_context().precision)]

    def _integral(self, first: Scalar, slope: Polynomial) -> Polynomial:
        return [first, *(x / k for k, x in enumerate(slope[: self.terms - 1], 1))]

    def symbol(self, expression: sp.Symbol) -> Polynomial:
        value, slope = self.integrals[expression]
        return self._integral(value, [self.step * x for x in self.of(slope)])

    def primitive(self, expression: sp.Expr, inner: Polynomial, slope: Polynomial) -> Polynomial:
        first = getattr(gmpy2, _BY_SLOPE[type(expression)])(inner[0])
        return self._integral(first, self._product(slope, slope_of(inner)))

    def add(self, _: sp.Expr, *parts: Polynomial) -> Polynomial:
        return [gmpy2.fsum(x) for x in zip_longest(*parts, fillvalue=0)]

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        return [_term(left, right, k) for k in range(min(len(left) + len(right) - 1, self.terms))]

    def mul(self, _: sp.Expr, *parts: Polynomial) -> Polynomial:
        return reduce(self._product, parts)

    def pow(self, expression: sp.Expr, base: Polynomial, exponent: Polynomial) -> Polynomial:
        if expression.exp.is_Integer and expression.exp > 0:  # The base may be 0 at the centre.
            found = base
            for bit in bin(expression.exp)[3:]:
                found = self._product(found, found)
                found = self._product(found, base) if bit == "1" else found
            return found
        found, slope = [base[0] ** exponent[0]], slope_of(base)
        for k in range(1, self.terms):
            total = (exponent[0] + 1) * _term(slope, found, k - 1) - k * _term(base[1:], found, k - 1)
            found.append(total / (k * base[0]))
        return found

    def exp(self, _: sp.Expr, inner: Polynomial) -> Polynomial:
        found, slope = [gmpy2.exp(inner[0])], slope_of(inner)
        for k in range(1, self.terms):
            found.append(_term(slope, found, k - 1) / k)
        return found

    def sin(self, expression: sp.Expr, inner: Polynomial) -> Polynomial:
        sine, cosine, slope = [gmpy2.sin(inner[0])], [gmpy2.cos(inner[0])], slope_of(inner)
        for k in range(1, self.terms):
            sine.append(_term(slope, cosine, k - 1) / k)
            cosine.append(-_term(slope, sine, k - 1) / k)
        return sine if isinstance(expression, sp.sin) else cosine

    cos = sin


def _disc(expression: sp.Expr, time: Disc, integrals: Integrals) -> Disc:
    """A disc that holds the formula's values. Its radius is infinite or NaN if the formula may be singular."""
    name, args = _plain(expression)
    if name == "number":
        return _number(expression, gmpy2.get_context().precision), mpfr(0)
    if name == "symbol":
        if expression == t:
            return time
        value, slope = integrals[expression]
        return value, time[1] * sum(map(abs, _disc(slope, time, integrals)))
    (c, r), *others = parts = [_disc(x, time, integrals) for x in args]
    if name == "add":
        return gmpy2.fsum([x for x, _ in parts]), sum(x for _, x in parts)
    if name == "mul":
        return reduce(lambda x, y: (x[0] * y[0], abs(x[0]) * y[1] + abs(y[0]) * x[1] + x[1] * y[1]), parts)
    if name == "primitive":
        return getattr(gmpy2, _BY_SLOPE[type(expression)])(c), r * sum(map(abs, others[0]))
    if name == "pow":
        if expression.exp.is_Integer and (times := others[0][0]) > 0:
            return c**times, times * r * (abs(c) + r) ** (times - 1)
        value = c ** others[0][0]
        return value, abs(value) * gmpy2.expm1(-abs(others[0][0]) * gmpy2.log1p(-r / abs(c))) if c else INFINITY
    value = getattr(gmpy2, name)(c)
    return value, gmpy2.expm1(r) * (value if name == "exp" else 1)


def size_of(series: Polynomial) -> Scalar:
    return gmpy2.fsum([abs(x) for x in series])


def value_at(series: Polynomial, x: Scalar) -> Scalar:
    return reduce(lambda total, term: total * x + term, reversed(series), mpfr(0))


def expanded(
    function: sp.Expr, centre: Scalar, step: Scalar, bits: int, integrals: Integrals = _NONE
) -> Polynomial | None:
    """What is left out is below 2^-bits of the sum of the terms' sizes. None if the step is too long for that."""
    value, radius = _disc(function, (centre, 8 * step), integrals)
    if not (gmpy2.is_finite(value) and gmpy2.is_finite(radius)):
        return None
    if not radius:
        return [value]
    terms, most = bits // 3 + 8, bits + 240
    while terms <= most:
        series = _Series(centre, step, terms, integrals).of(function)
        size = size_of(series)
        needed = math.ceil((bits + 2 + gmpy2.log2(radius / size)) / 3) if size else max(most, terms + 1)
        if len(series) < terms or needed <= terms:
            small = ldexp(size / terms, -bits - 1)
            return series[: 1 + max((k for k, x in enumerate(series) if abs(x) > small), default=0)]
        terms = needed
    return None


def is_tame(series: Polynomial) -> bool:
    """Whether the terms cancel little."""
    return size_of(series) <= 4 * max(abs(value_at(series, mpfr(k) / 2)) for k in range(3))


def _steps(
    function: sp.Expr, low: Scalar, high: Scalar, bits: int, integrals: Integrals
) -> Iterator[tuple[Scalar, Scalar, Polynomial]]:
    centre, step = mpfr(low), mpfr(high - low)
    while True:
        is_last = step >= high - centre
        step = high - centre if is_last else step
        series = expanded(function, centre, step, bits, integrals)
        if series is not None and is_tame(series):
            yield centre, step, series
            if is_last:
                return
            centre, step = centre + step, step * 1.25
        elif (step := step / 2) < ldexp(centre or min(high, 1), -80):
            raise Singular(float(centre))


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
