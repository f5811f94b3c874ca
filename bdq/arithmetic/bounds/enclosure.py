"""Bounds on a formula in n alone over a range of states, which may be endless, in big numbers.

The rules are those of `scaled`. The scale is n^(fn) exp(gn) n^p log(n)^l, with exact numbers as its exponents.
Factorials get their scale from Stirling's formula.
"""

import operator
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.bounds.gammas import as_gammas, as_line
from bdq.arithmetic.bounds.scaled import Scaled, StateRange, slope_in_n, varies
from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.intervals import INFINITY, PRECISION, Interval, Unbounded
from bdq.arithmetic.numbers.precision import context
from bdq.core.errors import Error
from bdq.symbols import n

ANYTHING = Interval(-INFINITY, INFINITY)
_ZERO = Interval.of(0, 0)
_ONE = Interval.of(1, 1)
_HIGHEST_DEGREE = 100  # Of a binomial coefficient that is written out as a polynomial.


def _fraction(value: sp.Rational) -> mpq:
    return mpq(int(value.p), int(value.q))


@lru_cache(maxsize=4096)
def _constant(number: sp.Expr | mpq | int) -> Interval:
    """An interval that holds an exact number."""
    if not isinstance(number, sp.Expr):
        return Interval.of(number, number)
    if number.is_Rational:
        return _constant(_fraction(number))
    try:
        value = evaluate(number, {}, PRECISION + 8)
    except Error:
        raise Unbounded from None
    if not context().isfinite(value):
        raise Unbounded
    mantissa = _constant(mpq(value.man if value > 0 else -value.man))
    power_of_two = _constant(mpq(2)) ** mpq(int(value.exp))
    error = mpq(1, 2**PRECISION)
    return mantissa * power_of_two * Interval.of(1 - error, 1 + error)


class Scale(NamedTuple):
    """n^(factorial·n) exp(growth·n) n^power log(n)^logs. ``growth`` is 0 or an exact sympy number."""

    growth: sp.Expr | int = 0
    power: mpq = mpq(0)
    logs: mpq = mpq(0)
    factorial: mpq = mpq(0)

    def times(self, other: "Scale", exponent: mpq | int = 1) -> "Scale":
        """This scale times a power of the other."""
        growth = self.growth
        if other.growth:
            growth += other.growth * sp.Rational(int(exponent.numerator), int(exponent.denominator))
        return Scale(
            growth,
            self.power + other.power * exponent,
            self.logs + other.logs * exponent,
            self.factorial + other.factorial * exponent,
        )

    @property
    def grows(self) -> bool:
        """Whether the scale tends to infinity. The exponent of its fastest factor decides that."""
        if self.factorial:
            return bool(self.factorial > 0)
        if self.growth:
            return bool(_constant(self.growth).high > 0)
        return bool((self.power or self.logs) > 0)

    def at(self, state: int) -> Interval:
        """The value in one state."""
        return self._by_factors(Interval.of(state, state))

    def over(self, states: Interval) -> Interval:
        """The values on a range of states. Where the scale is monotone, they lie between those at the ends."""
        if not (self.growth or self.logs or self.factorial):
            return self._by_factors(states) if self.power else _ONE
        slope = self._logarithmic_slope(states)
        if slope.low < 0 < slope.high:
            return self._by_factors(states)
        first = self._by_factors(Interval(states.low, states.low))
        if states.high < INFINITY:
            return first | self._by_factors(Interval(states.high, states.high))
        return Interval(first.low, INFINITY) if slope.high > 0 else first | _ZERO

    def step(self, state: int) -> Interval:
        """The factor by which a scale without a factorial grows in one step, from this state on."""
        small = Interval.of(0, mpq(1, state))  # It holds log(1 + 1/n), and half of log(log(n + 1)/log(n)).
        return (_constant(self.growth) + _constant(self.power) * small + _constant(2 * self.logs) * small).exp()

    def _logarithmic_slope(self, states: Interval) -> Interval:
        """The derivative of log(scale) with respect to log(n)."""
        rate = _constant(self.growth)
        if self.factorial:
            rate += _constant(self.factorial) * (states.log() + _ONE)
        return rate * states + _constant(self.power) + _constant(self.logs) * states.log().inverse()

    def _by_factors(self, states: Interval) -> Interval:
        """The values on a range of states, with each factor bounded by itself."""
        value = states**self.power
        if self.logs:
            value *= states.log() ** self.logs
        if self.factorial:
            value *= self._exponent(states).exp()
        elif self.growth:
            value *= (_constant(self.growth) * states).exp()
        return value

    def _exponent(self, states: Interval) -> Interval:
        """n (f log n + g). For f < 0 it is concave, and its maximum is -f exp(-g/f - 1)."""
        factorial = _constant(self.factorial)
        growth = _constant(self.growth)
        exponent = states * (factorial * states.log() + growth)
        if self.factorial > 0:
            return exponent
        peak = -factorial * (-(growth * factorial.inverse() + _ONE)).exp()
        return Interval(exponent.low, min(exponent.high, peak.high))


