"""Sums of polynomials times exponentials, and of binomial terms, in closed form."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise, product

import sympy as sp

from bdq.arithmetic.series.sums import Sum

Pair = tuple[sp.Expr, sp.Expr]


def _can_open(expression: sp.Expr) -> bool:
    """Whether this is a sum, a product or a power that can be multiplied out."""
    is_power = expression.is_Pow and expression.exp.is_Integer and expression.exp > 0
    return bool(is_power or expression.is_Add or expression.is_Mul)


def _multiplied_out(expression: sp.Expr, split: Callable[[sp.Expr], Pair | None]) -> dict[sp.Expr, sp.Expr]:
    """As Σ coefficient · key. Brackets are opened only down to the parts that ``split`` gives as (key, coefficient)."""
    pair = split(expression)
    if pair is not None:
        return dict([pair])
    if not _can_open(expression):
        return {}
    args = [expression.base] * int(expression.exp) if expression.is_Pow else expression.args
    coefficients, *others = (_multiplied_out(x, split) for x in args)
    for other in others:
        if not (coefficients and other):
            return {}
        if expression.is_Add:
            pairs = [*coefficients.items(), *other.items()]
        else:
            pairs = [(a * b, x * y) for (a, x), (b, y) in product(coefficients.items(), other.items())]
        by_key = defaultdict(list)
        for key, coefficient in pairs:
            by_key[key].append(coefficient)
        coefficients = {key: sp.Add(*terms) for key, terms in by_key.items()}
    return coefficients


def by_base(expression: sp.Expr, variable: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """The expression as Σ coefficient · base^variable, with each base once."""

    def split(part: sp.Expr) -> Pair | None:
        base, exponent = part.as_base_exp()
        constant, varying = sp.expand(exponent).as_independent(variable, as_Add=True)
        if varying != 0 and not base.has(variable) and (varying / variable).is_number:
            return base ** (varying / variable), base**constant
        has_power = any(x.as_base_exp()[1].has(variable) for x in part.atoms(sp.Pow, sp.exp))
        return None if _can_open(part) and has_power else (sp.S.One, part)

    return _multiplied_out(expression, split)


def separated(expression: sp.Expr, k: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """The expression as Σ coefficient · key, with k in the keys alone, and as little else there as can be."""

    def split(part: sp.Expr) -> Pair | None:
        if _can_open(part) and part.has(k) and part.free_symbols != {k}:
            return None
        if part == 0:
            return sp.S.One, part
        coefficient, key = sp.expand_power_exp(part).as_independent(k, as_Add=False)
        return key, coefficient

    return _multiplied_out(expression, split)


def has_infinity(expression: sp.Basic) -> bool:
    """Whether a part is infinite or has no value. The upper end of a series does not count."""
    if expression in (sp.oo, -sp.oo, sp.zoo, sp.nan):
        return True
    return not isinstance(expression, sp.Sum) and any(map(has_infinity, expression.args))


def differences(values: list[sp.Expr]) -> list[sp.Expr]:
    """The forward differences of all orders at the first of the values."""
    return [values[0], *differences([right - left for left, right in pairwise(values)])] if values else []


def _antidifference(polynomial: sp.Expr, base: sp.Expr, k: sp.Symbol, first: sp.Expr) -> sp.Expr:
    """A function of ``first`` that falls by polynomial(k) base^k from k to k + 1. It is 0 at infinity, if it can."""
    degree = int(sp.degree(polynomial, k))
    origin = 0 if base == 1 else first
    steps = enumerate(differences([polynomial.xreplace({k: sp.sympify(origin + j)}) for j in range(degree + 1)]))
    if base == 1:
        return -sp.Add(*(x * sp.expand_func(sp.binomial(first, d + 1)) for d, x in steps))
    return base**first * sp.Add(*(sp.expand(x) * base**d / (1 - base) ** (d + 1) for d, x in steps))


def _is_binomial_in(expression: sp.Expr, k: sp.Symbol) -> bool:
    return isinstance(expression, sp.binomial) and expression.args[1] == k and not expression.args[0].has(k)


def _binomial_sum(top: sp.Expr, base: sp.Expr, low: sp.Integer, high: sp.Expr) -> sp.Expr | None:
    """Σ binomial(top, k) base^k by the binomial theorem, or None unless a fixed number of terms is left out."""
    missing_above = sp.expand(top - high)
    if not missing_above.is_Integer:
        return None
    ends = [(j, j) for j in range(low)] + [(j, top - j) for j in range(missing_above)]
    left_out = sp.Add(*(sp.expand_func(sp.binomial(top, j)) * base**power for j, power in ends))
    return (1 + base) ** top - left_out


def closed_sum(term: sp.Expr, k: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    """Σ term from low to high, or None. An endless series with a symbolic ratio is taken to converge."""
    total = sp.S.Zero
    for base, factor in by_base(term, k).items():
        constant, varying = factor.as_independent(k, as_Add=False)
        if factor.is_polynomial(k):
            if high is sp.oo and factor != 0 and base.is_number and abs(base) >= 1:
                return sp.oo
            for polynomial, coefficient in separated(factor, k).items():
                beyond = 0 if high is sp.oo else _antidifference(polynomial, base, k, high + 1)
                total += coefficient * (_antidifference(polynomial, base, k, low) - beyond)
        elif _is_binomial_in(varying, k) and low.is_Integer:
            binomial_sum = _binomial_sum(varying.args[0], base, low, high)
            if binomial_sum is None:
                return None
            total += constant * binomial_sum
        elif high is sp.oo and low.is_Integer:
            for part, coefficient in separated(factor, k).items():
                if not part.free_symbols <= {k}:
                    return None
                total += coefficient * Sum(part * base**k, (k, low, sp.oo))
        else:
            return None
    return total
