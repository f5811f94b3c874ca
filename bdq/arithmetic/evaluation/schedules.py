"""A formula in the time t: the stretches on which it is smooth, its zeros, and its range.

A time at which it switches is exact if it is rational, and otherwise right to the working precision.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, pairwise

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq
from sympy.core.relational import Relational

from bdq.arithmetic.evaluation.evaluate import compiled, run
from bdq.arithmetic.evaluation.exact import exact
from bdq.arithmetic.evaluation.taylor import GUARD, Polynomial, Singular, size_of, slope_of, steps_of, trimmed, value_at
from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalars
from bdq.arithmetic.numbers.precision import Real
from bdq.core.errors import PrecisionError, UndefinedError
from bdq.symbols import t

_Span = tuple[mpq, mpq, sp.Basic]  # Two times, and a formula that is smooth between them.

MAX_STRETCHES = 20_000
_HIGHEST_ROOT = 400  # A step has fewer terms than a higher root of t would need.
_ROUGH = 64  # Bits, for signs and ranges.
_SWITCHES = (Relational, sp.Min, sp.Max, sp.Abs, sp.floor, sp.ceiling, sp.Mod)


def _too_many() -> PrecisionError:
    return PrecisionError(f"A rate switches more than {MAX_STRETCHES:,} times. Ask for an earlier time.")


def _halves(series: Polynomial) -> tuple[Polynomial, Polynomial]:
    """p(x/2), and p((x + 1)/2) by Horner's scheme for a shift."""
    left = [ldexp(x, -k) for k, x in enumerate(series)]
    right = list(left)
    for first in range(len(right)):
        for k in range(len(right) - 2, first - 1, -1):
            right[k] += right[k + 1]
    return left, right


def _roots(series: Polynomial, small: Scalar) -> Iterator[Scalar]:
    """The zeros from 0 to 1, in order, with the places at which the polynomial comes within ``small`` of 0."""
    series = trimmed(series, small / len(series))
    rest = size_of(series[1:])
    if abs(series[0]) > rest + small:
        return
    if rest <= small:
        yield mpfr(0.5)
    elif abs(series[1]) > 4 * size_of(slope_of(series)[1:]):  # Newton's method contracts here.
        if series[0] * sum(series) <= 0:
            slope = slope_of(series)
            x = mpfr(0.5)
            while abs(value := value_at(series, x)) > ldexp(small, -16):
                x -= value / value_at(slope, x)
                x = min(max(x, mpfr(0)), mpfr(1))
            yield x
    else:
        for k, half in enumerate(_halves(series)):
            yield from ((k + x) / 2 for x in _roots(half, small))


def _zeros(gap: sp.Expr, low: mpq, high: mpq, bits: int) -> list[mpq]:
    """The zeros of a smooth formula from low to high. That of a line is given wherever it lies."""
    slope = gap.diff(t)
    if not slope.has(t):
        return [exact(-gap.xreplace({t: 0}) / slope, bits)] if slope != 0 else []
    if gap.is_positive or gap.is_negative:
        return []
    zeros = []
    with scalars(bits + 2 * GUARD):
        for start, step, series in steps_of(gap, low, high, bits + GUARD):
            small = ldexp(size_of(series), -bits - GUARD)
            zeros += [mpq(start + step * x) for x in _roots(series, small)]
    return zeros


def _at(part: sp.Basic, time: mpq) -> Real:
    try:
        return run(compiled(part), {t: time}, _ROUGH, 4000)
    except UndefinedError:
        raise Singular(float(time)) from None


def _gaps(part: sp.Basic, low: mpq, high: mpq) -> list[sp.Expr]:
    """Formulas such that the switch changes only where one of them is 0."""
    if isinstance(part, Relational | sp.Min | sp.Max):
        return [x - y for x, y in combinations(part.args, 2)]
    if isinstance(part, sp.Abs):
        return [part.args[0]]
    argument = part.args[0] / part.args[1] if isinstance(part, sp.Mod) else part.args[0]
    least, most = extent(argument, low, high)
    if most - least > MAX_STRETCHES:
        raise _too_many()
    return [argument - k for k in range(math.ceil(mpq(least)), math.floor(mpq(most)) + 1)]


def _branch(part: sp.Basic, time: mpq) -> sp.Basic:
    """What the switch is at about this time."""
    if isinstance(part, Relational):
        return sp.sympify(bool(_at(part, time)))
    if isinstance(part, sp.floor | sp.ceiling):
        return sp.Integer(int(_at(part, time)))
    if isinstance(part, sp.Mod):
        return part.args[0] - part.args[1] * _branch(sp.floor(part.args[0] / part.args[1], evaluate=False), time)
    best, *others = (part.args[0], -part.args[0]) if isinstance(part, sp.Abs) else part.args
    for other in others:
        is_greater = _at(sp.Gt(other, best, evaluate=False), time)
        if is_greater != isinstance(part, sp.Min):
            best = other
    return best


