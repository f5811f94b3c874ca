"""A formula in many states at once.

Whole numbers and fractions go through arrays of integers, and are exact. Anything else is worked out by `evaluate`,
once for each different value of what it depends on.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq
from sympy.core.relational import Relational

from bdq.arithmetic.evaluation.evaluate import compiled, run
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar, scalars
from bdq.arithmetic.numbers.precision import CancellationError, Real
from bdq.core.errors import UndefinedError

FALSE, UNDEFINED, TRUE = 0, 1, 2  # In this order, "and" is the least of its parts, and "or" the greatest.
LARGEST = 2**60
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARE |= {"==": operator.eq, "!=": operator.ne}

Fractions = tuple[np.ndarray, int]  # Numerators, and their common denominator.


class Inexact(Exception):
    """A value is no fraction, or too long a one."""


class Tabulated(NamedTuple):
    """The value in state i is ``values[codes[i]]``, times ``multiples[i]`` if there are such. NaN stands for none."""

    codes: np.ndarray
    values: np.ndarray
    multiples: np.ndarray | None = None

    @property
    def signs(self) -> np.ndarray:
        """By state: -1, 0 or 1, and -2 where there is no finite value."""
        signs = np.array([gmpy2.sign(x) if gmpy2.is_finite(x) else -2 for x in self.values], np.int8)[self.codes]
        return signs if self.multiples is None else signs * np.sign(self.multiples)

    @property
    def largest(self) -> Scalar:
        """The largest size of a value."""
        most = max((abs(x) for x in self.values if not gmpy2.is_nan(x)), default=mpfr(0))
        return most if self.multiples is None else most * int(abs(self.multiples).max())

    def array(self, numbers: Numbers, unit: Scalar = 1) -> Array:
        """The value in each state, divided by the unit."""
        entries = numbers.array(self.values / unit)[self.codes]
        return entries if self.multiples is None else entries * self.multiples.astype(numbers.dtype)

    def coded(self) -> "Tabulated":
        """The same without ``multiples``."""
        if self.multiples is None:
            return self
        rows, codes = distinct([self.multiples])
        return Tabulated(codes, self.values[0] * self.multiples[rows].astype(object))


def distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A row for each different combination of values, and for every row the number of its combination."""
    codes = np.zeros(len(columns[0]), np.int64)
    count = 1
    most_counters = 4 * len(codes) + 64  # With more possible codes than this, sorting is cheaper than counting.
    for column in (x.astype(np.int64, copy=False) for x in columns):
        low = int(column.min())
        width = int(column.max()) - low + 1
        if count * width > most_counters:
            column = np.unique(column, return_inverse=True)[1]
            low = 0
            width = int(column.max()) + 1
        codes = codes * width + (column - low)
        if count * width > most_counters:
            codes = np.unique(codes, return_inverse=True)[1]
        else:
            codes = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
        count = int(codes.max()) + 1
    rows = np.empty(count, np.int64)
    rows[codes] = np.arange(len(codes))
    return rows, codes


def _objects(values: Iterable[Scalar]) -> np.ndarray:
    return np.fromiter(values, object)


def _finite(value: Scalar) -> Scalar:
    return value if gmpy2.is_finite(value) else gmpy2.nan()


def _size(values: np.ndarray) -> int:
    return max(int(values.max(initial=1)), -int(values.min(initial=0)))


