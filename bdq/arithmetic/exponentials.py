"""Sums of polynomials times exponentials, and of binomial terms, in closed form."""

from collections import defaultdict
from itertools import pairwise

import sympy as sp


def by_base(expression: sp.Expr, variable: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """The expression as Σ coefficient · base^variable, with each base once."""
    if not any(x.as_base_exp()[1].has(variable) for x in expression.atoms(sp.Pow, sp.exp)):
        return {sp.S.One: expression}
    found = defaultdict(list)
    for term in sp.Add.make_args(sp.expand_mul(sp.expand_multinomial(expression))):
        ratio, rest = sp.S.One, []
        for factor in sp.Mul.make_args(term):
            base, exponent = factor.as_base_exp()
            constant, varying = sp.expand(exponent).as_independent(variable, as_Add=True)
            if varying != 0 and not base.has(variable) and (varying / variable).is_number:
                ratio, factor = ratio * base ** (varying / variable), base**constant
            rest.append(factor)
        found[ratio].append(sp.Mul(*rest))
    return {base: sp.Add(*parts) for base, parts in found.items()}


def differences(values: list[sp.Expr]) -> list[sp.Expr]:
    """The forward differences of all orders at the first of the values."""
    return [values[0], *differences([right - left for left, right in pairwise(values)])] if values else []


def _from(polynomial: sp.Expr, base: sp.Expr, k: sp.Symbol, first: sp.Expr) -> sp.Expr:
    """A function of ``first`` that falls by polynomial(k) base^k from k to k + 1. It is 0 at infinity, if it can."""
    degree = int(sp.degree(polynomial, k)) if polynomial != 0 else -1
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
            total += _from(factor, base, k, low) - (0 if high is sp.oo else _from(factor, base, k, high + 1))
        elif isinstance(own, sp.binomial) and own.args[1] == k and not own.args[0].has(k) and low.is_Integer:
            top = own.args[0]
            if not (beyond := sp.expand(top - high)).is_Integer:
                return None
            ends = [(j, j) for j in range(low)] + [(j, top - j) for j in range(beyond)]
            left_out = sp.Add(*(sp.expand_func(sp.binomial(top, j)) * base**power for j, power in ends))
            total += constant * ((1 + base) ** top - left_out)
        elif high is sp.oo and low.is_Integer:
            for part in sp.Add.make_args(sp.expand_mul(factor) if own.free_symbols != {k} else factor):
                constant, own = part.as_independent(k, as_Add=False)
                if not own.free_symbols <= {k}:
                    return None
                total += constant * sp.Sum(own * base**k, (k, low, sp.oo))
        else:
            return None
    return total
