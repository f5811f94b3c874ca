"""Factorials, binomial coefficients and their like, as products of gamma functions."""

from functools import lru_cache

import sympy as sp

from bdq.symbols import n

GAMMA_LIKE = (sp.gamma, sp.factorial, sp.rf, sp.ff, sp.binomial)


def as_gammas(function: sp.Expr) -> list[tuple[sp.Expr, int]]:
    """Pairs (x, e) such that the function is the product of Γ(x)^e, wherever each x is positive."""
    x, k = function.args[0], function.args[-1]
    return {
        sp.gamma: [(x, 1)],
        sp.factorial: [(x + 1, 1)],
        sp.rf: [(x + k, 1), (x, -1)],
        sp.ff: [(x + 1, 1), (x - k + 1, -1)],
        sp.binomial: [(x + 1, 1), (k + 1, -1), (x - k + 1, -1)],
    }[type(function)]


def gamma_ratio(function: sp.Expr) -> sp.Expr:
    """The ratio of its values at n + 1 and n, through Γ(x + k)/Γ(x) = x (x + 1) ... (x + k - 1)."""
    factors = []
    for argument, exponent in as_gammas(function):
        step = sp.expand(argument.xreplace({n: n + 1}) - argument)
        factors.append(sp.rf(argument, step) ** exponent)
    return sp.Mul(*factors)


@lru_cache(maxsize=1024)
def as_line(expression: sp.Expr) -> tuple[sp.Rational, sp.Expr] | None:
    """(a, b), if the expression is an + b with a rational slope a."""
    if not expression.is_polynomial(n):
        return None
    slope = sp.expand(expression.diff(n))
    return (slope, expression.xreplace({n: sp.S.Zero})) if slope.is_Rational else None


@lru_cache(maxsize=1024)
def split_gammas(weight: sp.Expr, low: int, high: int | None) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """A product in n as (g, f, r): it is g·f, g is positive from low to high, and r = g(n+1)/g(n) has no gamma.

    A power such as n^n keeps the factorials beside it, since only together do they have a bound.
    """
    if any(x.base.has(n) and x.exp.has(n) for x in weight.atoms(sp.Pow)):
        return sp.S.One, weight, sp.S.One
    gammas, others, ratios = [], [], []
    for factor in sp.Mul.make_args(weight):
        base, exponent = factor.as_base_exp()
        if (
            isinstance(base, GAMMA_LIKE)
            and base.has(n)
            and not exponent.has(n)
            and _has_rational_ratio(base, low, high)
        ):
            gammas.append(factor)
            ratios.append(gamma_ratio(base) ** exponent)
        else:
            others.append(factor)
    return sp.Mul(*gammas), sp.Mul(*others), sp.Mul(*ratios)


def _has_rational_ratio(function: sp.Expr, low: int, high: int | None) -> bool:
    """Whether each of its gamma functions has a positive argument, which moves by a small integer step."""
    for argument, _ in as_gammas(function):
        line = as_line(argument)
        if line is None:
            return False
        slope, constant = line
        least_at = low if slope >= 0 else high
        if not slope.is_Integer or abs(slope) > 20 or least_at is None:
            return False
        if not (slope * least_at + constant).is_positive:
            return False
    return True
