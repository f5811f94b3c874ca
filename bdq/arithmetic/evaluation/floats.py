"""Formulas on arrays of floats, each value with a bound on its error. A bound that is not finite means "unknown"."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.arrays import Array
from bdq.arithmetic.numbers.underflow import SAFE
from bdq.core.errors import Error

EPS = 2.0**-53
LIBRARY = 8 * EPS  # Powers and elementary functions are within four units in the last place.
_EXACT_BELOW = 2.0**53  # Every smaller integer is a float.


class Unsupported(Exception):
    """The formula holds a function for which no bound is kept."""


class Bounded(NamedTuple):
    """Floats, with bounds on their absolute errors. Only integers are free of error."""

    value: Array
    error: Array

    @staticmethod
    def rounded(value: Array) -> "Bounded":
        """The floats nearest to some numbers. A small whole one is taken to be exact."""
        return Bounded(value, np.where((value == np.rint(value)) & (abs(value) < _EXACT_BELOW), 0, EPS * abs(value)))

    @property
    def relative(self) -> Array:
        return np.where(self.error == 0, 0, self.error / abs(self.value))

    @property
    def is_zero(self) -> Array:
        return (self.value == 0) & (self.error == 0)


FloatScope = Mapping[sp.Symbol, Bounded]
_ONE = Bounded(np.float64(1), np.float64(0))


def chosen(scope: FloatScope, rows: Array) -> FloatScope:
    """Some rows of a scope of columns. A value that all rows share stays one number."""
    return {key: Bounded(x.value[rows], x.error[rows]) if np.ndim(x.value) else x for key, x in scope.items()}


def _rounding(value: Array, inherited: Array) -> Array:
    """The inherited error plus that of one rounding. Sums and products of integers stay free of error."""
    size = abs(value)
    return inherited + EPS * size * ((inherited > 0) | (size >= _EXACT_BELOW))


def _underflow(value: Array, error: Array, *factors: Bounded) -> Bounded:
    """The value with its error. A tiny one may have lost all its bits, unless one of its factors is exactly 0."""
    is_tiny = abs(value) < SAFE
    if not np.any(is_tiny):
        return Bounded(value, error)
    for factor in factors:
        is_tiny = is_tiny & ~factor.is_zero
    return Bounded(value, error + SAFE * is_tiny)


def add(left: Bounded, right: Bounded) -> Bounded:
    value = left.value + right.value
    return Bounded(value, _rounding(value, left.error + right.error))


def multiply(left: Bounded, right: Bounded) -> Bounded:
    value = left.value * right.value
    error = left.error * (abs(right.value) + right.error) + right.error * abs(left.value)
    return _underflow(value, _rounding(value, error), left, right)


def _divide(top: Bounded, bottom: Bounded) -> Bounded:
    value = top.value / bottom.value
    size = abs(value)
    error = (top.error + size * bottom.error) / np.maximum(abs(bottom.value) - bottom.error, 0)
    return _underflow(value, error + EPS * size * ((error > 0) | (value != np.rint(value))), top)


def _power(base: Bounded, exponent: Bounded) -> Bounded:
    value = base.value**exponent.value
    spread = -np.log1p(-base.relative)  # Of the logarithm of the base.
    shift = abs(exponent.value) * spread + exponent.error * (abs(np.log(abs(base.value))) + spread)
    error = np.where((base.value < 0) & (exponent.error > 0), np.inf, abs(value) * (np.expm1(shift) + LIBRARY))
    is_exact = (base.is_zero & (exponent.value > exponent.error)) | (exponent.is_zero & np.isfinite(base.error))
    return _underflow(value, np.where(is_exact, 0, error), base)


def _root(x: Bounded) -> Bounded:
    value = np.sqrt(x.value)
    error = np.where(x.error == 0, EPS * value * (value != np.rint(value)), EPS * value + x.error / value)
    is_square = (x.error > 0) | (value != np.rint(value)) | (value * value == x.value)
    return Bounded(value, np.where((x.error <= x.value) & is_square, error, np.inf))


def _exponential(x: Bounded) -> Bounded:
    value = np.exp(x.value)
    return _underflow(value, np.maximum(value, SAFE) * (np.expm1(x.error) + LIBRARY))


def _smooth(function: Callable[[Array], Array], slope: Callable[[Array, Array], Array], x: Bounded) -> Bounded:
    """By the mean value theorem. ``slope`` bounds the derivative between the least and the greatest size of x."""
    value = function(x.value)
    steepest = slope(np.maximum(abs(x.value) - x.error, 0), abs(x.value) + x.error)
    return Bounded(value, x.error * steepest + LIBRARY * abs(value))


def _extreme(sign: int, left: Bounded, right: Bounded) -> Bounded:
    """The maximum for the sign 1, and the minimum for -1."""
    gap = sign * (left.value - right.value)
    either = np.maximum(left.error, right.error)
    error = np.where(abs(gap) > 2 * either, np.where(gap > 0, left.error, right.error), either)
    return Bounded(np.where(gap > 0, left.value, right.value), np.where(np.isnan(gap), np.inf, error))


def _to_integer(function: Callable[[Array], Array], x: Bounded) -> Bounded:
    """A floor or a ceiling. It is unknown where the error reaches an integer."""
    is_clear = (x.error == 0) | (abs(x.value - np.rint(x.value)) > 2 * x.error)
    return Bounded(function(x.value), np.where(is_clear, 0, np.inf))


def _remainder(x: Bounded, modulus: Bounded) -> Bounded:
    quotient = _to_integer(np.floor, _divide(x, modulus))
    value, error = add(x, multiply(Bounded(-quotient.value, quotient.error), modulus))
    return Bounded(value, np.where(quotient.error == 0, error, np.inf))


_FACTORIALS = np.array([*(float(math.factorial(k)) for k in range(171)), np.inf])


def _factorial(x: Bounded) -> Bounded:
    is_count = (x.error == 0) & (x.value >= 0)
    value, error = Bounded.rounded(_FACTORIALS[np.where(is_count, np.minimum(x.value, 171), 0).astype(int)])
    return Bounded(value, np.where(is_count, error, np.inf))


erf = np.vectorize(math.erf, otypes=[float])
_FUNCTIONS: dict[type, Callable[..., Bounded]] = {
    sp.exp: _exponential,
    sp.log: partial(_smooth, np.log, lambda least, _: 1 / least),
    sp.tanh: partial(_smooth, np.tanh, lambda least, _: np.cosh(least) ** -2.0),
    sp.atan: partial(_smooth, np.arctan, lambda least, _: 1 / (1 + least**2)),
    sp.erf: partial(_smooth, erf, lambda least, _: 1.13 * np.exp(-(least**2))),
    sp.sinh: partial(_smooth, np.sinh, lambda _, most: np.cosh(most)),
    sp.cosh: partial(_smooth, np.cosh, lambda _, most: np.sinh(most)),
    sp.sin: partial(_smooth, np.sin, lambda *_: 1),
    sp.cos: partial(_smooth, np.cos, lambda *_: 1),
    sp.Abs: lambda x: Bounded(abs(x.value), x.error),
    sp.floor: partial(_to_integer, np.floor),
    sp.ceiling: partial(_to_integer, np.ceil),
    sp.Mod: _remainder,
    sp.factorial: _factorial,
    sp.Add: lambda *terms: reduce(add, terms),
    sp.Max: lambda *values: reduce(partial(_extreme, 1), values),
    sp.Min: lambda *values: reduce(partial(_extreme, -1), values),
}


def _decided(test: sp.Basic, scope: FloatScope) -> tuple[Array, Array]:
    """Whether a condition holds, and whether rounding leaves that in doubt."""
    if test is sp.true:
        return True, False
    if isinstance(test, sp.And | sp.Or):
        verdicts, doubts = zip(*(_decided(x, scope) for x in test.args), strict=True)
        join = operator.and_ if test.func is sp.And else operator.or_
        return reduce(join, verdicts), reduce(operator.or_, doubts)
    if not isinstance(test, Relational):
        raise Unsupported
    gap, error = bounded(test.lhs - test.rhs, scope)
    compare = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal}
    is_clear = (2 * error < abs(gap)) | (error == 0)
    return compare.get(test.rel_op, np.not_equal)(gap, 0), ~is_clear


@lru_cache(maxsize=1024)
def _constant(number: sp.Expr) -> Bounded:
    if number.is_Integer and abs(number) < _EXACT_BELOW:
        return Bounded(np.float64(int(number)), np.float64(0))
    try:
        value = np.float64(evaluate(number, {}, 64, 1000))
    except Error:
        raise Unsupported from None
    return _underflow(value, 1.01 * EPS * abs(value))


def _product(factors: tuple[sp.Expr, ...], scope: FloatScope) -> Bounded:
    """The product with one division, so that n/M is exactly 1 at n = M."""
    above, below = [], []
    for factor in factors:
        if factor.is_Rational and factor.q > 1 and max(abs(factor.p), factor.q) < _EXACT_BELOW:
            above.append(sp.Integer(factor.p))
            below.append(sp.Integer(factor.q))
        elif factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
            below.append(factor.base**-factor.exp)
        else:
            above.append(factor)
    top = _smallest_first(above, scope)
    return _divide(top, _smallest_first(below, scope)) if below else top


def _smallest_first(factors: list[sp.Expr], scope: FloatScope) -> Bounded:
    """The product, in which the smallest arrays are multiplied first."""
    values = sorted((bounded(factor, scope) for factor in factors), key=lambda x: np.size(x.value))
    return reduce(multiply, values) if values else _ONE


def _branches(expression: sp.Piecewise, scope: FloatScope) -> Bounded:
    later = Bounded(np.nan, np.inf)
    for formula, test in reversed(expression.args):
        holds, is_in_doubt = _decided(test, scope)
        branch = bounded(formula, scope)
        error = np.where(is_in_doubt, np.inf, np.where(holds, branch.error, later.error))
        later = Bounded(np.where(holds, branch.value, later.value), error)
    return later


def bounded(expression: sp.Expr, scope: FloatScope) -> Bounded:
    """The values of a formula, by running error analysis. Call it with numpy's floating-point warnings off."""
    if expression in scope:
        return scope[expression]
    if expression.is_number:
        return _constant(expression)
    if isinstance(expression, sp.Piecewise):
        return _branches(expression, scope)
    if expression.is_Mul or (expression.is_Pow and expression.exp.is_Rational and expression.exp < 0):
        return _product(sp.Mul.make_args(expression), scope)
    if expression.is_Pow:
        base, exponent = (bounded(x, scope) for x in expression.args)
        if expression.exp.is_Integer and 1 < expression.exp <= 8:  # The base may be 0 within its error.
            return reduce(multiply, [base] * int(expression.exp))
        return _root(base) if expression.exp is sp.S.Half else _power(base, exponent)
    if expression.func not in _FUNCTIONS:
        raise Unsupported
    return _FUNCTIONS[expression.func](*(bounded(x, scope) for x in expression.args))
