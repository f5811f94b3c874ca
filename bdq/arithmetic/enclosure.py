"""Bounds on a formula in n over a range of states, which may be endless.

Plain intervals would put (n + 1)/(n + 2) anywhere in (0, ∞). So a value is held as an interval times
a scale exp(gn) n^p log(n)^l. Scales cancel exactly, and a sum takes the largest of its terms' scales.
"""

import operator
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.evaluate import evaluate
from bdq.arithmetic.intervals import INFINITY, PRECISION, Interval, Unbounded
from bdq.arithmetic.precision import context
from bdq.core.errors import Error
from bdq.symbols import n

ANYTHING = Interval(-INFINITY, INFINITY)
_ZERO, _ONE = Interval.of(0, 0), Interval.of(1, 1)
_RISING = (sp.erf, sp.tanh, sp.sinh, sp.atan, sp.atanh)


@lru_cache(maxsize=4096)
def _constant(value: Any) -> Interval:
    if not isinstance(value, sp.Expr):
        return Interval.of(value, value)
    if value.is_Rational:
        return _constant(mpq(int(value.p), int(value.q)))
    try:
        found = evaluate(value, {}, PRECISION + 8)
    except Error:
        raise Unbounded from None
    if not context().isfinite(found):
        raise Unbounded
    size = _constant(mpq(2)) ** mpq(int(found.exp))
    slack = mpq(1, 2**PRECISION)
    return _constant(mpq(found.man if found > 0 else -found.man)) * size * Interval.of(1 - slack, 1 + slack)


class Scale(NamedTuple):
    """exp(growth·n) n^power log(n)^logs. ``growth`` is 0 or an exact sympy number."""

    growth: Any = 0
    power: mpq = mpq(0)
    logs: mpq = mpq(0)

    def times(self, other: "Scale", exponent: mpq | int = 1) -> "Scale":
        """This scale times a power of the other."""
        more = other.growth and other.growth * sp.Rational(int(exponent.numerator), int(exponent.denominator))
        return Scale(self.growth + more, self.power + other.power * exponent, self.logs + other.logs * exponent)

    @property
    def grows(self) -> bool:
        return bool(_constant(self.growth).high > 0 if self.growth else (self.power or self.logs) > 0)

    def _at(self, states: Interval) -> Interval:
        value = states**self.power
        if self.logs:
            value *= states.rising("log") ** self.logs
        return value * (_constant(self.growth) * states).rising("exp") if self.growth else value

    def over(self, states: Interval) -> Interval:
        if not self.growth and not self.logs:
            return self._at(states) if self.power else _ONE
        slope = _constant(self.growth) * states + _constant(self.power)
        slope += _constant(self.logs) * states.rising("log").inverse()
        if slope.low < 0 < slope.high:
            return self._at(states)
        first = self._at(Interval(states.low, states.low))
        if states.high < INFINITY:
            return first | self._at(Interval(states.high, states.high))
        return Interval(first.low, INFINITY) if slope.high > 0 else first | _ZERO

    def at(self, state: int) -> Interval:
        return self._at(Interval.of(state, state))

    def step(self, state: int) -> Interval:
        """The factor by which the scale grows in one step, from this state on."""
        reach = Interval.of(0, mpq(1, state))  # It holds log(1 + 1/n), and half of log(log(n + 1)/log(n)).
        return (_constant(self.growth) + _constant(self.power) * reach + _constant(2 * self.logs) * reach).rising("exp")


class ScaledInterval(NamedTuple):
    factor: Interval
    scale: Scale = Scale()


