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
_WHOLE = 2.0**53


class Unsupported(Exception):
    """The formula holds a function for which no bound is kept."""


class Bounded(NamedTuple):
    """Only whole numbers are free of error."""

    value: Array
    error: Array

    @staticmethod
    def rounded(value: Array) -> "Bounded":
        """The floats nearest to some numbers. A small whole one is taken to be exact."""
        return Bounded(value, np.where((value == np.rint(value)) & (abs(value) < _WHOLE), 0, EPS * abs(value)))

    @property
    def relative(self) -> Array:
        return np.where(self.error == 0, 0, self.error / abs(self.value))

    @property
    def is_zero(self) -> Array:
        return (self.value == 0) & (self.error == 0)


Scope = Mapping[sp.Symbol, Bounded]
_ONE = Bounded(np.float64(1), np.float64(0))


def chosen(scope: Scope, rows: Array) -> Scope:
    """Some rows of a scope of columns. A value that all rows share stays one number."""
    return {key: Bounded(x.value[rows], x.error[rows]) if np.ndim(x.value) else x for key, x in scope.items()}


def _rounding(value: Array, inherited: Array) -> Array:
    """Sums and products of whole numbers stay free of error."""
    size = abs(value)
    return inherited + EPS * size * ((inherited > 0) | (size >= _WHOLE))


def _underflow(value: Array, error: Array, *factors: Bounded) -> Bounded:
    """A tiny value may have lost all its bits, unless one of its factors is exactly 0."""
    is_tiny = abs(value) < SAFE
    if not np.any(is_tiny):
        return Bounded(value, error)
    return Bounded(value, error + SAFE * reduce(operator.and_, (~x.is_zero for x in factors), is_tiny))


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
    """``slope`` bounds the derivative between the least and the greatest size of the argument."""
    value = function(x.value)
    steepest = slope(np.maximum(abs(x.value) - x.error, 0), abs(x.value) + x.error)
    return Bounded(value, x.error * steepest + LIBRARY * abs(value))


def _extreme(sign: int, left: Bounded, right: Bounded) -> Bounded:
    gap, either = sign * (left.value - right.value), np.maximum(left.error, right.error)
    error = np.where(abs(gap) > 2 * either, np.where(gap > 0, left.error, right.error), either)
    return Bounded(np.where(gap > 0, left.value, right.value), np.where(np.isnan(gap), np.inf, error))


def _whole(function: Callable[[Array], Array], x: Bounded) -> Bounded:
    is_clear = (x.error == 0) | (abs(x.value - np.rint(x.value)) > 2 * x.error)
    return Bounded(function(x.value), np.where(is_clear, 0, np.inf))


def _remainder(x: Bounded, modulus: Bounded) -> Bounded:
    turns = _whole(np.floor, _divide(x, modulus))
    value, error = add(x, multiply(Bounded(-turns.value, turns.error), modulus))
    return Bounded(value, np.where(turns.error == 0, error, np.inf))


_FACTORIALS = np.array([*(float(math.factorial(k)) for k in range(171)), np.inf])


def _factorial(x: Bounded) -> Bounded:
    is_whole = (x.error == 0) & (x.value >= 0)
    value, error = Bounded.rounded(_FACTORIALS[np.where(is_whole, np.minimum(x.value, 171), 0).astype(int)])
    return Bounded(value, np.where(is_whole, error, np.inf))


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
    sp.floor: partial(_whole, np.floor),
    sp.ceiling: partial(_whole, np.ceil),
    sp.Mod: _remainder,
    sp.factorial: _factorial,
    sp.Add: lambda *terms: reduce(add, terms),
    sp.Max: lambda *values: reduce(partial(_extreme, 1), values),
    sp.Min: lambda *values: reduce(partial(_extreme, -1), values),
}


def _decided(test: sp.Basic, scope: Scope) -> tuple[Array, Array]:
    """Whether a condition holds, and whether rounding leaves that in doubt."""
    if test is sp.true:
        return True, False
    if isinstance(test, sp.And | sp.Or):
        verdicts, doubts = zip(*(_decided(x, scope) for x in test.args), strict=True)
        return reduce(operator.and_ if test.func is sp.And else operator.or_, verdicts), reduce(operator.or_, doubts)
    if not isinstance(test, Relational):
        raise Unsupported
    gap, error = bounded(test.lhs - test.rhs, scope)
    compare = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal}
    return compare.get(test.rel_op, np.not_equal)(gap, 0), ~((2 * error < abs(gap)) | (error == 0))


@lru_cache(maxsize=1024)
def _constant(number: sp.Expr) -> Bounded:
    if number.is_Integer and abs(number) < _WHOLE:
        return Bounded(np.float64(int(number)), np.float64(0))
    try:
        value = np.float64(evaluate(number, {}, 64, 1000))
    except Error:
        raise Unsupported from None
    return _underflow(value, 1.01 * EPS * abs(value))


def _product(factors: tuple[sp.Expr, ...], scope: Scope) -> Bounded:
    """With one division, so that n/M is exactly 1 at n = M. The smallest arrays are multiplied first."""
    above, below = [], []
    for factor in factors:
        if factor.is_Rational and factor.q > 1 and max(abs(factor.p), factor.q) < _WHOLE:
            above.append(sp.Integer(factor.p))
            below.append(sp.Integer(factor.q))
        elif factor.is_Pow and factor.exp.is_Rational and factor.exp < 0:
            below.append(factor.base**-factor.exp)
        else:
            above.append(factor)
    top, bottom = (
        reduce(multiply, sorted((bounded(x, scope) for x in part), key=lambda x: np.size(x.value)) or [_ONE])
        for part in (above, below)
    )
    return _divide(top, bottom) if below else top


def bounded(expression: sp.Expr, scope: Scope) -> Bounded:
    """Call with numpy's floating-point warnings off."""
    if expression in scope:
        return scope[expression]
    if expression.is_number:
        return _constant(expression)
    if isinstance(expression, sp.Piecewise):
        found = Bounded(np.nan, np.inf)
        for branch, test in reversed(expression.args):
            (holds, doubt), own = _decided(test, scope), bounded(branch, scope)
            error = np.where(doubt, np.inf, np.where(holds, own.error, found.error))
            found = Bounded(np.where(holds, own.value, found.value), error)
        return found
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