def _common(parts: list[Fractions]) -> tuple[list[np.ndarray], int]:
    """The numerators over one denominator, and that. Raises `Inexact` if their sum could overflow."""
    common = math.lcm(*(below for _, below in parts))
    if common > LARGEST or sum(_size(top) * (common // below) for top, below in parts) > LARGEST:
        raise Inexact
    return [top if below == common else top * (common // below) for top, below in parts], common


def _multiplied(parts: list[Fractions]) -> Fractions:
    """The product. Raises `Inexact` if it could overflow."""
    tops, belows = zip(*parts, strict=True)
    below = math.prod(belows)
    if max(below, math.prod(map(_size, tops))) > LARGEST:
        raise Inexact
    return reduce(operator.mul, tops), below


class States:
    """``columns`` holds the integer value of each variable, in each of ``size`` states."""

    def __init__(self, columns: Mapping[sp.Symbol, np.ndarray], size: int) -> None:
        self.columns, self.size = columns, size

    @staticmethod
    def of(symbols: tuple[sp.Symbol, ...], rows: np.ndarray) -> "States":
        return States(dict(zip(symbols, rows.T, strict=True)), len(rows))

    def take(self, rows: np.ndarray) -> "States":
        return States({key: column[rows] for key, column in self.columns.items()}, len(rows))

    def also(self, key: sp.Symbol, column: np.ndarray) -> "States":
        return States({**self.columns, key: column}, self.size)

    def _fractions(self, expression: sp.Expr) -> Fractions:
        """The exact values, in arrays of integers. Raises `Inexact` where those do not serve."""
        if expression.is_Symbol:
            return self.columns[expression], 1
        if expression.is_Rational and max(abs(expression.p), expression.q) < LARGEST:
            return np.broadcast_to(np.int64(int(expression.p)), self.size), int(expression.q)
        if isinstance(expression, sp.Piecewise):
            tests = [self.truth(test) for _, test in expression.args]
            if any((x == UNDEFINED).any() for x in tests) or expression.args[-1][1] is not sp.true:
                raise Inexact
            tops, below = _common([self._fractions(value) for value, _ in expression.args])
            return np.select([x == TRUE for x in tests], tops), below
        if expression.is_Mul:
            return _multiplied([self._fractions(x) for x in expression.args])
        if expression.is_Pow and expression.exp.is_Integer and 0 < expression.exp < 60:
            return _multiplied([self._fractions(expression.base)] * int(expression.exp))
        if not isinstance(expression, sp.Add | sp.Min | sp.Max | sp.Abs | sp.Mod | sp.floor | sp.ceiling):
            raise Inexact
        tops, below = _common([self._fractions(x) for x in expression.args])
        if isinstance(expression, sp.floor):
            return tops[0] // below, 1
        if isinstance(expression, sp.ceiling):
            return -(-tops[0] // below), 1
        if isinstance(expression, sp.Abs):
            return abs(tops[0]), below
        if isinstance(expression, sp.Mod) and not tops[1].all():
            raise Inexact
        joins = {sp.Add: np.add, sp.Min: np.minimum, sp.Max: np.maximum, sp.Mod: np.mod}
        return reduce(joins[expression.func], tops), below

    def _one_by_one(self, expression: sp.Basic, bits: int) -> tuple[np.ndarray, list[Real]]:
        """A code for each state, and for each code the value that `run` gives, or None if there is none."""
        keys = sorted(expression.free_symbols, key=str)
        rows, codes = distinct([self.columns[x] for x in keys]) if keys else ([0], np.zeros(self.size, np.int8))
        node = compiled(expression)
        values = []
        for row in rows:
            try:
                values.append(run(node, {x: mpq(int(self.columns[x][row])) for x in keys}, bits, bits + 2000))
            except CancellationError:
                values.append(mpq(0))
            except UndefinedError:
                values.append(None)
        return codes, values

    def exact_values(self, expression: sp.Expr) -> list[mpq]:
        """The value in each state. Raises `Inexact` unless all of them are fractions."""
        node = compiled(expression)
        values = []
        for row in range(self.size):
            try:
                value = run(node, {key: mpq(int(column[row])) for key, column in self.columns.items()}, 8, 64)
            except CancellationError:
                raise Inexact from None
            if not isinstance(value, mpq):
                raise Inexact
            values.append(value)
        return values

    def truth(self, test: sp.Basic) -> np.ndarray:
        """`TRUE`, `FALSE` or `UNDEFINED` in each state."""
        if test in (sp.true, sp.false) or not self.size:
            return np.full(self.size, TRUE if test is sp.true else FALSE, np.int8)
        if isinstance(test, sp.And | sp.Or):
            return reduce(np.minimum if isinstance(test, sp.And) else np.maximum, map(self.truth, test.args))
        if isinstance(test, sp.Not):
            return TRUE - self.truth(test.args[0])
        if isinstance(test, sp.ITE):
            choice, first, second = map(self.truth, test.args)
            return np.select([choice == TRUE, choice == FALSE], [first, second], np.int8(UNDEFINED))
        if isinstance(test, Relational):
            with suppress(Inexact):
                (left, right), _ = _common([self._fractions(x) for x in test.args])
                return _COMPARE[test.rel_op](left, right) * np.int8(TRUE)
        codes, values = self._one_by_one(test, 8)
        return np.array([UNDEFINED if x is None else TRUE * bool(x) for x in values], np.int8)[codes]

    def integers(self, expression: sp.Expr) -> tuple[np.ndarray, np.ndarray]:
        """The values, cut off at ±`LARGEST`, and where they are integers."""
        try:
            top, below = self._fractions(expression if self.size else sp.S.Zero)
            return (top, np.ones(self.size, bool)) if below == 1 else (top // below, top % below == 0)
        except Inexact:
            codes, values = self._one_by_one(expression, 200)
        is_integer = [x is not None and x % 1 == 0 for x in values]
        integers = [int(x) if fits else 0 for x, fits in zip(values, is_integer, strict=True)]
        clipped = [max(-LARGEST, min(x, LARGEST)) for x in integers]
        return np.array(clipped, np.int64)[codes], np.array(is_integer)[codes]

    def _mapped(self, function: Callable[..., Scalar], *columns: np.ndarray) -> Tabulated:
        """The function of these columns, called once for each different row."""
        rows, codes = distinct(list(columns))
        return Tabulated(codes, _objects(map(function, *(x[rows].tolist() for x in columns))))

    def _product(self, left: Tabulated, right: Tabulated) -> Tabulated:
        rows, codes = distinct([left.codes, right.codes])
        return Tabulated(codes, left.values[left.codes[rows]] * right.values[right.codes[rows]])

    def _branches(self, expression: sp.Piecewise) -> Tabulated:
        codes = np.zeros(self.size, np.int64)
        values = [gmpy2.nan()]
        undecided = np.arange(self.size)
        for formula, test in expression.args:
            truth = self.take(undecided).truth(test)
            rows = undecided[truth == TRUE]
            branch = self.take(rows).values(formula).coded()
            codes[rows] = branch.codes.astype(np.int64) + len(values)
            values += list(branch.values)
            undecided = undecided[truth == FALSE]
        return self._mapped(values.__getitem__, codes)

    def _exact_integers(self, expression: sp.Expr) -> np.ndarray:
        top, below = self._fractions(expression)
        if below != 1:
            raise Inexact
        return top

    def values(self, expression: sp.Expr) -> Tabulated:
        """The value in each state, at the present precision of scalars."""
        precision = gmpy2.get_context().precision
        if not self.size:
            return Tabulated(np.zeros(0, np.int64), _objects([]))
        constant, varying = expression.as_independent(*self.columns, as_Add=False)
        if expression.free_symbols:
            with suppress(Inexact):
                top, below = self._fractions(varying)
                first_state = self.take(np.zeros(1, np.int64))
                factor = first_state.values(constant).values[0]
                if gmpy2.is_finite(factor):
                    return Tabulated(np.zeros(self.size, np.int8), _objects([factor / below]), top)
            if expression.is_Mul:
                return reduce(self._product, (self.values(x).coded() for x in expression.args))
        if isinstance(expression, sp.Piecewise):
            return self._branches(expression)
        with suppress(Inexact):
            if isinstance(expression, sp.binomial):
                top, chosen = map(self._exact_integers, expression.args)
                if top.min() >= 0 and chosen.min() >= 0 and top.max() < 100_000:
                    return self._mapped(lambda a, b: mpfr(gmpy2.comb(a, b)), top, chosen)
            if expression.is_Pow and expression.exp.is_Rational and expression.free_symbols:
                top, below = self._fractions(expression.base)
                exponent = scalar(expression.exp)
                if expression.exp.q in (1, 2) and abs(exponent) < 100:  # These exponents are exact, and lose few bits.
                    return self._mapped(lambda x: _finite((mpfr(x) / below) ** exponent), top)
            if expression.is_Pow and expression.base.is_Rational and expression.base != 0:
                exponents = self._exact_integers(expression.exp)
                with scalars(precision + 64):
                    base = scalar(expression.base)
                return self._mapped(base.__pow__, exponents)
        codes, values = self._one_by_one(expression, precision)
        return Tabulated(codes, _objects(gmpy2.nan() if x is None else scalar(x) for x in values))
