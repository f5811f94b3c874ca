"""Bounds on a formula in n over a range of states, which may be endless.

Plain intervals would put (n + 1)/(n + 2) anywhere in (0, ∞). So a value is held as an interval times
a scale n^(fn) exp(gn) n^p log(n)^l. Scales cancel exactly, and a sum takes the largest of its terms' scales.
Factorials get their scale from Stirling's formula.
"""

import operator
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.bounds.gammas import GAMMA_LIKE, as_gammas, as_line
from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.intervals import INFINITY, PRECISION, Interval, Unbounded
from bdq.arithmetic.numbers.precision import context
from bdq.core.errors import Error
from bdq.symbols import n

ANYTHING = Interval(-INFINITY, INFINITY)
_ZERO, _ONE = Interval.of(0, 0), Interval.of(1, 1)
_HIGHEST_DEGREE = 100  # Of a binomial coefficient that is written out as a polynomial.
_RISING = (sp.erf, sp.tanh, sp.sinh, sp.atan, sp.atanh)


@lru_cache(maxsize=4096)
def _constant(value: Any) -> Interval:
    if not isinstance(value, sp.Expr):
        return Interval.of(value, value)
    if value.is_Rational:
        return _constant(_fraction(value))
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
    """n^(factorial·n) exp(growth·n) n^power log(n)^logs. ``growth`` is 0 or an exact sympy number."""

    growth: Any = 0
    power: mpq = mpq(0)
    logs: mpq = mpq(0)
    factorial: mpq = mpq(0)

    def times(self, other: "Scale", exponent: mpq | int = 1) -> "Scale":
        """This scale times a power of the other."""
        more = other.growth and other.growth * sp.Rational(int(exponent.numerator), int(exponent.denominator))
        return Scale(
            self.growth + more,
            self.power + other.power * exponent,
            self.logs + other.logs * exponent,
            self.factorial + other.factorial * exponent,
        )

    @property
    def grows(self) -> bool:
        if self.factorial:
            return bool(self.factorial > 0)
        return bool(_constant(self.growth).high > 0 if self.growth else (self.power or self.logs) > 0)

    def _at(self, states: Interval) -> Interval:
        value = states**self.power
        if self.logs:
            value *= states.rising("log") ** self.logs
        if self.factorial:
            return value * self._exponent(states).rising("exp")
        return value * (_constant(self.growth) * states).rising("exp") if self.growth else value

    def _exponent(self, states: Interval) -> Interval:
        """n (f log n + g). For f < 0 it is concave, and its maximum is -f exp(-g/f - 1)."""
        factorial, growth = _constant(self.factorial), _constant(self.growth)
        exponent = states * (factorial * states.rising("log") + growth)
        if self.factorial > 0:
            return exponent
        peak = -factorial * (-(growth * factorial.inverse() + _ONE)).rising("exp")
        return Interval(exponent.low, min(exponent.high, peak.high))

    def over(self, states: Interval) -> Interval:
        if not self.growth and not self.logs and not self.factorial:
            return self._at(states) if self.power else _ONE
        slope = _constant(self.growth) * states + _constant(self.power)
        slope += _constant(self.logs) * states.rising("log").inverse()
        if self.factorial:
            step = _constant(self.factorial) * (states.rising("log") + _ONE) + _constant(self.growth)
            slope = step * states + _constant(self.power) + _constant(self.logs) * states.rising("log").inverse()
        if slope.low < 0 < slope.high:
            return self._at(states)
        first = self._at(Interval(states.low, states.low))
        if states.high < INFINITY:
            return first | self._at(Interval(states.high, states.high))
        return Interval(first.low, INFINITY) if slope.high > 0 else first | _ZERO

    def at(self, state: int) -> Interval:
        return self._at(Interval.of(state, state))

    def step(self, state: int) -> Interval:
        """The factor by which a scale without a factorial grows in one step, from this state on."""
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
            (factor, scale), times = self.scaled(base), _fraction(exponent)
            return ScaledInterval(factor**times, Scale().times(scale, times))
        if (line := _exponential(base, exponent)) is not None:
            return ScaledInterval(_constant(line[0]).rising("exp"), Scale(growth=line[1]))
        if base.is_number and base.is_negative and exponent.is_integer:
            size = self.scaled((-base) ** exponent)
            return ScaledInterval(size.factor * Interval.of(-1, 1), size.scale)
        if (tower := self._tower(base, exponent)) is not None:
            return tower
        return ScaledInterval((self.plain(base).rising("log") * self.plain(exponent)).rising("exp"))

    def _tower(self, base: sp.Expr, exponent: sp.Expr) -> ScaledInterval | None:
        """(an + b)^(cn + d) = (an)^(cn + d) (1 + u)^(cn + d), for u = b/(an). None if the power has another form."""
        lines = as_line(base), as_line(exponent)
        if lines[0] is None or lines[1] is None:
            return None
        (a, b), (c, d) = lines[0], lines[1]
        if not (a > 0 and c != 0 and d.is_Rational):
            return None
        one_plus_u = _ONE + _constant(b / a) * self.states.inverse()
        if one_plus_u.low <= 0:
            return None
        log_over_u = _ONE | one_plus_u.inverse()  # log(1 + u)/u lies between these.
        logarithm = _constant(d) * (_constant(a) * one_plus_u).rising("log") + _constant(c * b / a) * log_over_u
        scale = Scale(growth=c * _log_of(a), power=_fraction(d), factorial=_fraction(c))
        return ScaledInterval(logarithm.rising("exp"), scale)

    def _gamma(self, x: sp.Expr) -> ScaledInterval:
        """For x > 0, Γ(x) = √(2π) x^(x - 1/2) exp(-x + θ) with 0 < θ < 1/(12x)."""
        if not _varies(x):
            return ScaledInterval(_constant(sp.gamma(x, evaluate=False)))
        value = self.plain(x)
        if value.low <= 0:
            raise Unbounded
        tower = self._tower(x, x - sp.S.Half)
        if tower is None and value.low >= 2:
            return ScaledInterval(value.rising("lngamma").rising("exp"))
        theta = _ZERO | (value * _constant(12)).inverse()
        if tower is None:
            tower = ScaledInterval((value.rising("log") * self.plain(x - sp.S.Half)).rising("exp"))
        decay = self._power(sp.E, -x)
        factor = _constant(sp.sqrt(2 * sp.pi)) * tower.factor * decay.factor * theta.rising("exp")
        return ScaledInterval(factor, tower.scale.times(decay.scale))

    def _gamma_like(self, function: sp.Expr) -> ScaledInterval:
        if isinstance(function, sp.binomial):
            top, chosen = function.args
            for degree in (chosen, top - chosen):
                if degree.is_Integer and 0 <= degree <= _HIGHEST_DEGREE and (degree is chosen or self._is_count(top)):
                    return self.scaled(sp.Mul(*((top - k) / (k + 1) for k in range(degree))))
            if self._is_count(top) and chosen.is_integer and self.plain(chosen - top).low > 0:
                return ScaledInterval(_ZERO)
        factor, scale = _ONE, Scale()
        for argument, exponent in as_gammas(function):
            part = self._gamma(argument)
            factor, scale = factor * part.factor ** mpq(exponent), scale.times(part.scale, exponent)
        return ScaledInterval(factor, scale)

    def _is_count(self, expression: sp.Expr) -> bool:
        return bool(expression.is_integer and self.plain(expression).low >= 0)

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
        if isinstance(expression, GAMMA_LIKE):
            return self._gamma_like(expression)
        raise Unbounded

    def _logarithm(self, value: ScaledInterval) -> ScaledInterval:
        growth, power, logs, factorial = value.scale
        parts = [ScaledInterval((value.factor * Scale(logs=logs).over(self.states)).rising("log"))]
        if power:
            parts.append(ScaledInterval(_constant(power), Scale(logs=mpq(1))))
        if growth:
            parts.append(ScaledInterval(_constant(growth), Scale(power=mpq(1))))
        if factorial:
            parts.append(ScaledInterval(_constant(factorial), Scale(power=mpq(1), logs=mpq(1))))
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
    return sp.log(base) * exponent.xreplace({n: 0}), _log_of(base) * exponent.diff(n)


