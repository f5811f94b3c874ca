"""Bounds on formulas over all states from N on, for many values of the parameters at once.

As in `enclosure`, a value is an interval times a scale, so that growth cancels exactly in a quotient. Here the
exponents of a scale are formulas in the parameters, and the intervals are arrays with a row for each point.
"""

import operator
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy as sp

from bdq.arithmetic.bounds.float_intervals import Intervals
from bdq.arithmetic.evaluation.floats import Bounded, Scope, Unsupported, bounded, chosen, erf
from bdq.arithmetic.numbers.arrays import Array
from bdq.symbols import n

_ZERO, _ONE = sp.S.Zero, sp.S.One
_RISING: dict[type, tuple[Callable[[Array], Array], float]] = {
    sp.tanh: (np.tanh, 1),
    sp.erf: (erf, 1),
    sp.atan: (np.arctan, 2),
    sp.sinh: (np.sinh, np.inf),
}


class Scale(NamedTuple):
    """exp(growth·(n - N)) (n/N)^power (log n/log N)^logs, which is 1 at n = N."""

    growth: sp.Expr = _ZERO
    power: sp.Expr = _ZERO
    logs: sp.Expr = _ZERO


_FLAT = Scale()


@lru_cache(maxsize=1024)
def _times(scale: Scale, other: Scale, exponent: sp.Expr = _ONE) -> Scale:
    return Scale(*(sp.expand_mul(x + y * exponent) for x, y in zip(scale, other, strict=True)))


@lru_cache(maxsize=1024)
def _slope(exponent: sp.Expr) -> sp.Expr | None:
    """Of a formula that is linear in n."""
    return slope if exponent.is_polynomial(n) and not (slope := exponent.diff(n)).has(n) else None


class Scaled(NamedTuple):
    factor: Intervals
    scale: Scale = _FLAT


class _Mixed(Exception):
    """The points differ in a choice, given as the argument, and must be taken in two groups."""


def _everywhere(choice: Array) -> bool:
    if np.any(choice) and not np.all(choice):
        raise _Mixed(choice)
    return bool(np.all(choice))


def _between(low: float, high: float) -> Intervals:
    return Intervals(np.float64(low), np.float64(high))


