"""Rules whose rates vary in time, and steady rules that are at least as fast up to some time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import exact
from bdq.arithmetic.evaluation.schedules import extent, first_negative, in_root, smoothing_power, stretches
from bdq.arithmetic.evaluation.taylor import Singular
from bdq.arithmetic.numbers.arrays import Scalar
from bdq.core.errors import ModelError, PrecisionError
from bdq.core.expressions import Listed
from bdq.core.parsing.parser import indicator
from bdq.rules.rules import Rule, Rules
from bdq.symbols import t

T = TypeVar("T")
Bounds = tuple[sp.Expr, ...]  # The lower and the upper one.
_RISING = (sp.exp, sp.log, sp.floor, sp.ceiling, sp.erf, sp.tanh, sp.sinh, sp.atan, sp.Min, sp.Max, sp.Add)


def _short(value: Scalar, side: int) -> sp.Rational:
    """A short fraction a little above or below a value."""
    fraction = mpq(mpfr(value + side * abs(value) / 256, 10))
    return sp.Rational(int(fraction.numerator), int(fraction.denominator))


def _bounds(formula: sp.Expr, low: mpq, high: mpq) -> Bounds:
    """Formulas of the state alone, between which this one stays on a stretch of time."""
    if not formula.has(t):
        return formula, formula
    if formula.free_symbols == {t}:
        least, most = extent(formula, low, high)
        if least < 0 < most:  # Intervals overshoot a zero, and 1 + n t would then seem to change sign at a huge n.
            least = mpfr(0) if first_negative(formula, low, high) is None else least
            most = mpfr(0) if first_negative(-formula, low, high) is None else most
        return _short(least, -1), _short(most, 1)

    def each(parts: tuple[sp.Expr, ...]) -> tuple[tuple[sp.Expr, ...], ...]:
        return tuple(zip(*(_bounds(x, low, high) for x in parts), strict=True))

    def hull(values: list[sp.Expr]) -> Bounds:
        return sp.Min(*values), sp.Max(*values)

    if formula.is_Piecewise:
        values, tests = zip(*formula.args, strict=True)
        if sp.Tuple(*tests).has(t):
            return hull([x for side in each(values) for x in side])
        return tuple(sp.Piecewise(*zip(side, tests, strict=True)) for side in each(values))
    if isinstance(formula, Listed) and not formula.args[1].has(t):
        return tuple(Listed(sp.Tuple(*side), formula.args[1]) for side in each(formula.args[0].args))
    if isinstance(formula, _RISING):
        return tuple(formula.func(*side) for side in each(formula.args))
    if isinstance(formula, sp.sin | sp.cos):
        return sp.S.NegativeOne, sp.S.One
    if isinstance(formula, sp.Abs):
        return sp.S.Zero, sp.Max(*map(abs, _bounds(formula.args[0], low, high)))
    if formula.is_Mul or formula.is_Pow:
        parts = formula.args if formula.is_Pow else formula.as_independent(t, as_Add=False)
        parts = formula.as_two_terms() if parts[0] == 1 else parts
        left, right = (_bounds(x, low, high) for x in parts)
        corners = list({formula.func(x, y) for x in left for y in right})
        if formula.is_Pow and formula.exp.is_Integer and formula.exp > 0:
            corners.append(sp.S.Zero)  # The base may pass through 0.
        elif formula.is_Pow and not formula.exp.is_positive:
            corners = [sp.Piecewise((x, left[0] * left[1] > 0), (sp.zoo, True)) for x in corners]
            return -sp.Add(*map(abs, corners)), sp.Add(*map(abs, corners))
        return hull(corners)
    raise ModelError(f"bdq finds no bound on {formula} over time. Write the rate as a sum of products, f(n)*g(t).")


def _ceiling(rate: sp.Expr, end: mpq) -> sp.Expr:
    """A formula of the state that the size of a rate never exceeds. It is 0 where a factor of the rate is."""
    common, rate = rate.as_independent(t, as_Add=False)
    largest: dict[sp.Expr, sp.Expr] = {}
    for low, high, smooth_rate in stretches(rate, mpq(0), end):
        steady, varying = smooth_rate.as_independent(t, as_Add=False)
        size = abs(steady) * sp.Max(*map(abs, _bounds(varying, low, high)))
        factor, form = size.as_independent(*size.free_symbols, as_Add=False) if size.free_symbols else (size, sp.S.One)
        largest[form] = max(largest.get(form, 0), factor)
    return abs(common) * sp.Add(*(factor * form for form, factor in largest.items()))


class Varying(NamedTuple):
    """In the rates of ``rules``, t is the root of this ``power`` of the time, and runs to ``end``.

    Their conditions are free of it. ``ceiling`` has the same rules, each with a rate that bounds the true one.
    """

    rules: Rules
    ceiling: Rules
    power: int
    end: sp.Expr

    def time(self, root: float) -> float:
        """The time for a value of its root."""
        return root**self.power

    def refusal(self, rule: Rule, state: str, root: float) -> ModelError:
        """The error for a rate that becomes negative in a state."""
        what = f"Line {rule.line}: the rate" if rule.line else f"The {rule.name} rate"
        return ModelError(
            f"{what} is negative at {state}, from about t = {round(self.time(root), 9):.6g} on. "
            "Rates cannot be negative: ask for an earlier time, or use max(..., 0)."
        )


def in_time(power: int, work: Callable[[], T]) -> T:
    """The result of some work in the root of the time, whose error must name the time itself."""
    try:
        return work()
    except Singular as error:
        raise PrecisionError(str(Singular(error.time**power))) from None


def varying(rules: Rules, time: sp.Expr) -> Varying:
    """The rules up to a time, with conditions on t folded into the rates, and with steady bounds on those rates."""
    folded = []
    for rule in rules.rules:
        first = next((k for k, test in enumerate(rule.guard) if test.has(t)), len(rule.guard))
        tests = sp.And(*(x.func(*x.args) if x.args else x for x in rule.guard[first:]))
        folded.append(rule._replace(rate=rule.rate * indicator(tests), guard=rule.guard[:first]))
    power = smoothing_power(*(x.rate for x in folded))
    in_root_time = tuple(x._replace(rate=in_root(x.rate, power)) for x in folded)
    end = time ** sp.Rational(1, power)
    fixed = replace(rules, rules=()).substituted({t: time})

    def ceiling(rule: Rule) -> Rule:
        return rule._replace(rate=_ceiling(rule.rate, exact(end, 64))) if rule.rate.has(t) else rule

    bounded = in_time(power, lambda: tuple(map(ceiling, in_root_time)))
    return Varying(replace(fixed, rules=in_root_time), replace(fixed, rules=bounded), power, end)