ScaledInterval = Scaled[Interval, Scale]


class _Range(StateRange[Interval, Scale]):
    """The states from low, which is 2 or more, to high. None is endless."""

    def __init__(self, low: int, high: int | None) -> None:
        super().__init__(Scale(), Scaled(_ONE, Scale(power=mpq(1))))
        self.states = Interval.of(low, high)

    def between(self, low: int, high: int) -> Interval:
        return Interval.of(low, high)

    def constant(self, expression: sp.Expr) -> Interval:
        return _constant(expression)

    def decide(self, comparison: bool | np.ndarray) -> bool:
        return bool(comparison)

    def over(self, scale: Scale) -> Interval:
        return scale.over(self.states)

    def grows(self, scale: Scale) -> bool:
        return scale.grows

    def log_of_scale(self, scale: Scale) -> tuple[Interval, list[ScaledInterval]]:
        """l log(log n) + p log n + gn + fn log n"""
        terms = []
        if scale.power:
            terms.append(Scaled(_constant(scale.power), Scale(logs=mpq(1))))
        if scale.growth:
            terms.append(Scaled(_constant(scale.growth), Scale(power=mpq(1))))
        if scale.factorial:
            terms.append(Scaled(_constant(scale.factorial), Scale(power=mpq(1), logs=mpq(1))))
        return self.over(Scale(logs=scale.logs)).log(), terms

    def scaled_power(self, base: sp.Expr, exponent: sp.Expr) -> ScaledInterval | None:
        if exponent.is_Rational:
            factor, scale = self.scaled(base)
            return Scaled(factor ** _fraction(exponent), self.unit.times(scale, _fraction(exponent)))
        line = _as_exponential(base, exponent)
        if line is not None:
            offset, growth = line
            return Scaled(_constant(offset).exp(), Scale(growth=growth))
        return self._power_of_lines(base, exponent)

    def _power_of_lines(self, base: sp.Expr, exponent: sp.Expr) -> ScaledInterval | None:
        """(an + b)^(cn + d) = (an)^(cn + d) (1 + u)^(cn + d), for u = b/(an). None if the power has another form."""
        base_line = as_line(base)
        exponent_line = as_line(exponent)
        if base_line is None or exponent_line is None:
            return None
        a, b = base_line
        c, d = exponent_line
        if not (a > 0 and c != 0 and d.is_Rational):
            return None
        one_plus_u = _ONE + _constant(b / a) * self.states.inverse()
        if one_plus_u.low <= 0:
            return None
        log_over_u = _ONE | one_plus_u.inverse()  # log(1 + u)/u lies between these.
        logarithm = _constant(d) * (_constant(a) * one_plus_u).log() + _constant(c * b / a) * log_over_u
        scale = Scale(growth=c * _log_in_primes(a), power=_fraction(d), factorial=_fraction(c))
        return Scaled(logarithm.exp(), scale)

    def gamma_like(self, function: sp.Expr) -> ScaledInterval:
        if isinstance(function, sp.binomial):
            binomial = self._binomial_without_gammas(*function.args)
            if binomial is not None:
                return binomial
        factor = _ONE
        scale = self.unit
        for argument, exponent in as_gammas(function):
            gamma = self._gamma(argument)
            factor *= gamma.factor ** mpq(exponent)
            scale = scale.times(gamma.scale, exponent)
        return Scaled(factor, scale)

    def _binomial_without_gammas(self, top: sp.Expr, chosen: sp.Expr) -> ScaledInterval | None:
        """A binomial coefficient that is a polynomial of low degree, or 0. None for any other."""
        degree = None
        if _is_low_degree(chosen):
            degree = chosen
        elif _is_low_degree(top - chosen) and self._is_count(top):
            degree = top - chosen
        if degree is not None:
            return self.scaled(sp.Mul(*((top - k) / (k + 1) for k in range(degree))))
        if self._is_count(top) and chosen.is_integer and self.plain(chosen - top).low > 0:
            return self.unscaled(_ZERO)
        return None

    def _is_count(self, expression: sp.Expr) -> bool:
        return bool(expression.is_integer and self.plain(expression).low >= 0)

    def _gamma(self, x: sp.Expr) -> ScaledInterval:
        """Stirling's formula: for x > 0, Γ(x) = √(2π) x^(x - 1/2) exp(-x + θ) with 0 < θ < 1/(12x)."""
        if not varies(x):
            return self.unscaled(_constant(sp.gamma(x, evaluate=False)))
        argument = self.plain(x)
        if argument.low <= 0:
            raise Unbounded
        power = self._power_of_lines(x, x - sp.S.Half)
        if power is None:
            if argument.low >= 2:  # From there on, Γ rises.
                return self.unscaled(argument.rising("lngamma").exp())
            power = self.unscaled(argument.power(self.plain(x - sp.S.Half)))
        decay = self.power(sp.E, -x)
        theta = _ZERO | (argument * _constant(12)).inverse()
        factor = _constant(sp.sqrt(2 * sp.pi)) * power.factor * decay.factor * theta.exp()
        return Scaled(factor, power.scale.times(decay.scale))


