"""Integrals over the time from 0 to t: closed for powers, exponentials and waves, also between thresholds."""

import sympy as sp
from sympy.core.relational import Relational
from sympy.simplify.fu import TR8

from bdq.arithmetic.series.integrals import Integral
from bdq.core.expressions import fresh_name
from bdq.symbolic.algebra.tidy import size
from bdq.symbols import t

ZERO = sp.S.Zero
_LONGEST = 400


def integral(integrand: sp.Expr) -> sp.Expr:
    """The integral from 0 to t, unevaluated."""
    variable = sp.Symbol(fresh_name(("u", "v", "w", "tau"), integrand), positive=True)
    factor, rest = integrand.as_independent(t, as_Add=False)
    return factor * Integral(rest.xreplace({t: variable}), (variable, 0, t))


def _slope(formula: sp.Expr) -> sp.Expr | None:
    """The derivative of a formula that is linear in t. None for any other."""
    slope = formula.diff(t)
    return None if slope.has(t) else slope


def _power(term: sp.Expr) -> sp.Expr | None:
    """An antiderivative of a polynomial times a power of a linear form, by substitution. None for other terms."""
    powers = [x for x in sp.Mul.make_args(term) if not x.is_polynomial(t)]
    base, exponent = powers[0].as_base_exp() if powers else (t, ZERO)
    if len(powers) > 1 or exponent.has(t) or not (slope := _slope(base)):
        return None
    x = sp.Dummy()
    plain = sp.Mul(*(x for x in sp.Mul.make_args(term) if x not in powers))
    polynomial = sp.Poly(plain.xreplace({t: (x - base.xreplace({t: 0})) / slope}), x)
    orders = ((c, exponent + k + 1) for (k,), c in polynomial.terms())
    return sp.Add(*(c * (sp.log(base) if k == 0 else base**k / k) for c, k in orders)) / slope


def _wave(term: sp.Expr) -> sp.Expr | None:
    """An antiderivative of a polynomial times exp(at) and a sine or a cosine, by parts. None for other terms."""
    polynomial = sp.Mul(*(x for x in sp.Mul.make_args(term) if x.is_polynomial(t)))
    waves = [x for x in sp.Mul.make_args(term) if isinstance(x, sp.sin | sp.cos) and x.has(t)]
    growth = sp.Mul(*(x for x in sp.Mul.make_args(term) if not x.is_polynomial(t) and x not in waves))
    rate = sp.factor(sp.cancel(growth.diff(t) / growth))
    frequency = _slope(waves[0].args[0]) if waves else ZERO
    if len(waves) > 1 or rate.has(t) or frequency is None:
        return None
    total = ZERO
    wave = waves[0] if waves else sp.S.One
    while polynomial != 0:
        wave = (rate * wave - wave.diff(t)) / (rate**2 + frequency**2) if waves else wave / rate
        total += polynomial * wave
        polynomial = -polynomial.diff(t)
    return growth * total


def _antiderivative(smooth: sp.Expr) -> sp.Expr | None:
    """An antiderivative, term by term. None unless each closes, and its derivative is the term identically."""
    if size(smooth) > _LONGEST or smooth.has(sp.Integral, sp.Mod, sp.floor, sp.ceiling):
        return None
    expanded = sp.expand(smooth, power_exp=False, power_base=False, log=False, denom=False)
    for _ in range(4):  # Products of waves become sums.
        if expanded.has(sp.sin, sp.cos):
            expanded = sp.expand_mul(TR8(expanded))
    total = ZERO
    for term in sp.Add.make_args(expanded):
        factor, term = sp.powsimp(sp.factor_terms(term), combine="exp").as_independent(t, as_Add=False)
        closed = _power(term)
        if closed is None:
            closed = _wave(term)
        if closed is None or sp.simplify(closed.diff(t) / term) != 1:
            return None
        total += factor * closed
    return total


def thresholds_of(formula: sp.Basic) -> list[sp.Expr] | None:
    """The times at which its comparisons change, in order. None if they are not linear, or in no known order."""
    tests = [x for x in formula.rewrite(sp.Piecewise).atoms(Relational) if t in x.free_symbols]
    if not all(_slope(x.lhs - x.rhs) and (x.lhs - x.rhs).diff(t).is_nonzero for x in tests):
        return None
    roots = {sp.factor(t - (x.lhs - x.rhs) / (x.lhs - x.rhs).diff(t)) for x in tests}
    roots = {x for x in roots if not x.is_nonpositive}
    if not all((x - y).is_positive or (y - x).is_positive for x in roots for y in (roots | {ZERO}) - {x}):
        return None
    return sorted(roots, key=lambda x: sum(bool((x - y).is_positive) for y in roots))


def primitive(integrand: sp.Expr) -> sp.Expr:
    """The integral from 0 to t: closed between each two thresholds, or else unevaluated."""
    piecewise = integrand.replace(
        lambda x: isinstance(x, sp.Min | sp.Max | sp.Abs) and x.has(t), lambda x: x.rewrite(sp.Piecewise)
    )
    if integrand.has(sp.Integral) or (cuts := thresholds_of(piecewise)) is None:
        return integral(integrand)
    pairs, before = [], ZERO
    for low, high in zip([ZERO, *cuts], [*cuts, None], strict=True):
        inside = low + 1 if high is None else (low + high) / 2
        smooth = piecewise.xreplace(
            {
                x: x.func(sp.factor((x.lhs - x.rhs).xreplace({t: inside})), 0)
                for x in piecewise.atoms(Relational)
                if x.has(t)
            }
        )
        antiderivative = _antiderivative(smooth)
        if antiderivative is None:
            return integral(integrand)
        at_low = antiderivative.xreplace({t: low})
        if at_low.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
            return integral(integrand)
        up_to_t = before + antiderivative - at_low
        pairs.append((up_to_t, sp.true if high is None else t < high))
        before = up_to_t.xreplace({t: high or t})
    return sp.Piecewise(*pairs)