class _Range:
    """The states from low, which is 2 or more, to high."""

    def __init__(self, low: int, high: int | None) -> None:
        self.states = Interval.of(low, high)

    def plain(self, expression: sp.Expr) -> Interval:
        factor, scale = self.scaled(expression)
        return factor * scale.over(self.states)

    def _common(self, parts: list[ScaledInterval], combine: Any) -> ScaledInterval:
        largest = reduce(lambda a, b: b if b.times(a, -1).grows else a, (x.scale for x in parts))
        factors = (x.factor * x.scale.times(largest, -1).over(self.states) for x in parts)
        return ScaledInterval(reduce(combine, factors), largest)

    def scaled(self, expression: sp.Expr) -> ScaledInterval:
        if expression == n:
            return ScaledInterval(_ONE, Scale(power=mpq(1)))
        if not _varies(expression):
            return ScaledInterval(_constant(expression))
        if expression.is_Add:
            return self._common([self.scaled(x) for x in expression.args], operator.add)
        if expression.is_Mul:
            factors, scales = zip(*map(self.scaled, expression.args), strict=True)
            return ScaledInterval(reduce(operator.mul, factors), reduce(Scale.times, scales))
        if expression.is_Pow or isinstance(expression, sp.exp):
            return self._power(*expression.as_base_exp())
        if isinstance(expression, sp.Piecewise):
            return self._branches(expression)
        if isinstance(expression, sp.Min | sp.Max):
            pick = min if isinstance(expression, sp.Min) else max
            values = [self.plain(x) for x in expression.args]
            return ScaledInterval(Interval(pick(x.low for x in values), pick(x.high for x in values)))
        return self._function(expression)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> ScaledInterval:
        if exponent.is_Rational:
            (factor, scale), times = self.scaled(base), mpq(int(exponent.p), int(exponent.q))
            return ScaledInterval(factor**times, Scale().times(scale, times))
        if (line := _exponential(base, exponent)) is not None:
            return ScaledInterval(_constant(line[0]).rising("exp"), Scale(growth=line[1]))
        if base == -1 and exponent.is_integer:
            return ScaledInterval(Interval.of(-1, 1))
        return ScaledInterval((self.plain(base).rising("log") * self.plain(exponent)).rising("exp"))

    def _branches(self, expression: sp.Piecewise) -> ScaledInterval:
        possible = []
        for value, test in expression.args:
            verdict = self._holds(test)
            if verdict is not False:
                possible.append(self.scaled(value))
            if verdict:
                return self._common(possible, operator.or_)
        raise Unbounded

    def _holds(self, test: sp.Basic) -> bool | None:
        """Whether a condition holds in all states, in none, or (None) perhaps in some."""
        if test in (sp.true, sp.false):
            return bool(test)
        if isinstance(test, sp.And | sp.Or):
            verdicts, decisive = {self._holds(x) for x in test.args}, isinstance(test, sp.Or)
            return decisive if decisive in verdicts else None if None in verdicts else not decisive
        if not test.is_Relational:
            return None
        try:
            gap = self.scaled(test.lhs - test.rhs).factor
        except Unbounded:
            return None
        return None if gap.low <= 0 <= gap.high else bool(test.func(1 if gap.low > 0 else -1, 0))

    def _function(self, expression: sp.Expr) -> ScaledInterval:
        argument = expression.args[0]
        if isinstance(expression, sp.Abs):
            factor, scale = self.scaled(argument)
            return ScaledInterval(abs(factor), scale)
        if isinstance(expression, sp.log):
            return self._logarithm(self.scaled(argument))
        if isinstance(expression, sp.floor | sp.ceiling):
            return self._rounded(self.scaled(argument), isinstance(expression, sp.floor))
        if isinstance(expression, sp.Mod):
            modulus = self.plain(expression.args[1])
            if modulus.low <= 0:
                raise Unbounded
            turns = (self.plain(argument) * modulus.inverse()).rising("rint_floor")
            if turns.low != turns.high:
                return ScaledInterval(modulus | _ZERO)
            return ScaledInterval(self.plain(argument) + -(turns * modulus))
        if isinstance(expression, _RISING):
            return ScaledInterval(self.plain(argument).rising(type(expression).__name__))
        if isinstance(expression, sp.cosh):
            return ScaledInterval(abs(self.plain(argument)).rising("cosh"))
        if isinstance(expression, sp.sin | sp.cos):
            return ScaledInterval(self.plain(argument).wave(type(expression).__name__))
        if isinstance(expression, sp.factorial) and (value := self.plain(argument)).low >= 1:
            return ScaledInterval((value + _ONE).rising("lngamma").rising("exp"))
        raise Unbounded

    def _logarithm(self, value: ScaledInterval) -> ScaledInterval:
        growth, power, logs = value.scale
        parts = [ScaledInterval((value.factor * Scale(logs=logs).over(self.states)).rising("log"))]
        if power:
            parts.append(ScaledInterval(_constant(power), Scale(logs=mpq(1))))
        if growth:
            parts.append(ScaledInterval(_constant(growth), Scale(power=mpq(1))))
        return self._common(parts, operator.add)

    def _rounded(self, value: ScaledInterval, down: bool) -> ScaledInterval:
        whole = (value.factor * value.scale.over(self.states)).rising("rint_floor" if down else "rint_ceil")
        if value.scale.grows and whole.high - whole.low > 8:
            return self._common(
                [value, ScaledInterval(Interval.of(-1, 0) if down else Interval.of(0, 1))], operator.add
            )
        return ScaledInterval(whole)


@lru_cache(maxsize=4096)
def _varies(expression: sp.Expr) -> bool:
    return bool(expression.has(n))


@lru_cache(maxsize=1024)
def _exponential(base: sp.Expr, exponent: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(a, b), if the power is exp(a + bn)."""
    if base.has(n) or not base.is_positive or not exponent.is_polynomial(n) or exponent.diff(n).has(n):
        return None
    return sp.log(base) * exponent.xreplace({n: 0}), sp.log(base) * exponent.diff(n)


def scaled_enclosure(expression: sp.Expr, low: int, high: int | None) -> ScaledInterval:
    """An interval and a scale, whose product holds the value in each state from low ≥ 2 to high."""
    try:
        return _Range(low, high).scaled(expression)
    except Unbounded:
        return ScaledInterval(ANYTHING)


def enclosure(expression: sp.Expr, low: int, high: int | None) -> Interval:
    """An interval that holds the value in each state from low to high."""
    try:
        values = [_constant(expression.xreplace({n: sp.Integer(k)})) for k in range(low, min(high or 1, 1) + 1)]
        if high is None or high > 1:
            values.append(_Range(max(low, 2), high).plain(expression))
    except Unbounded:
        return ANYTHING
    return reduce(operator.or_, values)