def _switch(part: sp.Basic) -> sp.Basic | None:
    """An innermost switch that depends on the time alone. A condition comes before the values that it guards."""
    if not part.has(t):
        return None
    args = part.args
    if part.is_Piecewise:
        args = [condition for _, condition in args] + [value for value, _ in args]
    for inner in map(_switch, args):
        if inner is not None:
            return inner
    return part if isinstance(part, _SWITCHES) and part.free_symbols == {t} else None


def _stretches(formula: sp.Basic, low: mpq, high: mpq, bits: int) -> Iterator[_Span]:
    part = _switch(formula)
    if part is None:
        yield low, high, formula
        return
    cuts = [low]
    resolution = mpq(1, 2 ** (bits + GUARD // 2))  # Times that are relatively closer than this are one.
    for cut in sorted(x for gap in _gaps(part, low, high) for x in _zeros(gap, low, high, bits)):
        if min(cut - cuts[-1], high - cut) > cut * resolution:
            cuts.append(cut)
    for first, last in pairwise([*cuts, high]):
        yield from _stretches(formula.xreplace({part: _branch(part, (first + last) / 2)}), first, last, bits)


@lru_cache(maxsize=4096)
def stretches(formula: sp.Basic, low: mpq, high: mpq, bits: int = _ROUGH) -> tuple[_Span, ...]:
    """The times from low to high in stretches, each with the formula without the switches that t alone decides."""
    if low >= high:
        return ()
    spans: list[_Span] = []
    for first, last, branch in _stretches(formula, low, high, bits):
        if spans and spans[-1][2] == branch:
            first, _, _ = spans.pop()
        spans.append((first, last, branch))
        if len(spans) > MAX_STRETCHES:
            raise _too_many()
    return tuple(spans)


@lru_cache(maxsize=4096)
def extent(function: sp.Expr, low: mpq, high: mpq) -> tuple[Scalar, Scalar]:
    """A lower and an upper bound on a smooth formula in t alone, from its Taylor polynomials."""
    with scalars(_ROUGH + GUARD):
        bounds = []
        for _, _, series in steps_of(function, low, high, _ROUGH):
            error = ldexp(size_of(series), 2 - _ROUGH) if len(series) > 1 else 0
            quarters = [quarter for half in _halves(series) for quarter in _halves(half)]
            for constant, *others in quarters:
                bounds.append(constant + gmpy2.fsum([x for x in others if x < 0]) - error)
                bounds.append(constant + gmpy2.fsum([x for x in others if x > 0]) + error)
        return min(bounds), max(bounds)


@lru_cache(maxsize=4096)
def first_negative(function: sp.Expr, low: mpq, high: mpq) -> float | None:
    """About the first time at which a smooth formula is below 0, by more than 2^-60 of its size nearby."""
    if function.is_nonnegative:
        return None
    with scalars(_ROUGH + GUARD):
        for centre, step, series in steps_of(function, low, high, _ROUGH + 8):
            slack = ldexp(size_of(series), -60)
            raised = [series[0] + slack, *series[1:]]
            if raised[0] < 0:
                return float(centre)
            place = next(_roots(raised, slack / 8), None) if slack else None
            if place is not None:
                return float(centre + step * place)
    return None


def smoothing_power(*formulas: sp.Basic) -> int:
    """The q for which these formulas are smooth at 0 in the root u = t^(1/q), as √t is for q = 2."""
    powers = (x for x in sp.Tuple(*formulas).atoms(sp.Pow) if x.exp.is_Rational and x.base.has(t))
    power = math.lcm(*(int(x.exp.q) for x in powers if x.exp.q > 1 and x.base.xreplace({t: 0}) == 0))
    if power > _HIGHEST_ROOT:
        raise PrecisionError(
            f"The exponents of t have the common denominator {power:,}, and bdq follows roots of t up to about the "
            "hundredth. Round them to two decimals, as in t^0.37."
        )
    return power


def in_root(density: sp.Expr, power: int) -> sp.Expr:
    """A rate or an integrand, where t now stands for that root of the time."""
    if power == 1:
        return density
    in_new_time = density.xreplace({t: t**power})
    in_new_time = in_new_time.replace(lambda x: x.is_Pow and not x.exp.is_Integer, lambda x: sp.factor(x.base) ** x.exp)
    return _times(in_new_time, power * t ** (power - 1))


def _times(formula: sp.Expr, factor: sp.Expr) -> sp.Expr:
    """The product, in which the factor goes to each negative power of t that it must cancel."""
    if formula.is_Piecewise:
        return sp.Piecewise(*((_times(value, factor), test) for value, test in formula.args))
    if formula.is_Add:
        return sp.Add(*(_times(x, factor) for x in formula.args))
    for part in sp.Mul.make_args(formula):
        if (part.is_Add or part.is_Piecewise) and any(x.base == t and x.exp.is_negative for x in part.atoms(sp.Pow)):
            return formula / part * _times(part, factor)
    return formula * factor