def _log_of(value: sp.Expr) -> sp.Expr:
    """That of a short fraction is written in primes, so that log 4 cancels 2 log 2."""
    if not (value.is_Rational and value.p * value.q < 10**9):
        return sp.log(value)
    return sp.Add(*(times * sp.log(prime) for prime, times in sp.factorrat(value).items()))


def _fraction(value: sp.Rational) -> mpq:
    return mpq(int(value.p), int(value.q))


def scaled_enclosure(expression: sp.Expr, low: int, high: int | None) -> ScaledInterval:
    """An interval and a scale, whose product holds the value in each state from low ≥ 2 to high.

    The scale holds no factorial: one that does not cancel goes into the interval, with the exponential beside it.
    """
    states = _Range(low, high)
    try:
        factor, scale = states.scaled(expression)
        if not scale.factorial:
            return ScaledInterval(factor, scale)
        fastest = Scale(growth=scale.growth, factorial=scale.factorial)
        return ScaledInterval(factor * fastest.over(states.states), Scale(power=scale.power, logs=scale.logs))
    except Unbounded:
        return ScaledInterval(ANYTHING)


def sign_enclosure(expression: sp.Expr, low: int, high: int | None) -> Interval:
    """An interval that holds a positive multiple of the value, in each state from low ≥ 2 to high."""
    try:
        return _Range(low, high).scaled(expression).factor
    except Unbounded:
        return ANYTHING


def enclosure(expression: sp.Expr, low: int, high: int | None) -> Interval:
    """An interval that holds the value in each state from low to high."""
    try:
        values = [_constant(expression.xreplace({n: sp.Integer(k)})) for k in range(low, min(high or 1, 1) + 1)]
        if high is None or high > 1:
            values.append(_Range(max(low, 2), high).plain(expression))
    except Unbounded:
        return ANYTHING
    return reduce(operator.or_, values)
