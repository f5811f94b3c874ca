"""Sums of polynomials times exponentials, and of binomial terms, in closed form."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise, product

import sympy as sp

from bdq.arithmetic.series.sums import Sum

Pair = tuple[sp.Expr, sp.Expr]


def _multiplied_out(expression: sp.Expr, split: Callable[[sp.Expr], Pair | None]) -> dict[sp.Expr, sp.Expr]:
    """As Σ coefficient · key. Brackets are opened only down to the parts that ``split`` gives as (key, coefficient)."""
    if (pair := split(expression)) is not None:
        return dict([pair])
    is_power = expression.is_Pow and expression.exp.is_Integer and expression.exp > 0
    if not (is_power or expression.is_Add or expression.is_Mul):
        return {}
    args = [expression.base] * int(expression.exp) if is_power else expression.args
    found, *others = (_multiplied_out(x, split) for x in args)
    for other in others:
        if not (found and other):
            return {}
        terms = defaultdict(list)
        pairs = ((a * b, x * y) for (a, x), (b, y) in product(found.items(), other.items()))
        for key, coefficient in (*found.items(), *other.items()) if expression.is_Add else pairs:
            terms[key].append(coefficient)
        found = {key: sp.Add(*own) for key, own in terms.items()}
    return found


def by_base(expression: sp.Expr, variable: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """The expression as Σ coefficient · base^variable, with each base once."""

    def split(part: sp.Expr) -> Pair | None:
        base, exponent = part.as_base_exp()
        constant, varying = sp.expand(exponent).as_independent(variable, as_Add=True)
        if varying != 0 and not base.has(variable) and (varying / variable).is_number:
            return base ** (varying / variable), base**constant
        can_open = part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer and part.exp > 0)
        has_power = any(x.as_base_exp()[1].has(variable) for x in part.atoms(sp.Pow, sp.exp))
        return None if can_open and has_power else (sp.S.One, part)

    return _multiplied_out(expression, split)


def separated(expression: sp.Expr, k: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """The expression as Σ coefficient · key, with k in the keys alone, and as little else there as can be."""

    def split(part: sp.Expr) -> Pair | None:
        can_open = part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer and part.exp > 0)
        if can_open and part.has(k) and part.free_symbols != {k}:
            return None
        return sp.expand_power_exp(part).as_independent(k, as_Add=False)[::-1] if part != 0 else (sp.S.One, part)

    return _multiplied_out(expression, split)


def has_infinity(expression: sp.Basic) -> bool:
    """The upper end of a series does not count."""
    own = expression in (sp.oo, -sp.oo, sp.zoo, sp.nan)
    return own or (not isinstance(expression, sp.Sum) and any(map(has_infinity, expression.args)))


def differences(values: list[sp.Expr]) -> list[sp.Expr]:
    """The forward differences of all orders at the first of the values."""
    return [values[0], *differences([right - left for left, right in pairwise(values)])] if values else []


def _from(polynomial: sp.Expr, base: sp.Expr, k: sp.Symbol, first: sp.Expr) -> sp.Expr:
    """A function of ``first`` that falls by polynomial(k) base^k from k to k + 1. It is 0 at infinity, if it can."""
    degree = int(sp.degree(polynomial, k))
    origin = 0 if base == 1 else first
    steps = enumerate(differences([polynomial.xreplace({k: sp.sympify(origin + j)}) for j in range(degree + 1)]))
    if base == 1:
        return -sp.Add(*(x * sp.expand_func(sp.binomial(first, d + 1)) for d, x in steps))
    return base**first * sp.Add(*(sp.expand(x) * base**d / (1 - base) ** (d + 1) for d, x in steps))


def closed_sum(term: sp.Expr, k: sp.Symbol, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    """Σ term from low to high, or None. An endless series with a symbolic ratio is taken to converge."""
    total = sp.S.Zero
    for base, factor in by_base(term, k).items():
        constant, own = factor.as_independent(k, as_Add=False)
        if factor.is_polynomial(k):
            if high is sp.oo and factor != 0 and base.is_number and abs(base) >= 1:
                return sp.oo
            for own, constant in separated(factor, k).items():
                total += constant * (_from(own, base, k, low) - (0 if high is sp.oo else _from(own, base, k, high + 1)))
        elif isinstance(own, sp.binomial) and own.args[1] == k and not own.args[0].has(k) and low.is_Integer:
            top = own.args[0]
            if not (beyond := sp.expand(top - high)).is_Integer:
                return None
            ends = [(j, j) for j in range(low)] + [(j, top - j) for j in range(beyond)]
            left_out = sp.Add(*(sp.expand_func(sp.binomial(top, j)) * base**power for j, power in ends))
            total += constant * ((1 + base) ** top - left_out)
        elif high is sp.oo and low.is_Integer:
            for own, constant in separated(factor, k).items():
                if not own.free_symbols <= {k}:
                    return None
                total += constant * Sum(own * base**k, (k, low, sp.oo))
        else:
            return None
    return total