def _is_low_degree(degree: sp.Expr) -> bool:
    return bool(degree.is_Integer and 0 <= degree <= _HIGHEST_DEGREE)


@lru_cache(maxsize=1024)
def _as_exponential(base: sp.Expr, exponent: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(a, b), if the power is exp(a + bn)."""
    if varies(base) or not base.is_positive:
        return None
    slope = slope_in_n(exponent)
    if slope is None:
        return None
    return sp.log(base) * exponent.xreplace({n: 0}), _log_in_primes(base) * slope


def _log_in_primes(value: sp.Expr) -> sp.Expr:
    """The logarithm. That of a short fraction is written in primes, so that log 4 cancels 2 log 2."""
    if not (value.is_Rational and value.p * value.q < 10**9):
        return sp.log(value)
    return sp.Add(*(times * sp.log(prime) for prime, times in sp.factorrat(value).items()))


def scaled_enclosure(expression: sp.Expr, low: int, high: int | None) -> ScaledInterval:
    """An interval and a scale, whose product holds the value in each state from low ≥ 2 to high.

    The scale holds no factorial: one that does not cancel goes into the interval, with the exponential beside it.
    """
    states = _Range(low, high)
    try:
        factor, scale = states.scaled(expression)
        if not scale.factorial:
            return Scaled(factor, scale)
        fastest = Scale(growth=scale.growth, factorial=scale.factorial)
        return Scaled(factor * states.over(fastest), Scale(power=scale.power, logs=scale.logs))
    except Unbounded:
        return states.unscaled(ANYTHING)


def sign_enclosure(expression: sp.Expr, low: int, high: int | None) -> Interval:
    """An interval that holds a positive multiple of the value, in each state from low ≥ 2 to high."""
    try:
        return _Range(low, high).scaled(expression).factor
    except Unbounded:
        return ANYTHING


def enclosure(expression: sp.Expr, low: int, high: int | None) -> Interval:
    """An interval that holds the value in each state from low to high."""
    try:  # A scale may hold log(n), so it serves from the state 2 on.
        parts = [_constant(expression.xreplace({n: sp.Integer(state)})) for state in range(low, 2)]
        if high is None or high > 1:
            parts.append(_Range(max(low, 2), high).plain(expression))
    except Unbounded:
        return ANYTHING
    return reduce(operator.or_, parts)