class Far:
    """The states from ``first`` ≥ 3 on. Without ``scales``, the intervals are plain, which suits some sums better."""

    def __init__(self, scope: Scope, first: int, *, scales: bool) -> None:
        self.scope, self.first = {**scope, n: Bounded.rounded(np.float64(first))}, _between(first, first)
        self._known = {n: Scaled(self.first, Scale(power=_ONE)) if scales else Scaled(_between(first, np.inf))}

    def quotient(self, top: sp.Expr, bottom: sp.Expr) -> Intervals:
        """It exists only where the divisor is positive."""
        above, below = self.scaled(top), self.scaled(bottom)
        inverse = below.factor.power(_between(-1, -1))
        return self._flat(Scaled(above.factor * inverse, _times(above.scale, below.scale, -_ONE)))

    def scaled(self, expression: sp.Expr) -> Scaled:
        if expression not in self._known:
            is_constant = not expression.has(n)
            self._known[expression] = Scaled(self._at_first(expression)) if is_constant else self._varying(expression)
        return self._known[expression]

    def _at_first(self, expression: sp.Expr) -> Intervals:
        return Intervals.of(bounded(expression, self.scope))

    def _plain(self, expression: sp.Expr) -> Intervals:
        return self._flat(self.scaled(expression))

    def _flat(self, value: Scaled) -> Intervals:
        return value.factor if value.scale == _FLAT else value.factor * self._over(value.scale)

    def _over(self, scale: Scale) -> Intervals:
        """Each factor of a scale outgrows the next: n - N ≥ N log(n/N) ≥ N log(N) log(log n/log N)."""
        total = hull = self._at_first(scale.growth)
        for weight, exponent in (self.first, scale.power), (self.first.log(), scale.logs):
            total = total * weight + self._at_first(exponent)
            hull |= total
        return Intervals(np.where(hull.low >= 0, 1.0, 0.0), np.where(hull.high <= 0, 1.0, np.inf))

    def _common(self, parts: list[Scaled], combine: Callable[[Intervals, Intervals], Intervals]) -> Scaled:
        """Any scale would be right. The largest keeps the factor finite."""
        largest = parts[0].scale
        for _, scale in parts[1:]:
            if scale != largest and not _everywhere(self._over(_times(scale, largest, -_ONE)).high == 1):
                largest = scale
        factors = (self._flat(Scaled(x.factor, _times(x.scale, largest, -_ONE))) for x in parts)
        return Scaled(reduce(combine, factors), largest)

    def _varying(self, expression: sp.Expr) -> Scaled:
        if expression.is_Add:
            return self._common([self.scaled(x) for x in expression.args], operator.add)
        if expression.is_Mul:
            factors, scales = zip(*(self.scaled(x) for x in expression.args if x != -1), strict=True)
            product = reduce(operator.mul, factors)
            return Scaled(-product if expression.args[0] == -1 else product, reduce(_times, scales))
        if expression.is_Pow or isinstance(expression, sp.exp):
            return self._power(expression)
        if isinstance(expression, sp.Piecewise):
            return self._branches(expression)
        if isinstance(expression, sp.Min | sp.Max):
            return self._extreme(expression)
        return self._function(expression)

    def _power(self, expression: sp.Expr) -> Scaled:
        base, exponent = expression.args if expression.is_Pow else (sp.E, expression.args[0])
        if not exponent.has(n):
            factor, scale = self.scaled(base)
            factor = abs(factor) if exponent.is_Integer and exponent.is_even else factor
            return Scaled(factor.power(self._at_first(exponent)), _times(_FLAT, scale, exponent))
        if base == -1 and exponent.is_integer:
            return Scaled(_between(-1, 1))
        if not base.has(n) and (slope := _slope(exponent)) is not None:
            return Scaled((self._plain(base).log() * self._at_first(exponent)).exp(), Scale(slope * sp.log(base)))
        return Scaled(self._plain(base).power(self._plain(exponent)))

    def _branches(self, expression: sp.Piecewise) -> Scaled:
        possible = []
        for value, test in expression.args:
            if (verdict := self._holds(test)) is not False:
                possible.append(self.scaled(value))
            if verdict:
                return self._common(possible, operator.or_)
        raise Unsupported

    def _holds(self, test: sp.Basic) -> bool | None:
        """Whether a condition holds in all states, in none, or (None) perhaps in some."""
        if test is sp.true:
            return True
        if isinstance(test, sp.And | sp.Or):
            verdicts, decisive = {self._holds(x) for x in test.args}, isinstance(test, sp.Or)
            return decisive if decisive in verdicts else None if None in verdicts else not decisive
        if not test.is_Relational:
            raise Unsupported
        sign = self._sign(test.lhs - test.rhs)
        return None if sign is None else bool(test.func(sign, 0))

    def _sign(self, expression: sp.Expr) -> int | None:
        gap = self.scaled(expression).factor
        return 1 if _everywhere(gap.low > 0) else -1 if _everywhere(gap.high < 0) else None

    def _extreme(self, expression: sp.Min | sp.Max) -> Scaled:
        pick, sign = (np.maximum, 1) if isinstance(expression, sp.Max) else (np.minimum, -1)
        for one in expression.args:
            if all(self._sign(one - other) == sign for other in expression.args if other != one):
                return self.scaled(one)
        values = [self._plain(x) for x in expression.args]
        return Scaled(Intervals(reduce(pick, (x.low for x in values)), reduce(pick, (x.high for x in values))))

    def _function(self, expression: sp.Expr) -> Scaled:
        kind, argument = expression.func, self.scaled(expression.args[0])
        if kind is sp.Abs:
            return Scaled(abs(argument.factor), argument.scale)
        if kind is sp.log:
            return self._logarithm(argument)
        if kind in (sp.floor, sp.ceiling):
            return self._common(
                [argument, Scaled(_between(-1, 0) if kind is sp.floor else _between(0, 1))], operator.add
            )
        value = self._flat(argument)
        if kind in _RISING:
            return Scaled(value.rising(_RISING[kind][0]).within(_RISING[kind][1]))
        if kind is sp.cosh:
            return Scaled(abs(value).rising(np.cosh))
        nothing = value * _between(0, 0)  # It exists where the argument does.
        if kind in (sp.sin, sp.cos):
            return Scaled(nothing | _between(-1, 1))
        if kind is sp.Mod:
            modulus = self._plain(expression.args[1])
            return Scaled(nothing | Intervals(np.where(modulus.low > 0, 0, np.nan), modulus.high))
        if kind is sp.factorial:  # x! ≥ 2^(x - 1) from x = 2 on
            return Scaled(Intervals.around(np.where(value.low >= 2, 2 ** (value.low - 1), np.nan), np.inf))
        raise Unsupported

    def _logarithm(self, value: Scaled) -> Scaled:
        growth, power, logs = value.scale
        rest, parts = value.factor.log(), []
        for exponent, size, scale in (
            (growth, self.first, Scale(power=_ONE)),
            (power, self.first.log(), Scale(logs=_ONE)),
        ):
            if exponent != 0:
                parts.append(Scaled(self._at_first(exponent) * size, scale))
                rest += -parts[-1].factor
        if logs != 0:
            rest += self._at_first(logs) * _between(0, np.inf)
        return self._common([*parts, Scaled(rest)], operator.add)


def far_bounds(bound: Callable[[Far], Intervals], scope: Scope, count: int, first: int) -> Intervals:
    """The tighter ends from plain and from scaled intervals, as columns for the ``count`` points of the scope."""
    low, high = np.full((2, count, 1), np.nan)
    pending = [(np.arange(count), scales) for scales in (False, True)]
    while pending:
        rows, scales = pending.pop()
        try:
            found = bound(Far(chosen(scope, rows), first, scales=scales))
        except _Mixed as mixed:
            choice = np.ravel(mixed.args[0])
            pending += [(rows[choice], scales), (rows[~choice], scales)]
        else:
            low[rows], high[rows] = np.fmax(low[rows], found.low), np.fmin(high[rows], found.high)
    return Intervals(low, high)
